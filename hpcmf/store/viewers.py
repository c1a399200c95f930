"""Arrays on a mesh, in the formats that ParaView, VisIt and meshio read."""

import base64
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import InputError
from hpcmf.models.meshes import FieldMesh
from hpcmf.store.atomic import replacing
from hpcmf.store.segment import new_hdf5

# VTK's number and XDMF's name for each shape of cell.
CELL_TYPES = {
    "interval": (3, "Polyline"),
    "triangle": (5, "Triangle"),
    "quadrilateral": (9, "Quadrilateral"),
    "tetrahedron": (10, "Tetrahedron"),
    "hexahedron": (12, "Hexahedron"),
}

# By name, `[point or cell, *components]` and whether it is on cells.
Arrays = Mapping[str, tuple[Floats, bool]]


def write_vtu(target: Path, mesh: FieldMesh, arrays: Arrays) -> None:
    def add(parent: Element, name: str, values: np.ndarray) -> None:
        kind, stored = ("Float64", "<f8") if values.dtype.kind == "f" else ("Int64", "<i8")
        shape = {"NumberOfComponents": str(values.shape[1])} if values[0].size > 1 else {}
        content = values.astype(stored).tobytes()
        array = SubElement(parent, "DataArray", shape, Name=name, type=kind, format="binary")
        array.text = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()

    root = Element(
        "VTKFile", type="UnstructuredGrid", version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    sizes = {"NumberOfPoints": str(len(mesh.points)), "NumberOfCells": str(len(mesh.cells))}
    piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece", sizes)
    add(SubElement(piece, "Points"), "Points", _in_space(mesh.points))
    cells, (count, corners) = SubElement(piece, "Cells"), mesh.cells.shape
    add(cells, "connectivity", mesh.cells.ravel())
    add(cells, "offsets", corners * np.arange(1, count + 1))
    add(cells, "types", np.full(count, CELL_TYPES[mesh.shape][0]))
    sections = SubElement(piece, "PointData"), SubElement(piece, "CellData")
    for name, (values, on_cells) in arrays.items():
        add(sections[on_cells], name, _in_space(values))
    _write_xml(target, root)


def write_vtk(target: Path, mesh: FieldMesh, arrays: Arrays) -> None:
    """VTK's legacy format, whose numbers are big-endian."""
    with _new_file(target) as file:

        def add(heading: str, values: np.ndarray) -> None:
            stored = ">f8" if values.dtype.kind == "f" else ">i4"
            file.write(f"{heading}\n".encode() + values.astype(stored).tobytes() + b"\n")

        count, corners = mesh.cells.shape
        file.write(b"# vtk DataFile Version 4.2\nhpcmf\nBINARY\nDATASET UNSTRUCTURED_GRID\n")
        add(f"POINTS {len(mesh.points)} double", _in_space(mesh.points))
        add(f"CELLS {count} {count * (corners + 1)}", np.insert(mesh.cells, 0, corners, axis=1))
        add(f"CELL_TYPES {count}", np.full(count, CELL_TYPES[mesh.shape][0]))
        for section, heading in enumerate([f"POINT_DATA {len(mesh.points)}", f"CELL_DATA {count}"]):
            own = {
                name: _in_space(values) for name, (values, on_cells) in arrays.items() if on_cells == section
            }
            if own:
                file.write(f"{heading}\nFIELD FieldData {len(own)}\n".encode())
            for name, values in own.items():
                add(f"{quote(name, safe='()')} {values.shape[1]} {len(values)} double", values)


def write_xdmf(target: Path, mesh: FieldMesh, arrays: Arrays) -> None:
    """The numbers go beside it, in `NAME.xdmf.h5`. A plain `NAME.h5` might be the campaign's own file."""
    heavy = target.with_name(f"{target.name}.h5")
    if ":" in heavy.name:
        raise InputError(f"XDMF cannot refer to a file with a colon in its name. Rename {target.name}.")
    root = Element("Xdmf", Version="3.0")
    grid = SubElement(SubElement(root, "Domain"), "Grid", Name="mesh", GridType="Uniform")
    with new_hdf5(heavy) as (file, _):

        def add(parent: Element, values: np.ndarray) -> None:
            kind, stored = ("Float", "<f8") if values.dtype.kind == "f" else ("Int", "<i8")
            path = file.create_dataset(f"data{len(file)}", data=values.astype(stored)).name
            sizes = " ".join(map(str, values.shape))
            item = SubElement(
                parent, "DataItem", Dimensions=sizes, DataType=kind, Precision="8", Format="HDF"
            )
            item.text = f"{heavy.name}:{path}"

        sizes = dict(zip(("NumberOfElements", "NodesPerElement"), map(str, mesh.cells.shape), strict=True))
        add(SubElement(grid, "Topology", sizes, TopologyType=CELL_TYPES[mesh.shape][1]), mesh.cells)
        add(SubElement(grid, "Geometry", GeometryType="XYZ"), _in_space(mesh.points))
        for name, (values, on_cells) in arrays.items():
            values, centre = _in_space(values), "Cell" if on_cells else "Node"
            kind = {1: "Scalar", 3: "Vector", 9: "Tensor"}.get(values.shape[1], "Matrix")
            attribute = SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center=centre)
            add(attribute, values[:, 0] if kind == "Scalar" else values)
    _write_xml(target, root)


WRITERS = {".vtu": write_vtu, ".vtk": write_vtk, ".xdmf": write_xdmf}


def _in_space(values: Floats) -> Floats:
    """`[row, component]`. Viewers know vectors and tensors in three dimensions only, so zeros are added."""
    if values.shape[1:] in ((1,), (2,), (2, 2)):
        values = np.pad(values, [(0, 0), *((0, 3 - size) for size in values.shape[1:])])
    return values.reshape(len(values), -1)


@contextmanager
def _new_file(target: Path) -> Iterator[BinaryIO]:
    with replacing(target) as descriptor, open(descriptor, "wb", closefd=False) as file:
        yield file


def _write_xml(target: Path, root: Element) -> None:
    indent(root)
    with _new_file(target) as file:
        ElementTree(root).write(file, "utf-8", xml_declaration=True)
