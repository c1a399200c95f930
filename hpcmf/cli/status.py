"""`hpcmf status`"""

import json

import click

from hpcmf.cli.ranks import json_option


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
    click.echo(json.dumps(summary, indent=2) if as_json else text)
