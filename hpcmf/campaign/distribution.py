"""An output's distribution function and quantiles, by the campaign's own estimator on its stored samples."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from hpcmf.campaign.recount import recount
from hpcmf.errors import InputError
from hpcmf.models.addresses import group_of
from hpcmf.models.layout import Layout
from hpcmf.statistics.estimates import Estimate
from hpcmf.statistics.intervals import student_factor
from hpcmf.statistics.quantities import quantities_of
from hpcmf.store.archive import Archive
from hpcmf.store.memory import KeptSamples
from hpcmf.store.reading import Stored

GRID, ZOOMS = 13, 6
log = logging.getLogger("hpcmf")


class Point(NamedTuple):
    value: float
    stderr: float
    interval: tuple[float, float]


def cdf(
    samples: Path | KeptSamples | None, status: Mapping[str, Any], output: str, value: float, level: float
) -> Point:
    source = _source(samples)
    with source.archive() as archive:
        (estimate,) = _below(source.record, status, archive, output, [float(value)])
    probability = min(max(float(estimate.value), 0.0), 1.0)
    reach = float(student_factor(level, estimate.dof)) * estimate.stderr
    return Point(probability, estimate.stderr, (max(probability - reach, 0.0), min(probability + reach, 1.0)))


def quantile(
    samples: Path | KeptSamples | None,
    status: Mapping[str, Any],
    output: str,
    probability: float,
    level: float,
) -> Point:
    """The interval is that of the distribution function, read sideways (Woodruff 1952)."""
    if not 0 < probability < 1:
        raise InputError(f"The probability is {probability!r}. Give one between 0 and 1, such as 0.99.")
    source = _source(samples)
    with source.archive() as archive:
        low, high = _extent(source.record, archive, output)
        for _ in range(ZOOMS if high > low else 0):
            grid = np.unique(np.linspace(low, high, GRID))
            estimates = _below(source.record, status, archive, output, grid.tolist())
            heights = isotonic_regression([estimate.value for estimate in estimates]).x
            nearest = estimates[int(np.abs(heights - probability).argmin())]
            factor = float(student_factor(level, nearest.dof))
            heights_wanted = probability + factor * nearest.stderr * np.array([-1, 0, 1])
            ends = np.interp(heights_wanted, heights + 1e-12 * np.arange(len(grid)), grid)
            step = grid[1] - grid[0]
            if ends[2] - ends[0] > 3 * step:
                break
            low, high = ends[0] - 1.5 * step, ends[2] + 1.5 * step
    if low == high:
        return Point(low, 0.0, (low, low))
    lower, value, upper = ends.tolist()
    if not 0 < heights_wanted[0] < heights_wanted[2] < 1:
        log.warning(
            "The %g quantile of %r lies beyond what the samples can bound. Take more.", probability, output
        )
        lower, upper = (-math.inf, upper) if probability < 0.5 else (lower, math.inf)
    return Point(value, (upper - lower) / (2 * factor), (lower, upper))


def _source(samples: Path | KeptSamples | None) -> Stored | KeptSamples:
    assert samples is not None
    return Stored(samples) if isinstance(samples, Path) else samples


def _below(
    record: Mapping[str, Any],
    status: Mapping[str, Any],
    archive: Archive,
    output: str,
    values: Sequence[float],
) -> list[Estimate]:
    names = [f"P({output} <= {value!r})" for value in values]
    analysis = recount(record, status, archive, names)
    assert analysis is not None
    return [analysis.estimates()[0][name] for name in names]


def _extent(record: Mapping[str, Any], archive: Archive, output: str) -> tuple[float, float]:
    """Beyond the reference model's own values, since its surrogates may have seen further into the tails."""
    layout, reference = (
        Layout.from_dict(record["layout"]),
        record.get("estimator", {"active": [0]})["active"][0],
    )
    quantities_of(layout, [f"sd({output})"])
    column = layout.columns[reference][output].start
    streams = [stream for stream in archive.streams() if reference in group_of(stream)]
    values = [batch.values[:, column] for stream in streams for batch in archive.batches(stream, reference)]
    if not values:
        raise InputError("No high-fidelity sample is stored yet, so there is nothing to estimate from.")
    low, high = min(map(np.nanmin, values)), max(map(np.nanmax, values))
    return float(low - (high - low)), float(high + (high - low))
