"""Seeds for simulators that draw their own random numbers."""

import numpy as np


def draw_seed(generator: np.random.Generator) -> int:
    """A positive seed that fits the 32-bit integer most programs read it into."""
    return int(generator.integers(1, 2**31 - 1))
