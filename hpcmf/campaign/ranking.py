"""The Sobol' indices in a result's JSON, ranked, and as tables."""

import math
import statistics
from collections.abc import Mapping
from typing import Any, NamedTuple

from hpcmf.statistics.sobol import KINDS, index_name


class Ranked(NamedTuple):
    """A factor, with the keys of its two indices."""

    factor: str
    first: str
    total: str


def rankings(result: Mapping[str, Any]) -> dict[str, list[Ranked]]:
    """For each output that has indices, its factors by falling total index."""
    factors = list(result.get("sobol", {}).get("factors", ()))
    found = {}
    for output in result["mean"] if factors else ():
        if index_name("total", output, factors[0]) not in result["mean"]:
            continue
        rows = [Ranked(factor, *(index_name(kind, output, factor) for kind in KINDS)) for factor in factors]
        if all(row.first in result["mean"] and row.total in result["mean"] for row in rows):
            found[output] = sorted(rows, key=lambda row: -(result["mean"][row.total] or 0))
    return found


def index_keys(result: Mapping[str, Any]) -> set[str]:
    return {key for rows in rankings(result).values() for row in rows for key in (row.first, row.total)}


def ranked_table(result: Mapping[str, Any], output: str, rows: list[Ranked]) -> list[list[str]]:
    """With a plan, the errors that it predicts take the place of the saving."""
    predicted, table = result.get("plan", {}).get("stderr"), []
    decimals = decimals_for(result, rows)
    for row in rows:
        cells = [row.factor]
        for key in (row.total, row.first):
            ends = result["interval"][key]
            interval = "unknown" if None in ends else " to ".join(f"{end:z.{decimals}f}" for end in ends)
            cells += [f"{result['mean'][key]:z.{decimals}f}", interval]
        if predicted is None:
            cells.append(as_saving(result["saving"].get(row.total)))
        else:
            errors = [predicted[key] for key in (row.total, row.first) if key in predicted]
            cells.append(f"{max(errors):.2g}" if errors else "")
        table.append(cells)
    last = "saving over MC" if predicted is None else "predicted stderr"
    return [
        [f"Sobol' indices of {output}", "total", "95% interval", "first-order", "95% interval", last],
        *table,
    ]


def decimals_for(result: Mapping[str, Any], rows: list[Ranked]) -> int:
    """Enough for the first digit of most standard errors, from three to six."""
    errors = [error for row in rows for key in (row.first, row.total) if (error := result["stderr"][key])]
    return min(max(-math.floor(math.log10(statistics.median(errors))), 3), 6) if errors else 3


def as_saving(saving: float | None) -> str:
    return "" if saving is None else f"{saving:,.0f}×" if saving >= 99.5 else f"{saving:.2g}×"
