"""The posterior of a process's parameters, as in section 4.1.

Adaptive Metropolis samples it after the initial design, and sequential Monte Carlo follows it as runs come
in. Its mode (MAP), climbed to from the best particle, is what the criterion uses.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, minimize

from hpcmf.arrays import Floats
from hpcmf.sequential.gp.likelihood import BOUND, ParameterDensity

PARTICLES = 64  # each costs a likelihood per update, and they serve only to start the climb to the mode
_CHAIN_STEPS_PER_PARAMETER = 250  # a random walk mixes in a time proportional to its dimension
_FIRST_STARTS = 4  # the prior's centre and three near it, since few runs can leave several modes
LogDensity = Callable[[Floats], float]

_ACCEPTANCE = 0.25  # near the 0.234 that is best for a random walk (Roberts, Gelman and Gilks 1997)
_ADAPT_EVERY = 50  # steps; one more state hardly changes the chain's covariance
# Effective shares of the particles: below a half they are resampled, as is usual, and no stage of
# tempering may leave under a quarter, which is 16 of them to estimate a covariance from.
_RESAMPLE, _LEAST = 0.5, 0.25
_MOVES = 3  # Metropolis steps that part the copies left by resampling
_MAX_STAGES = 6  # bounds the work that one surprising run can cause


@dataclass(frozen=True)
class Particles:
    points: Floats
    log_densities: Floats
    log_weights: Floats

    @property
    def weights(self) -> Floats:
        return _normalised(self.log_weights)


@dataclass(frozen=True)
class ParameterPosterior:
    """The whitened MAP parameters and, unless only they are wanted, a sample of the posterior."""

    mode: Floats
    particles: Particles | None = None


def learn(density: ParameterDensity, sample: bool, rng: np.random.Generator) -> ParameterPosterior:
    size = len(density.prior)
    mode = _best_mode(density, [np.zeros(size), *0.5 * rng.standard_normal((_FIRST_STARTS - 1, size))])
    if not sample:
        return ParameterPosterior(mode)
    particles = adaptive_metropolis(density, mode, _CHAIN_STEPS_PER_PARAMETER * size, PARTICLES, rng)
    return ParameterPosterior(_best_mode(density, [mode, _best(particles)]), particles)


def update(
    last: ParameterPosterior,
    old: ParameterDensity,
    new: ParameterDensity,
    rng: np.random.Generator,
    thorough: bool,
) -> ParameterPosterior:
    """The posterior after more runs. A thorough update also looks for a better mode far from the last one."""
    starts = [last.mode]
    particles = None if last.particles is None else follow(last.particles, old, new, rng)
    if particles is not None and (thorough or particles.log_densities.max() > new(last.mode)):
        starts.append(_best(particles))
    elif thorough:
        starts.append(np.zeros(len(last.mode)))
    return ParameterPosterior(_best_mode(new, starts), particles)


def _best(particles: Particles) -> Floats:
    return particles.points[particles.log_densities.argmax()]


def _best_mode(density: ParameterDensity, starts: list[Floats]) -> Floats:
    def loss(z: Floats) -> tuple[float, Floats]:
        value, gradient = density.with_gradient(z)
        return min(-value, 1e100), -gradient

    bounds = [(-BOUND, BOUND)] * len(starts[0])
    # With z in prior deviations, a gradient of 0.01 is far within the uncertainty of the parameters.
    options = {"maxfun": 200, "maxcor": 30, "ftol": 1e-6, "gtol": 1e-2}
    found = [minimize(loss, z, jac=True, method="L-BFGS-B", bounds=bounds, options=options) for z in starts]
    return min(found, key=lambda result: result.fun).x


def adaptive_metropolis(
    density: LogDensity, start: Floats, steps: int, count: int, rng: np.random.Generator
) -> Particles:
    """Haario et al. 2001: proposals take the covariance of the chain so far. Keeps `count` later states.

    Their size follows log s ← log s + (accepted − target) / √step, which settles at the target's acceptance.
    Until the chain has ten states per parameter to take a covariance from, they are a tenth of the prior's
    deviation. The first third of the chain, in which they are still poor, is not kept.
    """
    chain, log_densities = np.empty((steps, len(start))), np.empty(steps)
    point, current = start, density(start)
    root: Floats = 0.1 * np.eye(len(start))
    scale = 1.0
    for step in range(steps):
        if step % _ADAPT_EVERY == 0 and step > 10 * len(start):
            root = _proposal_root(chain[step // 4 : step])
        proposal = point + scale * root @ rng.standard_normal(len(start))
        proposed = density(proposal)
        accepted = proposed - current > -rng.exponential()
        if accepted:
            point, current = proposal, proposed
        scale *= np.exp((accepted - _ACCEPTANCE) / np.sqrt(step + 1))
        chain[step], log_densities[step] = point, current
    kept = np.linspace(steps // 3, steps - 1, count).astype(int)
    return Particles(chain[kept], log_densities[kept], np.zeros(count))


def follow(particles: Particles, old: LogDensity, new: LogDensity, rng: np.random.Generator) -> Particles:
    """Chopin 2002: reweight particles of `old` for `new`, resampling and moving them if need be.

    One surprising run can leave all the weight on one particle, so the change is made in tempered stages:
    going from old^(1 − t) · new^t to t + h multiplies each weight by (new / old)^h.
    """
    points, log_weights = particles.points, particles.log_weights
    ends = np.column_stack([particles.log_densities, _evaluated(new, points)])
    reached = 0.0
    for stage in range(1, _MAX_STAGES + 1):
        change = ends[:, 1] - ends[:, 0]
        final = log_weights + (1 - reached) * change
        if _effective_share(final) >= _RESAMPLE:
            return Particles(points, ends[:, 1], final)
        last = stage == _MAX_STAGES or _effective_share(final) >= _LEAST
        step = 1 - reached if last else _largest_step(log_weights, change, 1 - reached)
        reached = 1.0 if last else reached + step
        weights = _normalised(log_weights + step * change)
        chosen = np.cumsum(weights).searchsorted((rng.random() + np.arange(len(points))) / len(points))
        points, ends = points[chosen.clip(max=len(points) - 1)], ends[chosen.clip(max=len(points) - 1)]
        log_weights = np.zeros(len(points))
        _move(points, ends, (old, new), reached, rng)
        if last:
            break
    return Particles(points, ends[:, 1], log_weights)


def _move(
    points: Floats, ends: Floats, densities: tuple[LogDensity, ...], reached: float, rng: np.random.Generator
) -> None:
    """Metropolis steps, in place, that keep the density `old^(1 − reached) · new^reached`."""
    powers, root = np.array([1 - reached, reached]), _proposal_root(points)
    for _ in range(_MOVES):
        # Mixed step sizes get through narrow ridges, where the particles' covariance is too wide.
        sizes = rng.choice([0.3, 1.0], (len(points), 1))
        proposals = points + sizes * rng.standard_normal(points.shape) @ root.T
        proposed = ends.copy()
        for end in np.flatnonzero(powers):
            proposed[:, end] = _evaluated(densities[end], proposals)
        accepted = (proposed - ends) @ powers > -rng.exponential(size=len(points))
        points[accepted], ends[accepted] = proposals[accepted], proposed[accepted]


def _evaluated(density: LogDensity, points: Floats) -> Floats:
    return np.maximum([density(point) for point in points], -1e100)  # finite, so that differences are too


def _largest_step(log_weights: Floats, change: Floats, most: float) -> float:
    def surplus(log_step: float) -> float:
        return _effective_share(log_weights + np.exp(log_step) * change) - _LEAST

    return float(np.exp(brentq(surplus, -300, np.log(most), xtol=0.01)))


def _proposal_root(points: Floats) -> Floats:
    """A root of 2.38² / d times the covariance of the points, the scaling of Haario et al. 2001.

    A little is added to the diagonal, so that it exists when resampling has left only a few distinct points.
    """
    dimension = points.shape[1]
    covariance = np.atleast_2d(np.cov(points.T)) + 1e-5 * np.eye(dimension)
    return 2.38 / np.sqrt(dimension) * np.linalg.cholesky(covariance)


def _normalised(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _effective_share(log_weights: Floats) -> float:
    """The effective sample size 1 / Σw², as a share of the particles."""
    return float(1 / (len(log_weights) * np.sum(_normalised(log_weights) ** 2)))
