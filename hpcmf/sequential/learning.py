"""The maximum a posteriori (MAP) parameters, found afresh or from those before the latest runs."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from hpcmf.arrays import Floats
from hpcmf.sequential.likelihood import BOUND, ParameterDensity
from hpcmf.sequential.sampling import Particles, adaptive_metropolis, follow

PARTICLES = 64
_CHAIN_STEPS_PER_PARAMETER = 250
_FIRST_STARTS = 4


@dataclass(frozen=True)
class Belief:
    """The whitened MAP parameters and, unless only they are wanted, a sample of the posterior."""

    mode: Floats
    particles: Particles | None = None


def learn(density: ParameterDensity, sample: bool, rng: np.random.Generator) -> Belief:
    size = len(density.prior)
    mode = _best_mode(density, [np.zeros(size), *0.5 * rng.standard_normal((_FIRST_STARTS - 1, size))])
    if not sample:
        return Belief(mode)
    particles = adaptive_metropolis(density, mode, _CHAIN_STEPS_PER_PARAMETER * size, PARTICLES, rng)
    return Belief(_best_mode(density, [mode, _best(particles)]), particles)


def update(
    belief: Belief, old: ParameterDensity, new: ParameterDensity, rng: np.random.Generator, thorough: bool
) -> Belief:
    """The belief after more runs. A thorough update also looks for a better mode far from the last one."""
    starts = [belief.mode]
    particles = None if belief.particles is None else follow(belief.particles, old, new, rng)
    if particles is not None and (thorough or particles.log_densities.max() > new(belief.mode)):
        starts.append(_best(particles))
    elif thorough:
        starts.append(np.zeros(len(belief.mode)))
    return Belief(_best_mode(new, starts), particles)


def _best(particles: Particles) -> Floats:
    return particles.points[particles.log_densities.argmax()]


def _best_mode(density: ParameterDensity, starts: list[Floats]) -> Floats:
    def loss(z: Floats) -> tuple[float, Floats]:
        value, gradient = density.with_gradient(z)
        return min(-value, 1e100), -gradient

    bounds = [(-BOUND, BOUND)] * len(starts[0])
    options = {"maxfun": 200, "maxcor": 30, "ftol": 1e-6, "gtol": 1e-2}
    found = [minimize(loss, z, jac=True, method="L-BFGS-B", bounds=bounds, options=options) for z in starts]
    return min(found, key=lambda result: result.fun).x
