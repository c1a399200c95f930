"""Keeping the parameters up to date as runs come in."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcmf.sequential.emulator import Parameters, observations
from hpcmf.sequential.frame import Frame
from hpcmf.sequential.learning import Belief, learn, update
from hpcmf.sequential.likelihood import ParameterDensity
from hpcmf.sequential.runs import Run
from hpcmf.sequential.scaling import Scaling, scaling_of

# A few more runs among hundreds hardly move the parameters, and refitting is most of the work.
_GROWTH, _LEVEL_GROWTH = 1.02, 1.2
_THOROUGH_RUNS = 100


@dataclass(frozen=True)
class Fit:
    """The belief about the parameters that came from the first `count` finished runs."""

    count: int
    scaling: Scaling
    belief: Belief

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.scaling, self.belief.mode)


def fitted(
    frame: Frame, runs: Sequence[Run], last: Fit | None, sample: bool, rng: np.random.Generator
) -> Fit:
    scaling = scaling_of(frame, runs)
    # The priors are set by the first runs, and again only if later ones show that scale to be far off.
    if last is None or scaling.far_from(last.scaling):
        return Fit(len(runs), scaling, learn(_density(frame, runs, scaling), sample, rng))
    if not _outdated(frame, runs[: last.count], runs):
        return last
    old, new = (_density(frame, part, last.scaling) for part in (runs[: last.count], runs))
    belief = update(last.belief, old, new, rng, thorough=len(runs) <= _THOROUGH_RUNS)
    return Fit(len(runs), last.scaling, belief)


def _density(frame: Frame, runs: Sequence[Run], scaling: Scaling) -> ParameterDensity:
    sites, values, _ = observations(frame, runs, scaling)
    return ParameterDensity(frame.prior, sites, values)


def _outdated(frame: Frame, before: Sequence[Run], now: Sequence[Run]) -> bool:
    old, new = (Counter(frame.levels_of([run for run in runs if not run.failed])) for runs in (before, now))
    return new.total() > _GROWTH * old.total() or any(new[key] > _LEVEL_GROWTH * old[key] for key in new)
