"""`hpcmf.allocate`: an allocation from statistics alone, wherever they are kept."""

from collections.abc import Mapping, Sequence

from hpcmf.allocation.request import Request, Tolerance
from hpcmf.allocation.result import Allocation
from hpcmf.allocation.solve import solve
from hpcmf.config.statistics import Statistics, load_ensemble


def allocate(
    statistics: Statistics,
    *,
    budget: float | None = None,
    tolerance: float | str | Mapping[str, float | str] | None = None,
    method: str = "mlblue",
    objective: str = "relative",
    output_weights: Mapping[str, float] | None = None,
    max_group_size: int | None = None,
    groups: Sequence[Sequence[str]] | None = None,
    uncoupled: Sequence[Sequence[str]] = (),
    max_samples: Mapping[str, int] | None = None,
    models: Sequence[str] | None = None,
    chain: Sequence[str] | None = None,
    taken: Mapping[tuple[str, ...], int] | None = None,
    costs: Mapping[str, float] | None = None,
    relaxed: bool = False,
) -> Allocation:
    """The samples of groups of models that give the least error for a budget or cost for a tolerance.

    Args:
        statistics: a file, a campaign directory, or a dict with `costs` and `covariance`.
        budget: in the models' cost unit; it includes the samples in `taken`.
        tolerance: on the standard error: `0.01`, `"1%"`, `"0.001sd"`, or a dict of these by output.
        method: `mlblue`, `acv-is`, `mfmc`, `mfmc-gruber`, `mlmc` or `mc`.
        objective: with a budget and several outputs, minimise the largest `relative` or `absolute`
            variance, or the variances' `sum` or `norm`.
        output_weights: factors on the variances in that objective.
        max_group_size: the most models evaluated on one sample.
        groups: the only groups allowed, as lists of model names.
        uncoupled: pairs of models that cannot share a sample.
        max_samples: caps on models' evaluations.
        models: use only these.
        chain: the levels of MFMC or MLMC, in order, instead of the best ones.
        taken: samples that exist already, such as `{("fine", "coarse"): 30}`.
        costs: supplies or replaces models' costs.
        relaxed: leave the counts real.
    """
    options = {name: value for name, value in locals().items() if name in Request.__dataclass_fields__}
    options["tolerance"] = None if tolerance is None else Tolerance.parse(tolerance)
    request = Request(**{name: value for name, value in options.items() if value is not None})
    return solve(load_ensemble(statistics, costs), request)
