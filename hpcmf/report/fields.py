"""The estimates that are fields: maps on a flat mesh, and curves otherwise."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from hpcmf.arrays import Floats
from hpcmf.campaign.result import Result
from hpcmf.models.meshes import FieldMesh, meshes_of
from hpcmf.models.outputs import Layout
from hpcmf.report.canvas import WIDTH, colour, label, new_plot
from hpcmf.report.parts import Part, Plot
from hpcmf.statistics.quantities import Quantity, quantities_of

MOST_DRAWN_AS_LINES = 2000
# A body more slender than this is stretched, or it would be a line.
MOST_SLENDER = 12
STATISTICS = {"mean": "mean", "sd": "standard deviation", "var": "variance"}


def field_plots(result: Result, plotted: Sequence[str], record: Mapping[str, Any]) -> list[Part]:
    fields = [name for name in plotted if name in result.pointwise]
    quantities = {each.name: each for each in quantities_of(Layout.from_dict(record["layout"]), fields)}
    meshes, parts = meshes_of(record), list[Part]()
    for name in fields:
        key, quantity = f"field-{plotted.index(name) + 1}", quantities[name]
        mesh = meshes.get(quantity.feature.output)
        if mesh is None or (len(_axes(mesh)) == 1 and mesh.shape == "interval"):
            parts.append(_curve(key, result, quantity, mesh))
        elif len(_axes(mesh)) == 2 and mesh.shape != "interval":
            parts += _maps(key, result, quantity, mesh)
        else:
            parts.append(
                f"{name} is not on a flat mesh. `hpcmf export D -o fields.vtu` writes it for ParaView."
            )
    return parts


def _subject(quantity: Quantity) -> str:
    return f"{STATISTICS[quantity.kind]} of {quantity.feature.output}"


def _axes(mesh: FieldMesh) -> list[int]:
    """Those along which the mesh extends. Gmsh gives a flat mesh three coordinates."""
    extents = np.ptp(mesh.points, axis=0)
    return np.flatnonzero(extents > 1e-12 * extents.max()).tolist()


def _curve(key: str, result: Result, quantity: Quantity, mesh: FieldMesh | None) -> Plot:
    values, (low, high) = result.mean[quantity.name], result.interval()[quantity.name]
    places, along = np.arange(len(values), dtype=float), "entry"
    if mesh is not None:
        places, along = mesh.points[:, _axes(mesh)[0]], "xyz"[_axes(mesh)[0]]
        places = places[mesh.cells].mean(axis=1) if mesh.on_cells else places
    figure, axes = new_plot(label(quantity.name), along, STATISTICS[quantity.kind])
    order, many = np.argsort(places, kind="stable"), len(places) > MOST_DRAWN_AS_LINES
    components = np.reshape([values, low, high], (3, len(places), -1))[:, order].transpose(2, 0, 1)
    for index, (middle, *ends) in enumerate(components):
        style: dict[str, Any] = {"color": colour(index), "rasterized": many}
        axes.fill_between(places[order], *ends, alpha=0.25, lw=0, **style)
        axes.plot(places[order], middle, lw=1, marker="o" if len(places) < 30 else "", **style)
    return Plot(key, figure, f"The {_subject(quantity)}, with each entry's 95% interval.")


def _maps(key: str, result: Result, quantity: Quantity, mesh: FieldMesh) -> list[Plot]:
    name, errors = quantity.name, result.pointwise[quantity.name]
    of_components = " The colour is the root sum of squares of its components." * bool(mesh.components)
    plots = [
        Plot(
            key,
            _map(label(name), result.mean[name], mesh, "viridis"),
            f"The {_subject(quantity)}.{of_components}",
        )
    ]
    if np.isfinite(errors).all():
        figure = _map(f"stderr of {label(name)}", errors, mesh, "magma_r")
        plots.append(
            Plot(f"{key}-stderr", figure, f"The standard error of the {_subject(quantity)}.{of_components}")
        )
    return plots


def _map(title: str, values: Floats, mesh: FieldMesh, colours: str) -> Figure:
    if mesh.components:
        values = np.linalg.norm(values.reshape(-1, np.prod(mesh.components)), axis=1)
    points = mesh.points[:, _axes(mesh)]
    aspect = np.divide(*np.ptp(points, axis=0)[::-1])
    wide = aspect < 0.6
    height = (
        1.7 + 0.85 * WIDTH * max(aspect, 1 / MOST_SLENDER) if wide else 0.9 + 0.65 * WIDTH * min(aspect, 1.3)
    )
    across, up = ("xyz"[axis] for axis in _axes(mesh))
    figure, axes = new_plot(title, across, up, height=height, grid=False)
    drawn: Any
    if mesh.on_cells:
        drawn = PolyCollection(list(points[mesh.cells]), array=values, cmap=colours, lw=0, antialiased=False)
        axes.add_collection(drawn)
    else:
        halves = [[0, 1, 2], [0, 2, 3]][: mesh.cells.shape[1] - 2]
        triangles = mesh.cells[:, halves].reshape(-1, 3)
        drawn = axes.tripcolor(
            Triangulation(points[:, 0], points[:, 1], triangles), values, shading="gouraud", cmap=colours
        )
    drawn.set_rasterized(True)
    axes.margins(0.02)
    if 1 / MOST_SLENDER < aspect < MOST_SLENDER:
        axes.set_aspect("equal")
    bar = figure.colorbar(drawn, location="bottom" if wide else "right", aspect=30)
    bar.ax.tick_params(labelsize=8.5)
    return figure
