"""A table with a row per model, as the MFMC papers print them: `model,cost,correlation[,variance][,mean]`."""

import logging
from typing import Any

import numpy as np

from hpcmf.errors import InputError
from hpcmf.files.tables import Table
from hpcmf.limits import MAX_MODELS

log = logging.getLogger(__name__)

_TITLES = {
    "model": ("model", "models", "name"),
    "cost": ("cost", "costs"),
    "correlation": ("correlation", "correlations", "corr", "rho"),
    "variance": ("variance", "variances", "var"),
    "deviation": ("sd", "std", "standard deviation"),
    "mean": ("mean", "means"),
}


def is_correlation_table(table: Table) -> bool:
    return _title(table, "correlation") in table


def correlation_statistics(table: Table) -> dict[str, Any]:
    """Correlations are with the first model; those among surrogates stay unknown. Variances default to 1."""
    if len(table.rows) > MAX_MODELS:
        raise InputError(f"{table.source} lists {len(table.rows)} models; the limit is {MAX_MODELS}.")
    titles = {key: _title(table, key) for key in _TITLES}
    correlations = table.numbers(titles["correlation"])
    spread = next((key for key in ("variance", "deviation") if titles[key] in table), None)
    spreads = table.numbers(titles[spread]) if spread else np.ones(len(correlations))
    for wrong, fault in (
        (abs(correlations) > 1 + 1e-12, "The correlation is beyond ±1. Give it as a fraction, such as 0.98."),
        (correlations[:1] < 1 - 1e-12, "The first row must be the high-fidelity model, of correlation 1."),
        (spreads < 0, f"The {spread} is negative. Correct it."),
    ):
        if wrong.any():
            raise InputError(f"{table.source}, line {table.lines[wrong.argmax()]}: {fault}")
    if unused := [title for title in table.header if title.casefold() not in titles.values()]:
        log.warning(
            f"{table.source}: ignoring the columns {unused}; known ones are {', '.join(titles.values())}."
        )

    variances = spreads**2 if spread == "deviation" else spreads
    covariance = np.full((len(variances), len(variances)), np.nan)
    covariance[0] = covariance[:, 0] = (
        np.clip(correlations, -1, 1) * np.sqrt(variances[0]) * np.sqrt(variances)
    )
    np.fill_diagonal(covariance, variances)
    return {
        "models": table.column(titles["model"]) if titles["model"] in table else None,
        "costs": table.numbers(titles["cost"]) if titles["cost"] in table else None,
        "covariance": covariance,
        "means": table.numbers(titles["mean"], allow_missing=True)[:1] if titles["mean"] in table else None,
    }


def _title(table: Table, key: str) -> str:
    return next((title for title in _TITLES[key] if title in table), _TITLES[key][0])
