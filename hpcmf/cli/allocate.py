"""`hpcmf allocate`"""

import json
from typing import Any

import click


@click.command()
@click.argument("statistics", metavar="FILE")
@click.option("--budget", metavar="B", help="The total cost, in the models' cost unit.")
@click.option(
    "--tolerance", metavar="T", multiple=True, help="On the standard error: 0.01, 1%, 0.001sd or OUTPUT=T."
)
@click.option("--method", metavar="M", help="mlblue (default), acv-is, mfmc, mfmc-gruber, mlmc or mc.")
@click.option(
    "--objective",
    metavar="O",
    help="With a budget: the largest relative (default) or absolute variance, or their sum or norm.",
)
@click.option("--output-weight", metavar="OUTPUT=W", multiple=True, help="A factor in the objective.")
@click.option("--max-group-size", metavar="K", type=int, help="The most models on one sample.")
@click.option("--group", metavar="A,B", multiple=True, help="Allow only the groups given.")
@click.option("--uncoupled", metavar="A,B", multiple=True, help="A pair that cannot share a sample.")
@click.option("--max-samples", metavar="MODEL=N", multiple=True, help="A cap on a model's evaluations.")
@click.option("--min-samples", metavar="MODEL=N", multiple=True, help="A floor on a model's evaluations.")
@click.option("--models", metavar="A,B", multiple=True, help="Use only these models.")
@click.option("--chain", metavar="A,B", multiple=True, help="Impose the levels of MFMC or MLMC, in order.")
@click.option("--taken", metavar="A,B=N", multiple=True, help="Samples that exist; the budget covers them.")
@click.option("--cost", metavar="MODEL=C", multiple=True, help="Supply or replace a model's cost.")
@click.option("--relaxed", is_flag=True, help="Leave the counts real.")
@click.option("--solver", metavar="S", help="For mlblue and acv-is: default, or cvxopt for the paper's SDP.")
@click.option("--repair", is_flag=True, help="Accept a covariance that is not positive semidefinite.")
@click.option("--compare", is_flag=True, help="Show every method side by side.")
@click.option("--pareto", metavar="N", type=int, help="Show error against cost at N costs up to this one.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(statistics: str, compare: bool, pareto: int | None, as_json: bool, **options: Any) -> None:
    """Allocate samples from statistics alone.

    FILE holds costs and covariances as JSON, correlations or pilot outputs as CSV, or BLUEST's .npz.
    It may also be a campaign directory, or a file that `hpcmf export` wrote.

    \b
    Examples:
      hpcmf allocate statistics.json --tolerance 0.001sd
      hpcmf allocate runs/wing --budget 5000 --max-samples fine=20 --compare
    """
    from hpcmf.allocation.solve import compare_methods, pareto_front, solve
    from hpcmf.cli.allocation_options import costs_from, request_from
    from hpcmf.config.statistics import load_ensemble
    from hpcmf.report.allocation_table import comparison_dict, comparison_table, front_table

    if compare and pareto is not None:
        raise click.UsageError("Give --compare or --pareto, not both.")
    ensemble = load_ensemble(statistics, costs_from(options.pop("cost")))
    request = request_from(**options)
    if compare:
        results = compare_methods(ensemble, request)
        data, text = comparison_dict(results), comparison_table(results)
    elif pareto is not None:
        front = pareto_front(ensemble, request, pareto)
        data, text = {"front": [point.to_dict() for point in front]}, front_table(front)
    else:
        allocation = solve(ensemble, request)
        data, text = allocation.to_dict(), str(allocation)
    click.echo(json.dumps(data, indent=2) if as_json else text)
