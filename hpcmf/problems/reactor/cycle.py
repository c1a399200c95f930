"""Integrating an oscillator until it comes to rest or repeats itself."""

from collections.abc import Callable, Iterator

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError

# A window holds at least one period.
FINAL_TIME, WINDOW, SPACING = 500, 20, 0.01
SETTLED = 1e-5
TIMES = np.linspace(0, WINDOW, round(WINDOW / SPACING) + 1)


def windows(advance: Callable[[Floats], Floats], size: int) -> Iterator[Floats]:
    """The solution from zero, a `WINDOW` at a time. `advance` maps a state to those at `TIMES` after it."""
    state = np.zeros(size)
    for _ in range(FINAL_TIME // WINDOW):
        states = advance(state)
        state = states[-1]
        if not np.isfinite(state).all():
            raise ModelError("The reactor's time integration diverged.")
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
