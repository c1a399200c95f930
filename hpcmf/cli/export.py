"""`hpcmf export`"""

import json
from pathlib import Path

import click

from hpcmf.cli.ranks import json_option


@click.command()
@click.argument("directory", metavar="D")
@click.option("--output", "-o", metavar="FILE", help="Ends in .csv or .h5. Default: D/samples.csv.")
@click.option(
    "--problem", metavar="P", help="A campaign file, or such as models.py:problem, to draw the inputs from."
)
@json_option
def command(directory: str, output: str | None, problem: str | None, as_json: bool) -> None:
    """Write every evaluation's inputs and outputs as CSV or HDF5.

    \b
    Examples:
      hpcmf export runs/wing
      hpcmf export runs/wing --output wing.h5
    """
    from hpcmf.tools.export import export

    target = (Path(directory, "samples.csv") if output is None else Path(output)).expanduser()
    count = export(directory, target, problem)
    summary = {"file": str(target), "evaluations": count}
    click.echo(json.dumps(summary) if as_json else f"Wrote {count:,} evaluations to {target}.")
