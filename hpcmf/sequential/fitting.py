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

# A few more runs among hundreds hardly move the parameters, and refitting is most of the work.
_GROWTH, _LEVEL_GROWTH = 1.02, 1.2
_THOROUGH_RUNS = 100
_RESCALE = 10.0


@dataclass(frozen=True)
class Fit:
    """The belief about the parameters that came from the first `count` finished runs."""

    count: int
    centre: float
    scale: float
    belief: Belief

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.centre, self.scale, self.belief.mode)


def fitted(
    frame: Frame, runs: Sequence[Run], last: Fit | None, sample: bool, rng: np.random.Generator
) -> Fit:
    centre, scale = _standardisation(frame, runs)
    # The priors are set by the first runs, and again only if later ones show that scale to be far off.
    if last is None or scale > _RESCALE * last.scale:
        return Fit(len(runs), centre, scale, learn(_density(frame, runs, centre, scale), sample, rng))
    if not _outdated(frame, runs[: last.count], runs):
        return last
    old, new = (_density(frame, part, last.centre, last.scale) for part in (runs[: last.count], runs))
    belief = update(last.belief, old, new, rng, thorough=len(runs) <= _THOROUGH_RUNS)
    return Fit(len(runs), last.centre, last.scale, belief)


def _standardisation(frame: Frame, runs: Sequence[Run]) -> tuple[float, float]:
    values = np.array([run.value for run in runs if not run.failed])
    centre = float(values.mean())
    if np.ptp(values) > 0:
        return centre, float(values.std())
    return centre, abs(centre - (frame.threshold or 0)) or 1.0


def _density(frame: Frame, runs: Sequence[Run], centre: float, scale: float) -> ParameterDensity:
    sites, values, _ = observations(frame, runs)
    return ParameterDensity(frame.prior, sites, (values - centre) / scale)


def _outdated(frame: Frame, before: Sequence[Run], now: Sequence[Run]) -> bool:
    old, new = (
        Counter(frame.level_index(frame.sites_of([run for run in runs if not run.failed])[:, -1]))
        for runs in (before, now)
    )
    return new.total() > _GROWTH * old.total() or any(new[key] > _LEVEL_GROWTH * old[key] for key in new)
