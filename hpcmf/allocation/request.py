"""What the user asks of an allocation, by the names of models and outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hpcmf.allocation.tolerance import Tolerance

METHODS = ("mlblue", "acv-is", "mfmc", "mfmc-gruber", "mlmc", "mc")
CHAIN_METHODS = ("mfmc", "mfmc-gruber", "mlmc")
OBJECTIVES = ("relative", "absolute", "sum", "norm")


@dataclass(frozen=True)
class Request:
    """A budget or a tolerance, and the restrictions under which to meet it.

    Attributes:
        budget: the most that all samples may cost, those in `taken` included.
        tolerance: the largest standard error allowed.
        objective: what a budget minimises when there are several outputs.
        output_weights: factors on the outputs' variances in the objective; 1 where not given.
        groups: the only groups that may get new samples.
        uncoupled: pairs of models that may not share a new sample.
        max_samples: caps on models' evaluations, those in `taken` included.
        models: the only models that may get new samples.
        taken: samples that exist already, by group. These groups need not be allowed ones.
        relaxed: leave the counts real.
        chain: for MFMC and MLMC, the levels to use, in order, instead of selecting them.
        quick: settle for about 2% from the optimum, and search only briefly.
    """

    method: str = "mlblue"
    budget: float | None = None
    tolerance: Tolerance | None = None
    objective: str = "relative"
    output_weights: Mapping[str, float] | None = None
    max_group_size: int | None = None
    groups: Sequence[Sequence[str]] | None = None
    uncoupled: Sequence[Sequence[str]] = ()
    max_samples: Mapping[str, int] = field(default_factory=dict)
    models: Sequence[str] | None = None
    taken: Mapping[tuple[str, ...], int] = field(default_factory=dict)
    relaxed: bool = False
    chain: Sequence[str] | None = None
    quick: bool = False
