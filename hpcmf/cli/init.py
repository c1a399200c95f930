"""`hpcmf init`"""

import shlex
from pathlib import Path

import click

from hpcmf.starters.kinds import KINDS


@click.command()
@click.argument("folder", default=".", type=click.Path(path_type=Path))
@click.option("--kind", metavar="K", default="python", help=f"One of: {', '.join(KINDS)}.")
def command(folder: Path, kind: str) -> None:
    """Write a commented, working campaign to start from.

    The kinds python (default), fenicsx and command are models to replace with your own. The others are
    the built-in problems; forrester and oscillator are sequential designs. No existing file is overwritten.

    \b
    Examples:
      hpcmf init wing
      hpcmf init solver --kind command
    """
    from hpcmf.starters.writing import write_starter

    paths, verb = write_starter(folder, kind)
    campaign = shlex.quote(str(paths[0]))
    click.echo(f"Wrote {', '.join(map(str, paths))}. Next:")
    click.echo(f"  hpcmf check {campaign}\n  hpcmf {verb} {campaign} --workers 2")
