"""`hpcmf status`"""

import json

import click

from hpcmf.cli.ranks import how_to_go_on, json_option
from hpcmf.errors import AWAITING


@click.command()
@click.argument("directory", metavar="D")
@json_option
def command(directory: str, as_json: bool) -> None:
    """Show progress and the current estimates. It is safe while the campaign runs.

    \b
    Example:
      hpcmf status runs/wing
    """
    from hpcmf.api import load

    result = load(directory)
    summary = result.to_dict()
    text = f"{result}\n\n{summary.get('error', '')}".strip()
    text += f"\n\n{how_to_go_on(summary, directory)}" if summary.get("stopped_by") == AWAITING else ""
    click.echo(json.dumps(summary, indent=2) if as_json else text)
