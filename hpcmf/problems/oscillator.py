"""A damped oscillator driven by white noise, at ten time steps (Stroh et al. 2022, section 4.3).

The output is the largest log |Y| in 30 s, where Y'' + 2 ζ ω Y' + ω² Y is the noise.
"""

from functools import partial

import numpy as np
from scipy import stats
from scipy.linalg import expm
from scipy.signal import lfilter

from hpcmf.arrays import Floats
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem

THRESHOLD = -3.0
DURATION = 30
SPECTRAL_INTENSITY = 1.0  # the paper does not give it
STEPS_PER_SECOND = (100, 50, 20, 10, 6, 5, 4, 3, 2, 1)


def displacements(omega: float, zeta: float, step: float, normals: Floats) -> Floats:
    """Y after each step of the exponential Euler scheme, for one path or a row per path."""
    propagator = expm(step * np.array([[0, 1], [-(omega**2), -2 * zeta * omega]]))
    # Eliminating the velocity leaves a second-order recurrence, which is a linear filter.
    kick = propagator[0, 1] * np.sqrt(2 * np.pi * SPECTRAL_INTENSITY * step)
    return lfilter([kick], [1, -np.trace(propagator), np.exp(-2 * zeta * omega * step)], normals)


def peak(rate: int, x: Floats, rng: np.random.Generator) -> float:
    path = displacements(x[0], x[1], 1 / rate, rng.standard_normal(DURATION * rate))
    return float(np.log(np.abs(path).max()))


problem = Problem(
    inputs={"omega": stats.uniform(0, 30), "zeta": stats.uniform(0, 1)},
    outputs=["log_peak"],
    models=[
        Model(f"dt{rate}", partial(peak, rate), 9.792e-3 * rate + 2.08e-2, stochastic=True, fidelity=1 / rate)
        for rate in STEPS_PER_SECOND
    ],
)
