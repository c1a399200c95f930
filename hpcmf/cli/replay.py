"""`hpcmf replay`"""

import click

from hpcmf.cli.ranks import Ranks, json_option


@click.command()
@click.argument("directory", metavar="D")
@click.argument("address", required=False)
@click.option("--model", metavar="NAME", help="Default: the one that failed there, or else the finest.")
@click.option("--problem", metavar="P", help="A campaign file, or such as models.py:problem.")
@json_option
def command(
    directory: str, address: str | None, model: str | None, problem: str | None, as_json: bool
) -> None:
    """Repeat one evaluation in this process: by default, the latest that failed.

    \b
    Examples:
      hpcmf replay runs/wing
      hpcmf replay runs/wing 12:57 --model coarse
    """
    ranks = Ranks(None, as_json, stoppable=False)
    from hpcmf.tools.replay import replay

    replayed = replay(directory, address, model, problem)
    lines = [f"{name} = {value}" for key in ("inputs", "outputs") for name, value in replayed[key].items()]
    ranks.show(
        replayed,
        "\n".join([f"Model {replayed['model']!r} succeeds on sample {replayed['address']}.", *lines]),
    )
