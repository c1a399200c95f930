"""A Gaussian process fitted to runs and kept up to date with them, in the units of the problem."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.spatial import KDTree
from scipy.special import ndtr

from hpcmf.arrays import Floats
from hpcmf.sequential.criterion import Criterion, Emulation, Exceedance, Objective, local_uncertainty, thinned
from hpcmf.sequential.domain import Domain, Run
from hpcmf.sequential.gp.inference import ParameterPosterior, learn, update
from hpcmf.sequential.gp.likelihood import ParameterDensity
from hpcmf.sequential.gp.posterior import Posterior
from hpcmf.sequential.space import Measure

_DWARFED = 100.0  # a level's variance is then two prior standard deviations below the common one
_FAR_OFF = 10.0  # in scale, which moves a variance by one prior standard deviation
_SAME_SITE = 1e-9  # in spans of the inputs: equal but for rounding
_THINNED_POINTS = 400  # scoring takes time in proportion; thinning adds noise but no bias
_SETTLED = 1e-12  # an uncertainty of exceedance below this gives a design nothing to go by
# A few more runs among hundreds hardly move the parameters, and refitting is most of the work.
_GROWTH, _LEVEL_GROWTH = 1.02, 1.2
_THOROUGH_RUNS = 100  # with few runs the best mode can jump, and a second climb is cheap


@dataclass(frozen=True)
class Scaling:
    """Each level's outputs are its centre plus its scale times the process, so priors scale with the data."""

    centres: list[float]
    scales: list[float]

    def standard(self, values: Floats, levels: np.ndarray) -> Floats:
        return (values - np.take(self.centres, levels)) / np.take(self.scales, levels)

    def far_from(self, other: "Scaling") -> bool:
        return bool(np.abs(np.log(np.divide(self.scales, other.scales))).max() > np.log(_FAR_OFF))


def _good(runs: Sequence[Run]) -> list[Run]:
    """In the order they were chosen, so that not even rounding depends on which of them finished first."""
    return sorted((run for run in runs if not run.failed), key=lambda run: run.index)


def scaling_of(domain: Domain, runs: Sequence[Run]) -> Scaling:
    """One scale for all levels, except those that a model in other units or with wild values would dwarf.

    Only the auto-regressive process, with its ρ and its mean for each level, allows that exception.
    """
    good = _good(runs)
    values = np.array([run.value for run in good])
    centre = float(values.mean())
    scale = float(values.std()) if np.ptp(values) > 0 else abs(centre - (domain.threshold or 0)) or 1.0
    centres, scales = [centre] * len(domain.levels), [scale] * len(domain.levels)
    level_of = domain.levels_of(good)
    for level in set(level_of) if domain.process == "autoregressive" else ():
        own = values[level_of == level]
        if np.ptp(own) > 0 and own.std() < scale / _DWARFED:
            centres[level], scales[level] = float(own.mean()), float(own.std())
    return Scaling(centres, scales)


@dataclass(frozen=True)
class Parameters:
    """A process's whitened parameters, and the scaling of the outputs that they were fitted to."""

    scaling: Scaling
    mode: Floats


def observations(domain: Domain, runs: Sequence[Run], scaling: Scaling) -> tuple[Floats, Floats, float]:
    """The good runs' sites and scaled values, and the largest disagreement between deterministic repeats.

    Such repeats are merged, or they would drive the fitted variance to zero or to infinity.
    """
    good = _good(runs)
    sites = domain.sites_of(good)
    values = scaling.standard(np.array([run.value for run in good]), domain.levels_of(good))
    noisy = domain.prior.kernel.noise_weights(sites[:, -1]).any(axis=1)
    first = np.arange(len(good))
    for earlier, later in sorted(KDTree(sites).query_pairs(_SAME_SITE, p=np.inf)):
        if not noisy[earlier]:
            first[later] = first[earlier]
    kept, group = np.unique(first, return_inverse=True)
    merged = np.bincount(group, values) / np.bincount(group)
    return sites[kept], merged, float(np.abs(values - merged[group]).max())


