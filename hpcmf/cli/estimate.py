"""`hpcmf estimate`"""

import click

from hpcmf.cli.ranks import Ranks, json_option, workers_option

quantity_option = click.option(
    "--quantity", metavar="Q", multiple=True, help='Estimate this too: "sd(lift)" or "P(lift > 2)".'
)
quantile_option = click.option(
    "--quantile",
    metavar="P",
    multiple=True,
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    help="Estimate this quantile of each output.",
)


@click.command()
@click.argument("directory", metavar="D")
@quantity_option
@quantile_option
@workers_option
@json_option
def command(
    directory: str, quantity: tuple[str, ...], quantile: tuple[float, ...], workers: int | None, as_json: bool
) -> None:
    """Compute the estimates again from the stored samples. No model runs, and nothing is written.

    \b
    Examples:
      hpcmf estimate runs/wing --quantity "P(lift > 2)" --quantile 0.99
      mpiexec -n 16 hpcmf estimate runs/wing --json
    """
    ranks = Ranks(workers, as_json, stoppable=False)
    from hpcmf.tools.estimate import estimate

    if (result := estimate(directory, quantity, quantile, ranks.comm)) is not None:
        ranks.show(result.to_dict(), str(result))
    ranks.exit(0)
