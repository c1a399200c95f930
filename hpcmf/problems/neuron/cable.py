"""The neuron's discrete models: FEniCSx operators in space, a compiled loop in time."""

from ctypes import c_int
from pathlib import Path

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError
from hpcmf.problems.fem import assembly
from hpcmf.problems.fem.compiled import DOUBLES, compile_library


class Cable:
    """Linear elements on `cells` cells, sealed on the left and at rest on the right.

    With no cells it is a single patch of membrane: the ordinary differential equations.
    """

    def __init__(self, reduced: bool, cells: int, steps: int) -> None:
        self._sizes = cells + 1, max(cells, 1), steps
        self._operators = _operators(cells) if cells else (np.ones(1), np.zeros(1), np.zeros(2))
        self._integrate = compile_library(Path(__file__).with_suffix(".c"), REDUCED=int(reduced)).integrate
        self._integrate.argtypes = [*[c_int] * 3, *[DOUBLES] * 3, c_int, *[DOUBLES] * 3]
        self._integrate.restype = None

    def __call__(self, points: Floats) -> Floats:
        if not np.all(points >= 0):
            raise ModelError("The neuron's capacitance, conductance and current must not be negative.")
        samples, inputs = len(points), np.ascontiguousarray(points.T, dtype=float)
        work, outputs = np.zeros(8 * (self._sizes[0] + 2) * samples), np.zeros((5, samples))
        self._integrate(*self._sizes, *self._operators, samples, inputs, work, outputs)
        if np.isnan(outputs).any():
            raise ModelError("The neuron's potential rose over 360 mV above rest. Apply a smaller current.")
        return outputs.T


def _operators(cells: int) -> tuple[Floats, Floats, Floats]:
    line = assembly.interval_space(np.linspace(0, 1, cells + 1))
    stiffness = assembly.matrix(assembly.stiffness(1, line))
    return assembly.mass_matrix(line).sum(axis=1), stiffness.diagonal(), np.pad(stiffness.diagonal(1), 1)
