"""Which one or two inputs a design's figures show, and where the others are held."""

from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.sequential.result import DesignResult

MOST_POINTS, SLICES = 4096, 8


class View(NamedTuple):
    """`ranges` go with `columns`. `held` is a whole row of inputs; `hidden` are those not shown."""

    columns: list[int]
    ranges: list[tuple[float, float]]
    held: Floats
    hidden: list[int]

    def grid(self, size: int) -> tuple[list[Floats], Floats]:
        """The coordinates along each axis, and the rows of inputs with the first axis running fastest."""
        lines: list[Floats] = [np.linspace(low, high, size) for low, high in self.ranges]
        points = np.tile(self.held, (size ** len(lines), 1))
        points[:, self.columns] = np.column_stack([each.ravel() for each in np.meshgrid(*lines)])
        return lines, points


def view_of(result: DesignResult) -> View:
    frame, measure = result.frame, result.measure
    varying = [column for column in frame.columns if np.ptp(measure.points[:, column]) > 0] or frame.columns
    held, columns = measure.weights @ measure.points, varying[:2]
    if len(varying) > 2 and result.history:
        count = min(len(measure.points), MOST_POINTS)
        chosen = np.random.default_rng(0).permutation(len(measure.points))[:count]
        points, weights = measure.points[chosen], measure.weights[chosen]
        values = result.predict(points)[0] if result.threshold is None else result.exceedance(points)
        effects = {column: _main_effect(points[:, column], weights, values) for column in varying}
        columns = sorted(sorted(varying, key=effects.__getitem__)[-2:])
        # A slice through the centre would miss a small region of exceedance in a corner.
        if result.threshold is not None and weights @ values > 0:
            held = np.average(points, axis=0, weights=weights * values)
    ranges = []
    for column in columns:
        values = np.r_[measure.points[:, column], [run.inputs[column] for run in result.runs]]
        margin = 0 if np.ptp(values) else frame.spans[column] / 2
        ranges.append((values.min() - margin, values.max() + margin))
    return View(columns, ranges, held, [column for column in frame.columns if column not in columns])


def _main_effect(inputs: Floats, weights: Floats, values: Floats) -> float:
    """The variance of the values' conditional mean, up to a constant that all inputs share."""
    slices = np.searchsorted(np.quantile(inputs, np.arange(1, SLICES) / SLICES), inputs)
    mass, total = np.bincount(slices, weights), np.bincount(slices, weights * values)
    return float((total[mass > 0] ** 2 / mass[mass > 0]).sum())
