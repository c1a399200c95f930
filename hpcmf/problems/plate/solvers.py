"""The full plate model and its Galerkin projections. Inputs have one row per sample."""

from functools import cached_property

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError
from hpcmf.models.inputs import Inputs
from hpcmf.models.surrogates.projection import pod_basis
from hpcmf.problems.fem.cholesky import AffineSystem
from hpcmf.problems.plate.elements import RIGIDITY, elements
from hpcmf.problems.plate.parameters import INPUTS, MODES

DAMAGE_CENTRE = 0.7, 0.4
SNAPSHOTS = 1000


class Plate:
    def __init__(self, cells: int) -> None:
        self.elements = elements(cells)
        self.load = self.elements.load
        self._offsets = ((np.arange(cells) + 0.5) / cells - np.array(DAMAGE_CENTRE)[:, None]) ** 2
        self.unknowns = np.tile(self.elements.unknowns, (2, 1))  # of each bending and each shear matrix
        terms, i, j = np.nonzero((self.unknowns[:, :, None] >= 0) & (self.unknowns[:, None] >= 0))
        rows, columns = self.unknowns[terms, i], self.unknowns[terms, j]
        weights, shape = self.elements.matrices[terms, i, j], (len(self.load), len(self.unknowns))
        self._system = AffineSystem(rows, columns, terms, weights, shape)

    def coefficients(self, z: Floats) -> Floats:
        """What multiplies the cell matrices: t³ for bending and t for shear, at each cell's centre."""
        nominal, _, depth, width = z.T[:, :, None, None]
        if not np.all((nominal > 0) & (depth < 1) & (width > 0)):
            raise ModelError("The plate needs a positive thickness and damage_width, and a damage under 1.")
        along_x, along_y = np.exp(-self._offsets / (2 * width**2)).transpose(1, 0, 2)
        t = (nominal - nominal * depth * along_x[:, :, None] * along_y[:, None]).reshape(len(z), -1)
        return np.concatenate([t * t * t, t], axis=1)

    def states(self, z: Floats) -> Floats:
        return np.ascontiguousarray(
            self._system.solve(self.coefficients(z).T, np.outer(self.load, z[:, 1])).T
        )

    def __call__(self, z: Floats) -> Floats:
        return (self.states(z) * self.load).sum(axis=1)

    def centre_deflection(self, thickness: float) -> float:
        """Of an undamaged plate, in the classical unit: pressure over bending stiffness."""
        state = self.states(np.array([[thickness, RIGIDITY * thickness**3, 0, 1]]))[0]
        return float(state[self.elements.deflections].max())

    @cached_property
    def modes(self) -> Floats:
        """From fixed inputs, so that every worker of every campaign gets the same reduced models."""
        z = Inputs(INPUTS).from_unit(np.random.default_rng(0).random((SNAPSHOTS, len(INPUTS))))
        snapshots = np.concatenate([self.states(part) for part in np.split(z, SNAPSHOTS // 20)])
        return pod_basis(snapshots, max(MODES.values()))


class Reduced:
    """The plate on its leading modes, with each cell's matrices projected once."""

    def __init__(self, plate: Plate, size: int) -> None:
        basis = plate.modes[:, :size]
        on_cells = np.vstack([basis, np.zeros(size)])[plate.unknowns]  # index -1 reads the row of zeros
        projected = on_cells.transpose(0, 2, 1) @ plate.elements.matrices @ on_cells
        rows, columns = np.tril_indices(size)
        self._lower = np.ascontiguousarray(projected[:, rows, columns].T)
        self._unpack = np.empty((size, size), dtype=int)
        self._unpack[rows, columns] = self._unpack[columns, rows] = np.arange(len(rows))
        self._coefficients, self._load = plate.coefficients, plate.load @ basis

    def __call__(self, z: Floats) -> Floats:
        # One product per sample: a single large one would round differently from batch to batch.
        stiffness = (self._lower @ self._coefficients(z)[:, :, None])[:, self._unpack, 0]
        return z[:, 1] * (np.linalg.solve(stiffness, self._load) * self._load).sum(axis=1)
