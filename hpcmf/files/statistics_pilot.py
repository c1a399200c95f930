"""Statistics from a table of pilot outputs."""

import logging
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from hpcmf.errors import InputError
from hpcmf.files.statistics_pilot_tables import long_pilot, wide_pilot
from hpcmf.files.tables import Table

log = logging.getLogger(__name__)

LEAST_SAMPLES = 3
_SUMMARIES = frozenset(
    {"total", "totals", "grand total", "sum", "mean", "average", "avg", "median", "min", "max", "count"}
    | {"sd", "std", "stdev", "standard deviation", "var", "variance"}
)


def pilot_statistics(table: Table) -> dict[str, Any]:
    """Each output's covariance comes from the samples on which every model that gives it has a value."""
    table = _without_summaries(table)
    models, outputs, values, costs = long_pilot(table) if "model" in table else wide_pilot(table)
    if dearer := [model for model, cost in costs.items() if cost > costs.get(models[0], np.inf)]:
        log.warning(
            f"{table.source}: {models[0]!r} comes first, so it is taken as the high-fidelity model, although "
            f"{dearer[0]!r} costs more."
        )
    covariance = np.full((len(outputs), len(models), len(models)), np.nan)
    means = []
    for s, output in enumerate(outputs):
        gives = ~np.isnan(values[s]).all(axis=0)
        gives[0] = True
        complete = values[s][:, gives]
        complete = complete[~np.isnan(complete).any(axis=1)]
        if len(complete) < LEAST_SAMPLES:
            raise InputError(
                f"{table.source} has {len(complete)} samples on which {models[0]!r} and the other models "
                f"all give {output!r}. Give at least {LEAST_SAMPLES}, and better 30."
            )
        if dropped := len(values[s]) - len(complete):
            log.warning(
                f"{table.source}: {dropped} samples lack {output!r} for some model and were left out."
            )
        if len(complete) <= gives.sum() + 1:
            log.warning(
                f"{table.source}: {len(complete)} samples are too few for the covariance of {gives.sum()} "
                f"models; the predicted error of {output!r} will be too small."
            )
        # Shifting by a sample first makes a constant's variance exactly zero.
        covariance[s][np.ix_(gives, gives)] = np.cov(complete - complete[0], rowvar=False)
        means.append(complete[:, 0].mean())
    return {"models": models, "outputs": outputs, "costs": costs, "covariance": covariance, "means": means}


def _without_summaries(table: Table) -> Table:
    """A spreadsheet's row of totals or means would pass for one more sample."""
    names = table.column("model") if "model" in table else [""] * len(table.rows)
    kept, rows_of = [], Counter(names)
    for k, (row, name) in enumerate(zip(table.rows, names, strict=True)):
        labels = [cell for cell in row if cell.casefold().rstrip(":") in _SUMMARIES]
        if labels and not (labels == [name] and rows_of[name] > 1):
            log.warning(f"{table.source}, line {table.lines[k]}: ignoring the row {labels[0]!r}.")
        else:
            kept.append(k)
    return replace(table, rows=[table.rows[k] for k in kept], lines=[table.lines[k] for k in kept])
