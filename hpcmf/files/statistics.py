"""Model statistics from JSON, a table of correlations, a table of pilot outputs, or BLUEST's `.npz`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.errors import InputError, unknown_name
from hpcmf.files.documents import read_json
from hpcmf.files.statistics_bluest import read_bluest
from hpcmf.files.statistics_correlations import correlation_statistics, is_correlation_table
from hpcmf.files.statistics_pilot import pilot_statistics
from hpcmf.files.tables import read_table
from hpcmf.files.text import read_text


def read_ensemble(path: str | os.PathLike[str], costs: Mapping[str, float] | None = None) -> Ensemble:
    """The statistics in a file of any supported form. `costs` supplies or replaces some models' costs."""
    suffix = Path(path).suffix.lower()
    if suffix == ".npz":
        statistics = read_bluest(path)
    elif suffix == ".json" or read_text(path).lstrip().startswith("{"):
        statistics = read_json(path)
    else:
        table = read_table(path)
        statistics = correlation_statistics(table) if is_correlation_table(table) else pilot_statistics(table)
    try:
        return ensemble_from(statistics, costs)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def ensemble_from(statistics: Any, costs: Mapping[str, float] | None = None) -> Ensemble:
    """From the JSON form. Names are optional, and one output's covariance may be a plain matrix."""
    if not isinstance(statistics, Mapping) or statistics.get("covariance") is None:
        raise InputError('The statistics need the keys "costs" and "covariance".')
    try:
        covariance = np.array(statistics["covariance"], dtype=float, ndmin=3)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            "`covariance` must be a square matrix of numbers per output, with null where one is unknown."
        ) from None
    models = _names(statistics, "models", [f"f{i + 1}" for i in range(covariance.shape[-1])])
    numbered = [f"output{s + 1}" for s in range(len(covariance))]
    outputs = _names(statistics, "outputs", numbered if len(numbered) > 1 else ["output"])
    listed = _in_order("model", statistics.get("costs"), models)
    if costs:
        given = _in_order("model", costs, models)
        listed = [old if new is None else new for old, new in zip(listed, given, strict=True)]
    if missing := [model for model, cost in zip(models, listed, strict=True) if cost is None]:
        raise InputError(
            f"Model {missing[0]!r} has no cost. Put the costs in the file, or give them like "
            f"--cost {missing[0]}=2.5 (in Python, costs={{{missing[0]!r}: 2.5}})."
        )
    means = statistics.get("means")
    means = None if means is None else _in_order("output", means, outputs)
    return Ensemble(models, outputs, listed, covariance, means)  # type: ignore[arg-type]


def _names(statistics: Mapping[str, Any], key: str, default: list[str]) -> tuple[str, ...]:
    names = statistics.get(key)
    if names is None:
        return tuple(default)
    if not isinstance(names, str | list | tuple | np.ndarray):
        raise InputError(f"`{key}` must be a list of names, such as {default[:2]}.")
    return (names,) if isinstance(names, str) else tuple(np.asarray(names, dtype=object).tolist())


def _in_order(kind: str, values: Any, names: tuple[str, ...]) -> list[Any]:
    """One value or None per name, from a list or a mapping."""
    if values is None:
        return [None] * len(names)
    if isinstance(values, Mapping):
        for name in values:
            if name not in names:
                raise unknown_name(kind, name, map(str, names))
        return [values.get(str(name)) for name in names]
    listed = list(values) if isinstance(values, list | tuple) else np.atleast_1d(values).tolist()
    if len(listed) != len(names):
        key = "costs" if kind == "model" else "means"
        raise InputError(f"`{key}` has {len(listed)} entries for {len(names)} {kind}s. Give one per {kind}.")
    return listed
