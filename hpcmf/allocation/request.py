"""What the user asks of an allocation, by the names of models and outputs."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.arrays import Floats
from hpcmf.errors import InputError, unknown_name
from hpcmf.files.text import NotANumber, parse_number

OBJECTIVES = ("relative", "absolute", "sum", "norm")
SOLVERS = ("default", "cvxopt")


class Limit(NamedTuple):
    """`unit` is `%` for a share of the mean, `sd` for standard deviations, or empty for the output's own."""

    size: float
    unit: str = ""


@dataclass(frozen=True)
class Tolerance:
    """Limits on the standard error: `0.01`, `"1%"` of the mean, `"0.001sd"`, or one of these per output.

    The key None stands alone, for all outputs.
    """

    limits: Mapping[str | None, Limit]

    @classmethod
    def parse(cls, given: object) -> Self:
        if isinstance(given, cls):
            return given
        if not isinstance(given, Mapping):
            return cls({None: _limit(given)})
        if not given:
            raise InputError("The tolerance names no output. Give one for at least one output.")
        return cls({str(name): _limit(each) for name, each in given.items()})

    def to_json(self) -> Any:
        spelt = {name: f"{size!r}{unit}" if unit else size for name, (size, unit) in self.limits.items()}
        return spelt.get(None, spelt)

    @property
    def outputs(self) -> list[str]:
        """Those that it names."""
        return [name for name in self.limits if name is not None]

    @property
    def needs_means(self) -> bool:
        return any(limit.unit == "%" for limit in self.limits.values())

    def on(self, output: str) -> Limit:
        return self.limits.get(output) or self.limits.get(None) or Limit(np.inf)

    def absolute(self, ensemble: Ensemble) -> Floats:
        """The largest standard error allowed for each output; infinite where there is no limit."""
        for output in self.outputs:
            if output not in ensemble.outputs:
                raise unknown_name("output", output, ensemble.outputs)
        limits = [self.on(output) for output in ensemble.outputs]
        return np.array([size * _unit(unit, ensemble, s) for s, (size, unit) in enumerate(limits)])


def _unit(unit: str, ensemble: Ensemble, s: int) -> float:
    if unit != "%":
        return np.sqrt(ensemble.variance[s]) if unit else 1.0
    mean = np.nan if ensemble.means is None else ensemble.means[s]
    if not np.isfinite(mean) or (mean == 0 and ensemble.variance[s] > 0):
        raise InputError(
            f"A tolerance in % needs the mean of {ensemble.outputs[s]!r}, which is "
            f"{'zero' if mean == 0 else 'not in the statistics'}. Give an absolute tolerance, or one in "
            "standard deviations such as 0.01sd."
        )
    return abs(mean) / 100


def _limit(given: object) -> Limit:
    limit = Limit(np.nan)
    with suppress(NotANumber, OverflowError):
        if isinstance(given, str) and (parts := re.fullmatch(r"(?is)(.*?)\s*(%|sd|)", given.strip())):
            limit = Limit(parse_number(parts[1]), parts[2].lower())
        elif isinstance(number := np.asarray(given, dtype=object)[()], Real) and not isinstance(number, bool):
            limit = Limit(float(number))
    if not 0 < limit.size < np.inf:
        raise InputError(
            f'{given!r} is not a tolerance. Give a positive number, a share of the mean such as "1%", or a '
            'multiple of the standard deviation such as "0.001sd".'
        )
    return limit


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
        min_samples: floors on models' evaluations, those in `taken` included.
        models: the only models that may get new samples.
        taken: samples that exist already, by group. These groups need not be allowed ones.
        note_repeats: say so if some surrogates are linear combinations of others.
        relaxed: leave the counts real.
        chain: for MFMC and MLMC, the levels to use, in order, instead of selecting them.
        quick: settle for about 2% from the optimum, and search only briefly.
        solver: what finds the real counts of MLBLUE and ACV-IS.
        repair: accept a covariance that is far from positive semidefinite, and move it until it is.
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
    min_samples: Mapping[str, int] = field(default_factory=dict)
    models: Sequence[str] | None = None
    taken: Mapping[tuple[str, ...], int] = field(default_factory=dict)
    note_repeats: bool = True
    relaxed: bool = False
    chain: Sequence[str] | None = None
    quick: bool = False
    solver: str = "default"
    repair: bool = False
