"""POD and POD-DEIM models of the reactor."""

from collections.abc import Iterator
from ctypes import c_double, c_int
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from hpcmf.arrays import Floats, Ints
from hpcmf.models.surrogates.projection import deim, pod_basis
from hpcmf.problems.fem.compiled import DOUBLES, compile_library
from hpcmf.problems.reactor.cycle import SPACING, TIMES, amplitude, windows
from hpcmf.problems.reactor.equations import (
    GAMMA,
    LINEAR,
    NODES,
    OUTLET_TEMPERATURE,
    YIELD,
    full_states,
    reaction,
)

TRAINING_RANGE = (0.16, 0.17)
SNAPSHOT_RUNS, SNAPSHOT_WINDOWS, SNAPSHOT_SPACING = 20, 3, 0.25


@cache
def _snapshots() -> Floats:
    stride = round(SNAPSHOT_SPACING / SPACING)
    runs = (islice(full_states(d), SNAPSHOT_WINDOWS) for d in np.linspace(*TRAINING_RANGE, SNAPSHOT_RUNS))
    return np.concatenate([states[stride - 1 :: stride].copy() for run in runs for states in run])


class Reduced:
    """The Galerkin projection on `size` modes, with the reaction taken at every node or at `deim_size`."""

    def __init__(self, size: int, deim_size: int | None = None) -> None:
        self.size, self.deim_size = size, deim_size

    def setup(self, comm: Any) -> None:
        basis = pod_basis(_snapshots(), self.size)
        nodes, lift = self._sampled_nodes()
        self.linear = basis.T @ LINEAR @ basis
        self.at_nodes = basis.reshape(NODES, 2, -1)[nodes].reshape(-1, self.size)
        self.from_nodes = basis.T @ np.kron(lift, YIELD[:, None])
        self.outlet = OUTLET_TEMPERATURE @ basis
        source = Path(__file__).with_suffix(".c")
        self._advance = compile_library(source, MODES=self.size, POINTS=len(nodes), GAMMA=GAMMA).advance
        self._advance.argtypes = [DOUBLES, DOUBLES, DOUBLES, c_double, c_double, c_int, DOUBLES]

    def _sampled_nodes(self) -> tuple[Ints, Floats]:
        if self.deim_size is None:
            return np.arange(NODES), np.eye(NODES)
        return deim(pod_basis(reaction(_snapshots().T).T, self.deim_size))

    def __call__(self, z: Floats) -> float:
        return amplitude(states @ self.outlet for states in self.states(z[0]))

    def states(self, damkohler: float) -> Iterator[Floats]:
        """Projection removes the stiff modes, so an explicit method can take steps as long as `SPACING`."""
        by_columns = [m.T.copy() for m in (self.linear, self.at_nodes, damkohler * self.from_nodes)]

        def advance(state: Floats) -> Floats:
            states = np.tile(state, (len(TIMES), 1))
            self._advance(*by_columns, damkohler, SPACING, len(TIMES) - 1, states)
            return states

        return windows(advance, self.size)
