"""Exported fields read back by meshio, and drawn in the report."""

import subprocess
import sys

import meshio
import numpy as np
import pytest
from fenicsx.bodies import holed
from invoking import hpcmf as command
from invoking import hpcmf_json
from mpi4py import MPI
from report.pages import page_of
from scipy import stats
from scipy.spatial import ConvexHull

# isort: split
from dolfinx import fem, mesh

import hpcmf
from hpcmf.fenicsx import FieldOutput
from hpcmf.problems.diffusion import problem as diffusion
from hpcmf.report.reading import report_of
from hpcmf.tools.export_fields import export_fields

SELF = MPI.COMM_SELF


def profile(x, components):
    """`[component, point]`"""
    return np.array([1 + k + x[0] + 2 * x[1] + (3 + k) * x[2] for k in range(components)])


def campaign(directory, spaces, **settings):
    """Each field is its profile times an input of mean 2 and standard deviation 0.5."""
    functions = [fem.Function(space) for space in spaces.values()]
    for function in functions:
        function.interpolate(lambda x, size=function.function_space.value_size: profile(x, size))
    entries = np.concatenate([function.x.array for function in functions])
    models = [hpcmf.Model("only", lambda x: x * entries, 1, vectorized=True)]
    problem = hpcmf.Problem(
        {"a": stats.norm(2, 0.5)}, [FieldOutput(*each) for each in spaces.items()], models
    )
    return hpcmf.run(problem, budget=100, directory=directory, progress=False, **settings)


def bodies():
    cube = mesh.create_unit_cube(SELF, 2, 1, 2, mesh.CellType.hexahedron)
    return {
        "line": mesh.create_unit_interval(SELF, 3),
        "triangle": mesh.create_unit_square(SELF, 2, 3),
        "quad": mesh.create_unit_square(SELF, 2, 3, mesh.CellType.quadrilateral),
        "tetra": mesh.create_unit_cube(SELF, 1, 2, 1),
        "hexahedron": cube,
    }


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_values_at_known_points(tmp_path, suffix, dimension):
    body = holed(0.3, dimension)
    elements = {"T": ("P", 1), "v": ("P", 1, (dimension,)), "s": ("DG", 0, (dimension, dimension))}
    result = campaign(tmp_path, {name: fem.functionspace(body, each) for name, each in elements.items()})
    export_fields(tmp_path, tmp_path / f"results{suffix}", [])
    read = meshio.read(tmp_path / f"results{suffix}")
    data = {name: np.squeeze(values) for name, values in (read.point_data | read.cell_data).items()}
    mean, sd = (data[name][np.abs(read.points).sum(axis=1).argmin()] for name in ("mean(T)", "sd(T)"))
    assert mean == pytest.approx(2, abs=0.15) and sd == pytest.approx(0.5, abs=0.1)
    vectors, tensors = np.zeros((len(read.points), 3)), np.zeros((len(read.cells[0]), 3, 3))
    vectors[:, :dimension] = profile(read.points.T, dimension).T
    centres = read.points[read.cells[0].data].mean(axis=1)
    tensors[:, :dimension, :dimension].flat = profile(centres.T, dimension**2).T
    for name, shape in {"T": profile(read.points.T, 1)[0], "v": vectors, "s": tensors.reshape(-1, 9)}.items():
        assert data[f"mean({name})"] == pytest.approx(mean * shape)
        assert data[f"sd({name})"] == pytest.approx(sd * shape)
        assert data[f"stderr({name})"] == pytest.approx(sd / 99**0.5 * shape)
        assert data[f"stderr(sd({name}))"] == pytest.approx(sd / 200**0.5 * shape, rel=0.3)
    assert (hpcmf.load(tmp_path).mean["T"] == result.mean["T"]).all()


@pytest.mark.parametrize("kind", ["line", "triangle", "quad", "tetra", "hexahedron"])
@pytest.mark.parametrize("element", [("P", 2), ("DG", 3)])
def test_cells_of_a_higher_degree_fill_the_body_once(tmp_path, kind, element):
    body = bodies()[kind]
    campaign(tmp_path, {"u": fem.functionspace(body, element)})
    export_fields(tmp_path, tmp_path / "u.xdmf", [])
    read, dimension = meshio.read(tmp_path / "u.xdmf"), body.topology.dim
    assert read.cells[0].type == kind and len(np.unique(read.cells[0].data)) == len(read.points)
    corners = read.points[read.cells[0].data, :dimension]
    edges = {"quad": [1, 3], "hexahedron": [1, 3, 4]}.get(kind, slice(1, None))
    volumes = np.linalg.det(corners[:, edges] - corners[:, :1]) / {"triangle": 2, "tetra": 6}.get(kind, 1)
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(1)
    assert kind == "line" or volumes == pytest.approx([ConvexHull(each).volume for each in corners])
    assert np.ptp(read.point_data["mean(u)"] / profile(read.points.T, 1)[0]) < 1e-12


