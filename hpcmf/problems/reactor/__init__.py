"""The limit cycle of a non-adiabatic tubular reactor (Peherstorfer et al. 2016)."""

from scipy import stats

from hpcmf.models.model import Model
from hpcmf.models.problem import Problem
from hpcmf.models.surrogates.data_fit import surrogate
from hpcmf.problems.reactor.equations import full_amplitude
from hpcmf.problems.reactor.reduced import TRAINING_RANGE, Reduced


def problem() -> Problem:
    """The mean amplitude of the outlet temperature's oscillation. Costs are measured."""
    models = [
        Model("f1", full_amplitude),
        Model("f2", Reduced(10)),
        Model("f3", Reduced(10, deim_size=8)),
        surrogate("f4", of="f1", kind="cubic", nodes=10, bounds={"damkohler": TRAINING_RANGE}),
    ]
    return Problem({"damkohler": stats.norm(0.167, 0.003)}, ["amplitude"], models)
