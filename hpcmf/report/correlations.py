"""How closely the models follow each other."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.arrays import Floats
from hpcmf.report.canvas import INK, WIDTH, Entries, colour, label, legend_below, logarithmic, new_plot
from hpcmf.report.parts import Part, Plot

MOST_ANNOTATED, MOST_IN_A_COLUMN = 6, 20
# Useful surrogates all have correlations near 1, so it is the number of nines that tells them apart.
MOST_NINES = 6
LEAST_UNEXPLAINED = 1e-16


def correlations(ensemble: Ensemble | None, cost_label: str) -> list[Part]:
    if ensemble is None or len(ensemble.models) == 1:
        return []
    rho = correlation_matrices(ensemble)
    return [_matrix(ensemble, weakest(rho)), _against_cost(ensemble, rho[:, 0], cost_label)]


def correlation_matrices(ensemble: Ensemble) -> Floats:
    """NaN where a covariance is unknown or a model does not vary."""
    variances = ensemble.covariance.diagonal(axis1=1, axis2=2)
    sd = np.sqrt(np.where(variances > 0, variances, np.nan))
    return np.clip(ensemble.covariance / sd[:, :, None] / sd[:, None], -1, 1)


def weakest(rho: Floats) -> Floats:
    """For each pair of models, the known correlation that is nearest to zero."""
    return np.take_along_axis(rho, np.nan_to_num(abs(rho), nan=2).argmin(axis=0)[None], axis=0)[0]


def _matrix(ensemble: Ensemble, rho: Floats) -> Plot:
    size = len(rho)
    names = [label(name, 16) for name in ensemble.models]
    width, height = (WIDTH, 3.9) if size <= MOST_IN_A_COLUMN else (2 * WIDTH, 7.8)
    figure, axes = new_plot("Correlation between models", width=width, height=height, grid=False)
    nines = -np.log10(np.maximum(1 - abs(rho), 10.0**-MOST_NINES))
    top = max(int(np.ceil(np.nan_to_num(nines[~np.eye(size, dtype=bool)]).max())), 1)
    colours = colormaps["YlGnBu"].with_extremes(bad="#d9dde2")
    image = axes.imshow(nines, cmap=colours, vmin=0, vmax=top, interpolation="none", aspect="auto")
    font = 8.5 if size <= 12 else 7
    slanted: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(
        range(size), names, fontsize=font, **(slanted if size * max(map(len, names)) > 32 else {})
    )
    axes.set_yticks(range(size), names, fontsize=font)
    axes.spines[:].set_visible(False)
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
    caption += " A pair shows its weakest over the plotted outputs." * (len(ensemble.outputs) > 1)
    caption += " Grey is unknown." * bool(np.isnan(rho).any())
    return Plot("correlations", figure, caption)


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
