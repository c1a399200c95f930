"""How closely the models follow each other, and how the outputs move together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from hpcmf.allocation.ensemble import Ensemble, standardise
from hpcmf.arrays import Floats
from hpcmf.report.canvas import INK, WIDTH, Entries, colour, label, legend_below, logarithmic, new_plot
from hpcmf.report.in_hand import InHand
from hpcmf.report.parts import Part, Plot

MOST_ANNOTATED, MOST_IN_A_COLUMN, MOST_MAPS = 6, 20, 6
# Useful surrogates all have correlations near 1, so it is the number of nines that tells them apart.
MOST_NINES = 6
LEAST_UNEXPLAINED = 1e-16


def correlations(ensemble: Ensemble | None, cost_label: str) -> list[Part]:
    """`ensemble` has outputs alone. A quantity such as a probability has correlations of its own."""
    if ensemble is None or len(ensemble.models) == 1:
        return []
    rho = standardise(ensemble.covariance)[0].clip(-1, 1)
    count = MOST_MAPS if len(ensemble.models) <= MOST_IN_A_COLUMN else 1
    maps = [_matrix(ensemble, each, number) for number, each in enumerate(rho[:count], 1)]
    return [*maps, _against_cost(ensemble, rho[:, 0], cost_label)]


def between_outputs(hand: InHand, outputs: Sequence[str]) -> list[Part]:
    """How the outputs move together."""
    if len(outputs) < 2 or (seen := hand.best(outputs, with_inputs=False)) is None:
        return []
    rho, size = np.corrcoef((seen.values / np.ptp(seen.values, axis=0)).T), len(outputs)
    height = min(1.6 + 0.4 * size, 4.4)
    figure, axes = new_plot("Correlation between outputs", height=height, grid=False)
    image = axes.imshow(rho, cmap="RdBu", vmin=-1, vmax=1, interpolation="none", aspect="auto")
    _name_the_cells(axes, outputs)
    figure.colorbar(image, aspect=30, pad=0.02, ticks=[-1, 0, 1]).outline.set_visible(False)
    for row, column in np.ndindex(rho.shape) if size <= MOST_ANNOTATED else ():
        ink = "white" if abs(rho[row, column]) > 0.6 else INK
        axes.text(column, row, f"{rho[row, column]:z.2f}", ha="center", va="center", color=ink, fontsize=8.5)
    return [Plot("output-correlations", figure, f"From {hand.source(seen)}.")]


def _name_the_cells(axes: Axes, given: Sequence[str]) -> None:
    size, names = len(given), [label(name, 16) for name in given]
    font = 8.5 if size <= 12 else 7
    slanted: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(
        range(size), names, fontsize=font, **(slanted if size * max(map(len, names)) > 32 else {})
    )
    axes.set_yticks(range(size), names, fontsize=font)
    axes.spines[:].set_visible(False)


def _matrix(ensemble: Ensemble, rho: Floats, number: int) -> Plot:
    size, output = len(rho), ensemble.outputs[number - 1]
    width, height = (WIDTH, 3.9) if size <= MOST_IN_A_COLUMN else (2 * WIDTH, 7.8)
    figure, axes = new_plot(
        f"Correlation between models: {label(output, 16)}", width=width, height=height, grid=False
    )
    nines = -np.log10(np.maximum(1 - abs(rho), 10.0**-MOST_NINES))
    top = max(int(np.ceil(np.nan_to_num(nines[~np.eye(size, dtype=bool)]).max())), 1)
    colours = colormaps["YlGnBu"].with_extremes(bad="#d9dde2")
    image = axes.imshow(nines, cmap=colours, vmin=0, vmax=top, interpolation="none", aspect="auto")
    _name_the_cells(axes, ensemble.models)
    bar = figure.colorbar(image, aspect=30, pad=0.02)
    bar.set_ticks(range(top + 1), labels=["0", *(f"0.{'9' * k}" for k in range(1, top + 1))], fontsize=8)
    bar.outline.set_visible(False)
    if size <= MOST_ANNOTATED:
        for row, column in np.argwhere(~np.isnan(rho)):
            digits = min(int(nines[row, column]) + 2, MOST_NINES + 1 - size // 2)
            text = (
                "1" if row == column else f"{np.trunc(rho[row, column] * 10**digits) / 10**digits:.{digits}f}"
            )
            ink = "white" if nines[row, column] > top / 2 else INK
            axes.text(column, row, text, ha="center", va="center", color=ink, fontsize=9.5 - size / 2)
    caption = "Each step of the scale is one more nine in the size of the correlation."
    caption += " Grey is unknown." * bool(np.isnan(rho).any())
    return Plot("correlations" + f"-{number}" * (number > 1), figure, caption)


def _against_cost(ensemble: Ensemble, rho: Floats, cost_label: str) -> Plot:
    figure, axes = new_plot(
        "Surrogates against their cost", f"{cost_label} per evaluation", "1 − ρ²", height=3.7
    )
    entries: Entries = []
    for index, name in enumerate(ensemble.outputs):
        unexplained = np.maximum(1 - rho[index, 1:] ** 2, LEAST_UNEXPLAINED)
        style: dict[str, Any] = {"color": colour(index), "marker": "osD^vP<"[index % 7], "ls": "", "ms": 5}
        entries.append((label(name), axes.plot(ensemble.costs[1:], unexplained, **style)[0]))
    entries.append((label(ensemble.models[0]), axes.axvline(ensemble.costs[0], color=INK, ls=":")))
    axes.update_datalim([(ensemble.costs[0], 1)])
    logarithmic(axes.xaxis, axes.yaxis)
    legend_below(figure, entries)
    caption = (
        f"The share of the variance of {ensemble.models[0]} that each surrogate leaves unexplained. "
        "The most useful lie low and to the left."
    )
    return Plot("surrogates", figure, caption)
