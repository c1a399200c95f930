"""Integrating an oscillator until it comes to rest or repeats itself."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.integrate import odeint

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError

Rate = Callable[[Floats, float], Floats]

# A window holds at least one period.
FINAL_TIME, WINDOW, SPACING = 500, 20, 0.01
SETTLED = 1e-5
_TIMES = np.linspace(0, WINDOW, round(WINDOW / SPACING) + 1)


def windows(rate: Rate, size: int, band: int | None = None) -> Iterator[Floats]:
    """The solution from zero, `SPACING` apart, a `WINDOW` at a time. `band` is the Jacobian's half-width."""
    state = np.zeros(size)
    for _ in range(FINAL_TIME // WINDOW):
        states, report = odeint(rate, state, _TIMES, ml=band, mu=band, rtol=1e-6, atol=1e-8, full_output=True)
        if report["message"] != "Integration successful.":
            raise ModelError(f"The reactor's time integration failed: {report['message']}")
        state = states[-1]
        yield states[1:]


def amplitude(signals: Iterator[Floats]) -> float:
    """Half a signal's range in a window, once two windows agree or time is up; zero if it comes to rest."""
    previous = np.inf
    for signal in signals:
        # The whole range, not a peak and the next trough: above 0.1715 a cycle has several peaks.
        half_range = float(np.ptp(_extremes(signal))) / 2
        if half_range < SETTLED:
            return 0.0
        if abs(half_range - previous) < SETTLED:
            break
        previous = half_range
    return half_range


def _extremes(signal: Floats) -> Floats:
    """The ends, and each maximum or minimum as the vertex of the parabola through three samples."""
    slopes = np.diff(signal)
    turns = np.flatnonzero(slopes[:-1] * slopes[1:] < 0)
    before, after = slopes[turns], slopes[turns + 1]
    return np.append(signal[turns + 1] - (before + after) ** 2 / (8 * (after - before)), signal[[0, -1]])
