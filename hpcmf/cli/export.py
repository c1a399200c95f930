"""`hpcmf export`"""

import json
from pathlib import Path

import click

from hpcmf.cli.ranks import json_option
from hpcmf.errors import InputError


@click.command()
@click.argument("directory", metavar="D")
@click.option(
    "--output", "-o", metavar="FILE", help="Ends in .csv, .h5, .xdmf, .vtu or .vtk. Default: D/samples.csv."
)
@click.option("--field", "fields", multiple=True, metavar="NAME", help="Export this field. Default: all.")
@click.option(
    "--problem", metavar="P", help="A campaign file, or such as models.py:problem, to draw the inputs from."
)
@json_option
def command(
    directory: str, output: str | None, fields: tuple[str, ...], problem: str | None, as_json: bool
) -> None:
    """Write every evaluation's inputs and outputs as CSV or HDF5, or fields for ParaView.

    An XDMF or VTK file gets the mean, standard deviation and standard error of each field, on its mesh.

    \b
    Examples:
      hpcmf export runs/wing
      hpcmf export runs/wing --output wing.h5
      hpcmf export runs/wing --output pressure.xdmf
    """
    from hpcmf.store.viewers import WRITERS
    from hpcmf.tools.export import export
    from hpcmf.tools.export_fields import export_fields

    target = (Path(directory, "samples.csv") if output is None else Path(output)).expanduser()
    if target.suffix.lower() in WRITERS:
        written = export_fields(directory, target, fields)
        lines = [f"Wrote {', '.join(written['arrays'])} to {target}."]
        lines += [f"Warning: {warning}" for warning in written["warnings"]]
        click.echo(json.dumps({"file": str(target), **written}) if as_json else "\n".join(lines))
        return
    if fields:
        raise InputError("--field is for a viewer's file. Add such as --output fields.xdmf or fields.vtu.")
    count = export(directory, target, problem)
    summary = {"file": str(target), "evaluations": count}
    click.echo(json.dumps(summary) if as_json else f"Wrote {count:,} evaluations to {target}.")