class Emulator:
    """The posterior, and its integrals over a measure at the reference fidelity.

    `uncertainty` is H_n = ∫ var_n Q dμ (equations 6 and 10), and `probability` is ∫ E_n Q dμ.
    """

    def __init__(self, domain: Domain, runs: Sequence[Run], parameters: Parameters, measure: Measure) -> None:
        self._domain, self._measure = domain, measure
        scaling, level = parameters.scaling, domain.level_index(domain.reference)
        self._centre, self._scale = scaling.centres[level], scaling.scales[level]
        sites, values, self.disagreement = observations(domain, runs, scaling)
        self.posterior = Posterior(domain.prior.process(parameters.mode), sites, values)
        self._targets = domain.sites(measure.points, domain.reference)
        mean, variance, noise = self.posterior.moments(self._targets)
        self._outputs = mean, np.sqrt(np.maximum(variance + noise, _SETTLED**2))
        self.mean = self._centre + self._scale * float(mean @ measure.weights)
        self.objective: Objective = Emulation()
        units = self._scale**2  # of the uncertainty, in those of the objective
        self.probability: float | None = None
        self.integration_error = 0.0
        if domain.threshold is not None:
            self.objective, units = Exceedance((domain.threshold - self._centre) / self._scale), 1.0
            chances = self.objective.probability(mean, variance + noise)
            self.probability = min(float(chances @ measure.weights), 1.0)
            self.integration_error = measure.error(chances)
        self._shares = local_uncertainty(self.objective, mean, variance, noise) * measure.weights
        self.uncertainty = float(self._shares.sum() * units)

    def moments(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The posterior mean and variance of the simulator's mean, and the noise variance."""
        mean, variance, noise = self.posterior.moments(self._domain.sites(points, self._domain.reference))
        return self._centre + self._scale * mean, self._scale**2 * variance, self._scale**2 * noise

    def quantile(self, probability: float) -> float:
        """The threshold that would be exceeded with the rest of this probability, over the measure."""
        (mean, deviation), weights = self._outputs, self._measure.weights
        ends = (mean - 40 * deviation).min(), (mean + 40 * deviation).max()
        root = brentq(lambda c: ndtr((c - mean) / deviation) @ weights / weights.sum() - probability, *ends)
        return self._centre + self._scale * root

    @property
    def settled(self) -> bool:
        """Whether the process is certain of where the threshold is exceeded."""
        return self.probability is not None and self.uncertainty < _SETTLED

    def criterion(self, pending: Floats | None, rng: np.random.Generator) -> tuple[Criterion, Measure]:
        """The criterion over the part of the measure that holds the uncertainty, and that part."""
        kept, factors = thinned(self._shares + 1e-200, _THINNED_POINTS, rng)
        whole = self._measure
        part = Measure(whole.points[kept], whole.weights[kept] * factors, whole.unit[kept])
        return Criterion(self.posterior, self.objective, self._targets[kept], part.weights, pending), part


@dataclass(frozen=True)
class Fit:
    """What the first `count` finished runs tell of the parameters. The field names are stored."""

    count: int
    scaling: Scaling
    belief: ParameterPosterior

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.scaling, self.belief.mode)


def fitted(
    domain: Domain, runs: Sequence[Run], last: Fit | None, sample: bool, rng: np.random.Generator
) -> Fit:
    scaling = scaling_of(domain, runs)
    # The priors are set by the first runs, and again only if later ones show that scale to be far off.
    if last is None or scaling.far_from(last.scaling):
        return Fit(len(runs), scaling, learn(_density(domain, runs, scaling), sample, rng))
    if not _outdated(domain, runs[: last.count], runs):
        return last
    old, new = (_density(domain, part, last.scaling) for part in (runs[: last.count], runs))
    belief = update(last.belief, old, new, rng, thorough=len(runs) <= _THOROUGH_RUNS)
    return Fit(len(runs), last.scaling, belief)


def _density(domain: Domain, runs: Sequence[Run], scaling: Scaling) -> ParameterDensity:
    sites, values, _ = observations(domain, runs, scaling)
    return ParameterDensity(domain.prior, sites, values)


def _outdated(domain: Domain, before: Sequence[Run], now: Sequence[Run]) -> bool:
    old, new = (Counter(domain.levels_of(_good(runs))) for runs in (before, now))
    return new.total() > _GROWTH * old.total() or any(new[key] > _LEVEL_GROWTH * old[key] for key in new)


@dataclass(frozen=True)
class Step:
    """What was known after the first `count` finished runs."""

    count: int
    cost: float
    uncertainty: float
    probability: float | None
    parameters: Parameters
