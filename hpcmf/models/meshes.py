"""Where a field's entries lie, so that it can be exported and drawn without its problem."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from hpcmf.arrays import Floats, Ints


class FieldMesh(NamedTuple):
    """Straight-sided cells. A field's entries are `[point or cell, *components]`, flattened.

    Attributes:
        points: `[point, axis]`, with one to three axes.
        cells: `[cell, corner]`, in VTK's order of corners.
        shape: `interval`, `triangle`, `quadrilateral`, `tetrahedron` or `hexahedron`.
        components: the shape of one value: `()` for a scalar.
        on_cells: there is a value for each cell, and not for each point.
    """

    points: Floats
    cells: Ints
    shape: str
    components: tuple[int, ...] = ()
    on_cells: bool = False

    def coincides(self, other: "FieldMesh") -> bool:
        """Whether the points and cells are the same, but for round-off."""
        if self.points.shape != other.points.shape or not np.array_equal(self.cells, other.cells):
            return False
        return bool(np.abs(self.points - other.points).max() <= 1e-9 * np.ptp(self.points, axis=0).max())

    def to_dict(self) -> dict[str, Any]:
        lists = {"points": self.points.tolist(), "cells": self.cells.tolist()}
        return self._asdict() | lists | {"components": list(self.components)}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        points, cells = np.array(data["points"], dtype=float), np.array(data["cells"])
        return cls(points, cells, data["shape"], tuple(data["components"]), data["on_cells"])


def meshes_of(record: Mapping[str, Any]) -> dict[str, FieldMesh]:
    """Of a stored campaign's fields, those that have one."""
    return {name: FieldMesh.from_dict(mesh) for name, mesh in record.get("meshes", {}).items()}
