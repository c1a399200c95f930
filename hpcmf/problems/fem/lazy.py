"""Models whose FEniCSx work waits for `setup`, so that building a problem costs nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.models.addresses import Addresses
from hpcmf.problems.fem.loading import fenicsx_loaded


class LazySolver:
    """A vectorised model function that builds its solver once, and feeds it `chunk` samples at a time.

    Chunks keep the solver's arrays in cache, and its memory independent of the batch size.
    """

    def __init__(self, build: Callable[[], Callable[..., Floats]], chunk: int) -> None:
        self._build, self._chunk = build, chunk
        self._solver: Callable[..., Floats] | None = None

    def setup(self, comm: Any = None) -> None:
        """Each process solves whole samples by itself, so the communicator goes unused."""
        if self._solver is None:
            with fenicsx_loaded():
                self._solver = self._build()

    def __call__(self, points: Floats, addresses: Addresses | None = None) -> Floats:
        self.setup()
        assert self._solver is not None
        values = []
        for first in range(0, len(points), self._chunk):
            stop = first + self._chunk
            noise = () if addresses is None else (addresses.part(first, stop),)
            values.append(self._solver(points[first:stop], *noise))
        return np.concatenate(values)


def chunk_for(nodes: int) -> int:
    """A chunk size at which an array of one number per node and sample stays near 256 kB."""
    return 4 * max(1, 2**13 // nodes)
