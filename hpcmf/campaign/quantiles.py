"""An output's distribution function and quantiles, by the campaign's own estimator on its stored samples."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from hpcmf.arrays import Floats
from hpcmf.campaign.ledger import is_sampled
from hpcmf.campaign.recount import estimator_of, recount
from hpcmf.campaign.runs import whole_samples
from hpcmf.campaign.state import CampaignState, stored_factors
from hpcmf.errors import InputError
from hpcmf.models.outputs import Layout
from hpcmf.statistics.error_bars import Estimate, student_factor
from hpcmf.statistics.quantities import quantities_of
from hpcmf.store.archive import Archive
from hpcmf.store.memory import KeptSamples
from hpcmf.store.reading import Stored

# Points in each grid, cells across the interval, and enough zooms to reach round-off at a jump.
GRID, RESOLUTION, MOST_ZOOMS = 9, 6, 16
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
        (estimate,) = _below(source, status, archive, output, [float(value)])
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
        seen = _reference_values(source, archive, output)
        # The grid reaches beyond the reference model's values, since its surrogates may have seen further.
        beyond = float(np.ptp(seen)) or max(abs(float(seen[0])), 1.0)
        fresh = {seen.min() - beyond, *np.quantile(seen, np.linspace(0, 1, GRID)), seen.max() + beyond}
        known: dict[float, Estimate] = {}
        for _ in range(MOST_ZOOMS):
            points = [float(point) for point in fresh]
            known |= zip(points, _below(source, status, archive, output, points), strict=True)
            grid = sorted(known)
            heights = isotonic_regression([known[point].value for point in grid]).x
            nearest = known[grid[int(np.abs(heights - probability).argmin())]]
            factor = float(student_factor(level, nearest.dof))
            wanted = probability + np.nan_to_num(factor * nearest.stderr, nan=1) * np.array([-1, 0, 1])
            above = np.searchsorted(heights, wanted).clip(1, len(grid) - 1)
            # Each of the three points is placed to a small share of the interval, or else at a jump.
            width = (grid[above[2]] - grid[above[0] - 1]) / RESOLUTION
            gaps = {
                (grid[i - 1], grid[i])
                for i in above
                if grid[i] - grid[i - 1] > max(width, 1e-9 * abs(grid[i]))
            }
            if not (fresh := {x for gap in gaps for x in np.linspace(*gap, GRID)[1:-1]} - known.keys()):
                break
    lower, value, upper = (
        _crossing(grid, heights, i, height, seen) for i, height in zip(above, wanted, strict=True)
    )
    if wanted[0] <= 0 or wanted[2] >= 1:
        log.warning("The samples cannot bound the %g quantile of %r. Take more.", probability, output)
        lower, upper = -math.inf if wanted[0] <= 0 else lower, math.inf if wanted[2] >= 1 else upper
    return Point(value, (upper - lower) / (2 * factor), (lower, upper))


def _crossing(grid: Sequence[float], heights: Floats, above: int, height: float, seen: Floats) -> float:
    """Where the distribution function reaches a height. A jump is at a value that the output really takes."""
    low, high = grid[above - 1], grid[above]
    values, counts = np.unique(seen[(low < seen) & (seen <= high)], return_counts=True)
    if len(values) == 1 and counts[0] > 1:
        return float(values[0])
    return float(np.interp(height, heights[above - 1 : above + 1], [low, high]))


def _source(samples: Path | KeptSamples | None) -> Stored | KeptSamples:
    assert samples is not None
    return Stored(samples) if isinstance(samples, Path) else samples


def _below(
    source: Stored | KeptSamples,
    status: Mapping[str, Any],
    archive: Archive,
    output: str,
    values: Sequence[float],
) -> list[Estimate]:
    names = [f"P({output} <= {value!r})" for value in values]
    analysis = recount(source, status, archive, names)
    assert analysis is not None
    return [analysis.estimates()[name] for name in names]


def _reference_values(source: Stored | KeptSamples, archive: Archive, output: str) -> Floats:
    """Those on the first samples of each stream."""
    layout = Layout.from_dict(source.record["layout"])
    reference = estimator_of(CampaignState.from_json(source.state)).active[0]
    quantities_of(layout, [f"sd({output})"])
    column, values = layout.columns[reference][output].start, np.empty(0)
    archive = whole_samples(archive, stored_factors(source.state))
    for stream in filter(is_sampled, archive.streams()):
        if count := min(archive.complete(stream, [reference]), 2**20 // layout.widths[reference]):
            values = np.append(values, archive.read(stream, reference, 0, count)[:, column])
    if np.isnan(values).all():
        raise InputError("No high-fidelity sample is stored yet, so there is nothing to estimate from.")
    return values[~np.isnan(values)]
