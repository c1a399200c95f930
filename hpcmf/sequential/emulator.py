"""A Gaussian process fitted to runs, in the units of the problem."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hpcmf.arrays import Floats
from hpcmf.sequential.criterion import Criterion, local_uncertainty, thinned
from hpcmf.sequential.frame import Frame
from hpcmf.sequential.goals import Emulation, Exceedance, Goal
from hpcmf.sequential.posterior import Posterior
from hpcmf.sequential.runs import Run
from hpcmf.sequential.scaling import Scaling
from hpcmf.sequential.space import Measure

_SAME_SITE = 1e-9
_THINNED_POINTS = 400
_SETTLED = 1e-12  # an uncertainty of exceedance below this gives a design nothing to go by


@dataclass(frozen=True)
class Parameters:
    """A process's whitened parameters, and the scaling of the outputs that they were fitted to."""

    scaling: Scaling
    mode: Floats


def observations(frame: Frame, runs: Sequence[Run], scaling: Scaling) -> tuple[Floats, Floats, float]:
    """The good runs' sites and scaled values, and the largest disagreement between deterministic repeats.

    Such repeats are merged: they would count as evidence of a vanishing variance, or of an unbounded one.
    """
    good = [run for run in runs if not run.failed]
    sites = frame.sites_of(good)
    values = scaling.standard(np.array([run.value for run in good]), frame.levels_of(good))
    noisy = frame.prior.kernel.noise_weights(sites[:, -1]).any(axis=1)
    first = np.arange(len(good))
    for earlier, later in sorted(KDTree(sites).query_pairs(_SAME_SITE, p=np.inf)):
        if not noisy[earlier]:
            first[later] = first[earlier]
    kept, group = np.unique(first, return_inverse=True)
    merged = np.bincount(group, values) / np.bincount(group)
    return sites[kept], merged, float(np.abs(values - merged[group]).max())


class Emulator:
    """The posterior, and its uncertainty over a measure at the reference fidelity."""

    def __init__(self, frame: Frame, runs: Sequence[Run], parameters: Parameters, measure: Measure) -> None:
        self._frame, self._measure = frame, measure
        scaling, level = parameters.scaling, frame.level_index(frame.reference)
        self._centre, self._scale = scaling.centres[level], scaling.scales[level]
        sites, values, self.disagreement = observations(frame, runs, scaling)
        self.posterior = Posterior(frame.prior.process(parameters.mode), sites, values)
        self._targets = frame.sites(measure.points, frame.reference)
        mean, variance, noise = self.posterior.moments(self._targets)
        self.goal: Goal = Emulation()
        units = self._scale**2  # of the uncertainty, in those of the goal
        self.probability: float | None = None
        self.integration_error = 0.0
        if frame.threshold is not None:
            self.goal, units = Exceedance((frame.threshold - self._centre) / self._scale), 1.0
            chances = self.goal.probability(mean, variance + noise)
            self.probability = min(float(chances @ measure.weights), 1.0)
            self.integration_error = measure.error(chances)
        self._shares = local_uncertainty(self.goal, mean, variance, noise) * measure.weights
        self.uncertainty = float(self._shares.sum() * units)

    def moments(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The posterior mean and variance of the simulator's mean, and the noise variance."""
        mean, variance, noise = self.posterior.moments(self._frame.sites(points, self._frame.reference))
        return self._centre + self._scale * mean, self._scale**2 * variance, self._scale**2 * noise

    @property
    def settled(self) -> bool:
        """Whether the process sees no doubt about where the threshold is exceeded."""
        return self.probability is not None and self.uncertainty < _SETTLED

    def criterion(self, pending: Floats | None, rng: np.random.Generator) -> tuple[Criterion, Measure]:
        """The criterion over the part of the measure that holds the uncertainty, and that part."""
        kept, factors = thinned(self._shares + 1e-200, _THINNED_POINTS, rng)
        whole = self._measure
        part = Measure(whole.points[kept], whole.weights[kept] * factors, whole.unit[kept])
        return Criterion(self.posterior, self.goal, self._targets[kept], part.weights, pending), part
