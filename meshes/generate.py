"""Remake the channel meshes with Gmsh: `pip install gmsh numpy && python meshes/generate.py`.

Each file holds `points`, in whole micrometres so that they compress, and `triangles`.
"""

from pathlib import Path

import gmsh
import numpy as np

LENGTH, HEIGHT = 2.2, 0.41
FIRST, SECOND = (0.2, 0.2, 0.05), (1.0, 0.2, 0.08)  # centre and radius

# Cell sizes in the channel and on a refined obstacle, chosen so that the unknown counts are near those of
# Croci, Willcox and Wright 2023.
SIZES = {"fine": (0.017, 0.00235), "medium": (0.034, 0.0045), "coarse": (0.061, 0.0125)}
REFINED = {"both": [FIRST, SECOND], "first": [FIRST], "second": [SECOND], "none": []}
GRADING_DISTANCE = 0.13

Circle = tuple[float, float, float]


def polygon(corners: list[tuple[float, float]]) -> int:
    geo = gmsh.model.geo
    points = [geo.addPoint(x, y, 0) for x, y in corners]
    return geo.addCurveLoop([geo.addLine(points[i - 1], points[i]) for i in range(len(points))])


def circle(x: float, y: float, radius: float) -> int:
    """Four arcs, so that the front and back, where pressure is read, are vertices."""
    geo = gmsh.model.geo
    centre = geo.addPoint(x, y, 0)
    points = [geo.addPoint(x + radius * i, y + radius * j, 0) for i, j in [(1, 0), (0, 1), (-1, 0), (0, -1)]]
    return geo.addCurveLoop([geo.addCircleArc(points[i - 1], centre, points[i]) for i in range(4)])


def write_mesh(
    path: Path, sizes: tuple[float, float], obstacles: list[Circle], refined: list[Circle]
) -> None:
    def local_size(dim: int, tag: int, px: float, py: float, pz: float, default: float) -> float:
        distance = min([GRADING_DISTANCE, *(abs(np.hypot(px - x, py - y) - r) for x, y, r in refined)])
        return float(np.interp(distance, [0, GRADING_DISTANCE], sizes[::-1]))

    gmsh.clear()
    channel = polygon([(0, 0), (LENGTH, 0), (LENGTH, HEIGHT), (0, HEIGHT)])
    gmsh.model.geo.addPlaneSurface([channel, *(circle(*obstacle) for obstacle in obstacles)])
    gmsh.model.geo.synchronize()
    gmsh.model.mesh.setSizeCallback(local_size)
    gmsh.model.mesh.generate(2)

    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    used, corners = np.unique(gmsh.model.mesh.getElementsByType(2)[1], return_inverse=True)
    points = coordinates.reshape(-1, 3)[np.argsort(tags)][np.searchsorted(np.sort(tags), used), :2]
    path.parent.mkdir(exist_ok=True)
    np.savez_compressed(
        path,
        points=np.asfortranarray(np.rint(points * 1e6), dtype=np.int32),
        triangles=corners.reshape(-1, 3).astype(np.min_scalar_type(len(used))),
    )
    edges = len(used) + len(corners) // 3 + len(obstacles) - 1  # Euler's formula
    print(f"{path.name}: {3 * len(used) + 2 * edges} Taylor-Hood unknowns")


def main() -> None:
    here = Path(__file__).parent
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    for base, sizes in SIZES.items():
        for where, refined in REFINED.items():
            write_mesh(here / f"{base}-{where}.npz", sizes, [FIRST, SECOND], refined)
        write_mesh(here / "dfg" / f"{base}.npz", sizes, [FIRST], [FIRST])
    gmsh.finalize()


if __name__ == "__main__":
    main()
