"""An output's histogram, distribution function and percentiles, all by the campaign's own estimator."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from hpcmf.arrays import Floats
from hpcmf.campaign.quantiles import Point
from hpcmf.campaign.result import Result
from hpcmf.campaign.tables import Table, to_precision
from hpcmf.report.canvas import BLUE, INK, label, new_plot
from hpcmf.report.parts import Part, Plot

PERCENTILES, MARKED = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99), (0.05, 0.5, 0.95)
STEPS, MOST_VALUES = 24, 16
# A bin is given a share of the probability of about this many standard errors, or noise would shape it.
ERRORS_PER_BIN = 6


class Distribution(NamedTuple):
    """`heights` is the distribution function on the `grid`, and `band[end, point]` its 95% intervals.

    Attributes:
        discrete: the grid holds every value that the output was seen to take.
        doubted: the percentiles that came with a warning.
    """

    output: str
    grid: Floats
    heights: Floats
    band: Floats
    discrete: bool
    percentiles: dict[float, Point]
    doubted: set[float]


def distribution_of(result: Result, output: str, seen: Floats, asked: Sequence[float]) -> Distribution:
    """`seen` are some of the reference model's values, and `asked` the probabilities of more quantiles."""
    values = np.unique(seen)
    percentiles, doubted = {}, set()
    for probability in sorted({*PERCENTILES, *asked}):
        with _warnings() as warnings:
            percentiles[probability] = result.quantile(output, probability)
        doubted |= {probability} if warnings else set()
    discrete = len(values) <= min(MOST_VALUES, len(seen) / 3)
    ends = [point.value for point in percentiles.values() if np.isfinite(point.value)]
    low, high = (min(ends), max(ends)) if len(set(ends)) > 1 else values[[0, -1]]
    grid = (
        values if discrete else np.linspace(low - 0.06 * (high - low), high + 0.06 * (high - low), STEPS + 1)
    )
    with _warnings():
        points = [result.cdf(output, value) for value in grid]
    heights = isotonic_regression([point.value for point in points]).x
    band = np.array([point.interval for point in points], dtype=float).T
    return Distribution(output, grid, heights, band, discrete, percentiles, doubted)


@contextmanager
def _warnings() -> Iterator[list[Any]]:
    """They belong on the page, and not on the terminal."""
    logger, caught = logging.getLogger("hpcmf"), list[Any]()
    level = logger.level
    logger.addFilter(keep := lambda record: bool(caught.append(record)))  # type: ignore[func-returns-value]
    logger.setLevel(logging.WARNING)
    try:
        yield caught
    finally:
        logger.removeFilter(keep)
        logger.setLevel(level)


def distribution_parts(
    found: Mapping[int, Distribution], result: Result, asked: Sequence[float]
) -> list[Part]:
    """`found` is by the number of the plot."""
    parts: list[Part] = []
    for number, each in found.items():
        parts += [
            _histogram(each, result.mean[each.output], number),
            _function(each, asked, number),
            _table(each),
        ]
    if any(each.doubted for each in found.values()):
        parts.append(
            "* Few high-fidelity runs lie near this percentile. Its interval is unknown, or assumes that the "
            "cheap models follow as closely there as elsewhere."
        )
    return parts


def _histogram(found: Distribution, mean: float, number: int) -> Plot:
    name, grid, heights = label(found.output), found.grid, found.heights
    figure, axes = new_plot(
        f"Histogram of {name}", name, "probability" if found.discrete else "density", height=2.8
    )
    caption = (
        "The steps of the distribution function, so the cheap models help here too. The line is the mean."
    )
    if found.discrete:
        axes.bar(grid, np.diff(heights, prepend=0), 0.7 * np.diff(grid).min(), color=BLUE, alpha=0.75)
    else:
        stderr = np.nan_to_num(found.band[1] - found.band[0], nan=1).max() / 4
        step = 1 if STEPS * ERRORS_PER_BIN * stderr <= 1 else 2
        edges = grid[::step]
        axes.stairs(np.diff(heights[::step]) / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.75)
        if (outside := heights[0] + 1 - heights[-1]) >= 0.001:
            caption += f" About {outside:.1%} lies outside the figure."
    axes.axvline(mean, color=INK, ls="--", lw=1)
    axes.locator_params(nbins=5)
    return Plot(f"histogram-{number}", figure, caption)


def _function(found: Distribution, asked: Sequence[float], number: int) -> Plot:
    name, grid = label(found.output), found.grid
    figure, axes = new_plot(f"Distribution function of {name}", name, "probability of no more", height=2.8)
    axes.fill_between(
        grid,
        found.band[0],
        found.band[1],
        step="post" if found.discrete else None,
        color=BLUE,
        alpha=0.25,
        lw=0,
    )
    axes.plot(grid, found.heights, color=BLUE, drawstyle="steps-post" if found.discrete else "default")
    for probability in sorted({*MARKED, *asked}):
        value, upper = found.percentiles[probability].value, probability > 0.5
        axes.plot(value, probability, "o", color=INK)
        offset: dict[str, Any] = {"xytext": (4, -12) if upper else (-4, 4), "textcoords": "offset points"}
        side = "left" if upper else "right"
        axes.annotate(_percent(probability), (value, probability), ha=side, fontsize=8, **offset)
    axes.set_ylim(-0.02, 1.02)
    axes.locator_params(axis="x", nbins=5)
    return Plot(f"distribution-{number}", figure, "The band holds each point's own 95% interval.")


def _table(found: Distribution) -> Table:
    rows = [[f"percentile of {found.output}"], ["estimate"], ["95% interval from"], ["to"]]
    for probability, (value, stderr, ends) in found.percentiles.items():
        cells = [_percent(probability) + "*" * (probability in found.doubted)]
        cells += [shown(number, stderr) for number in (value, *ends)]
        for row, cell in zip(rows, cells, strict=True):
            row.append(cell)
    return rows


def shown(value: float, stderr: float) -> str:
    if not np.isfinite(value):
        return "unknown"
    return to_precision(value, stderr) if np.isfinite(stderr) else f"{value:.3g}"


def _percent(probability: float) -> str:
    return f"{100 * probability:g}%"
