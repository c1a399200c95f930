"""The inputs and geometry of Croci, Willcox and Wright 2023, and the meshes that ship with the package."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats, Ints


class Obstacle(NamedTuple):
    x: float
    y: float
    radius: float
    probes: tuple[tuple[float, float], tuple[float, float]]  # where the pressure difference is read


NU, U_IN = (5e-4, 1.5e-3), (0.1, 0.5)  # the ranges of the inputs
LENGTH, HEIGHT = 2.2, 0.41
OBSTACLES = (
    Obstacle(0.2, 0.2, 0.05, ((0.15, 0.2), (0.25, 0.2))),
    Obstacle(1.0, 0.2, 0.08, ((0.72, 0.2), (0.88, 0.2))),  # both upstream of it, as published
)
MESHES = tuple(
    f"{base}-{refined}"
    for base in ("fine", "medium", "coarse")
    for refined in ("both", "first", "second", "none")
)


def read_mesh(name: str) -> tuple[Floats, Ints]:
    """Points and triangles. In a checkout the folder is a link to the top-level meshes/."""
    with np.load(Path(__file__).parent / "meshes" / f"{name}.npz") as stored:
        return np.ascontiguousarray(stored["points"] / 1e6), stored["triangles"].astype(np.int64)


@cache
def unknowns(name: str) -> int:
    """Two velocities and a pressure per vertex, and two velocities per edge."""
    points, triangles = read_mesh(name)
    edges = len(points) + len(triangles) + len(OBSTACLES) - 1  # Euler's formula
    return 3 * len(points) + 2 * edges