def test_the_command_loads_no_model_and_keeps_names_as_text(tmp_path):
    name = 'σ <"top"> & $x$'
    square = holed(0.3)
    campaign(
        tmp_path / "d", {name: fem.functionspace(square, ("P", 1)), "w": fem.functionspace(square, ("P", 2))}
    )
    assert "with --field NAME" in command("export", "d", "-o", "a.vtu", cwd=tmp_path, status=2).stderr
    assert "mesh: 'W'" in command("export", "d", "-o", "a.vtu", "--field", "W", cwd=tmp_path, status=2).stderr
    written = hpcmf_json("export", "d", "-o", "a b.XDMF", "--field", name, cwd=tmp_path)
    assert list(meshio.read(tmp_path / "a b.XDMF").point_data) == written["arrays"]
    assert written["arrays"][0] == f"mean({name})"
    barred = "import sys; sys.modules.update(dolfinx=None, mpi4py=None); from hpcmf.cli import main; main()"
    line = [sys.executable, "-c", barred, "export", "d", "-o", "w.vtu", "--field", "w"]
    subprocess.run(line, cwd=tmp_path, check=True, timeout=100)
    assert "sd(w)" in meshio.read(tmp_path / "w.vtu").point_data


def test_a_field_without_a_mesh_and_a_moved_mesh_are_refused(tmp_path):
    models = [hpcmf.Model("only", lambda x: x * np.ones(3), 1)]
    hpcmf.run(
        hpcmf.Problem({"a": stats.norm()}, [hpcmf.Field("u", 3)], models), budget=40, directory=tmp_path / "a"
    )
    with pytest.raises(hpcmf.InputError, match="Make one with hpcmf.fenicsx.FieldOutput"):
        export_fields(tmp_path / "a", tmp_path / "u.vtu", [])
    body = bodies()["triangle"]
    campaign(tmp_path / "b", {"u": fem.functionspace(body, ("P", 1))})
    body.geometry.x[:, 0] += 1
    with pytest.raises(hpcmf.InputError, match="the mesh of output 'u' has changed"):
        campaign(tmp_path / "b", {"u": fem.functionspace(body, ("P", 1))})


def test_the_built_in_diffusion_problem_exports_its_boundary_values(tmp_path):
    """On the side `y = 0` the solution is `θ₁ x²`, and `θ₁` has a standard deviation of 0.25."""
    hpcmf.run(diffusion([8, 4], field_grid=4), budget=20_000, directory=tmp_path)
    export_fields(tmp_path, tmp_path / "u.vtu", [])
    read = meshio.read(tmp_path / "u.vtu")
    side = read.points[:, 1] == 0
    assert read.point_data["sd(u)"][side] == pytest.approx(0.25 * read.points[side, 0] ** 2, rel=0.05)


def test_the_report_draws_each_field_on_its_mesh(tmp_path):
    made = bodies()
    spaces = {
        "holed": fem.functionspace(holed(0.2), ("P", 1)),
        "cells": fem.functionspace(made["quad"], ("DG", 0, (2,))),
        "rod": fem.functionspace(made["line"], ("P", 2)),
        "solid": fem.functionspace(made["tetra"], ("P", 1)),
    }
    result = campaign(tmp_path, spaces, quantities=["sd(holed)"])
    figures = report_of(tmp_path, ()).figures
    for key, values in [("1", result.mean["holed"]), ("5-stderr", result.pointwise["sd(holed)"])]:
        (drawn,) = figures[f"field-{key}"].axes[0].collections
        assert (drawn.get_array() == values).all()
        assert len(drawn.get_paths()) == spaces["holed"].mesh.topology.index_map(2).size_local
    (drawn,) = figures["field-2"].axes[0].collections
    centres = np.array([[*path.vertices[:4].mean(axis=0), 0] for path in drawn.get_paths()])
    assert np.ptp(drawn.get_array() / np.linalg.norm(profile(centres.T, 2), axis=0)) < 1e-12
    x, y = figures["field-3"].axes[0].lines[0].get_data()
    assert x == pytest.approx(np.linspace(0, 1, 7)) and y == pytest.approx(y[0] * (1 + x))
    assert "solid is not on a flat mesh" in page_of(tmp_path).text
