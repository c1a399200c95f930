"""`hpcmf report`"""

import json

import click

from hpcmf.cli.estimate import quantile_option, quantity_option
from hpcmf.cli.ranks import json_option


@click.command()
@click.argument("directory", metavar="D")
@click.option("--output", "-o", metavar="FILE", help="Where the page goes. Default: D/report.html.")
@click.option(
    "--figures",
    "formats",
    type=click.Choice(["png", "pdf"], case_sensitive=False),
    multiple=True,
    help="Also write each figure beside the page. It may be given twice.",
)
@click.option("--plot", metavar="NAME", multiple=True, help="An output to draw. Default: the first six.")
@quantity_option
@quantile_option
@json_option
def command(
    directory: str,
    output: str | None,
    formats: tuple[str, ...],
    plot: tuple[str, ...],
    quantity: tuple[str, ...],
    quantile: tuple[float, ...],
    as_json: bool,
) -> None:
    """Write a campaign or a design as one HTML page. It is safe while the job runs.

    \b
    Examples:
      hpcmf report runs/wing
      hpcmf report runs/wing --output wing.html --figures pdf
      hpcmf report runs/wing --quantity "P(lift > 2)" --quantile 0.999
    """
    from hpcmf.report.writing import write_report
    from hpcmf.tools.estimate import estimate

    result = estimate(directory, quantity, quantile, None) if quantity or quantile else None
    written = write_report(directory, output, formats, plot, result)
    text = "\n".join(f"Wrote {path}" for path in [written["file"], *written["figures"]])
    click.echo(json.dumps(written, indent=2) if as_json else text)
