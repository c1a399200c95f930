"""Model statistics from JSON, a table of correlations or of pilot outputs, an export, or BLUEST's `.npz`."""

import logging
import os
import zipfile
import zlib
from collections.abc import Mapping, Sequence, Sized
from pathlib import Path
from typing import Any

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.config.exported import csv_export_statistics, hdf5_export_statistics, is_export
from hpcmf.config.pilot_table import pilot_statistics
from hpcmf.errors import InputError, check_names, unknown_name
from hpcmf.files.documents import read_json
from hpcmf.files.tables import Table, read_table
from hpcmf.files.text import read_text
from hpcmf.limits import MAX_FILE_BYTES, MAX_MODELS, MAX_OUTPUTS

Statistics = str | os.PathLike[str] | Mapping[str, Any] | Ensemble


def read_ensemble(path: str | os.PathLike[str], costs: Mapping[str, float] | None = None) -> Ensemble:
    """The statistics in a file of any supported form. `costs` supplies or replaces some models' costs."""
    suffix = Path(path).suffix.lower()
    if suffix == ".npz":
        statistics = read_bluest(path)
    elif suffix in (".h5", ".hdf5"):
        statistics = hdf5_export_statistics(path)
    elif suffix == ".json" or read_text(path).lstrip().startswith("{"):
        statistics = read_json(path)
    elif is_export(table := read_table(path)):
        statistics = csv_export_statistics(table)
    else:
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
    check_names("output", outputs, MAX_OUTPUTS)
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


def read_bluest(path: str | os.PathLike[str]) -> dict[str, Any]:
    """It holds `costs` and a graph `C0`, `C1`, … per output, where 0 means uncoupled and ∞ uncorrelated."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"{path} unpacks to over {MAX_FILE_BYTES >> 20} MiB, which is the limit.")
        with np.load(path, allow_pickle=False) as arrays:
            count = next(s for s in range(len(arrays) + 1) if f"C{s}" not in arrays)
            if not count or "costs" not in arrays:
                raise InputError(f"{path} lacks `costs` or `C0`. Write it with BLUEST's save_graph_data.")
            costs = arrays["costs"].astype(float)
            graphs = np.array([arrays[f"C{s}"] for s in range(count)], dtype=float)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, TypeError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path} is not an intact .npz of plain numbers (pickled objects are never loaded). "
            "Write it again with BLUEST's save_graph_data."
        ) from None
    return {
        "costs": costs,
        "covariance": np.where(graphs == 0, np.nan, np.where(np.isinf(graphs), 0, graphs)),
    }


def load_ensemble(statistics: Statistics, costs: Mapping[str, float] | None = None) -> Ensemble:
    if not isinstance(statistics, str | os.PathLike):
        return ensemble_from(vars(statistics) if isinstance(statistics, Ensemble) else statistics, costs)
    if not os.path.isdir(statistics):
        return read_ensemble(statistics, costs)
    from hpcmf.store.reading import stored_statistics  # loads HDF5

    return ensemble_from(stored_statistics(statistics), costs)


def known_ensemble(source: Path | dict[str, Any], names: Sequence[str]) -> Ensemble:
    """Costs always come from the models, so the statistics need none."""
    if isinstance(source, Path) and not source.is_dir():
        try:
            return read_ensemble(source, dict.fromkeys(names, 1.0))
        except InputError:  # the file may name only some of the models, or none
            return read_ensemble(source)
    from hpcmf.store.reading import stored_statistics  # loads HDF5

    statistics = dict(stored_statistics(source) if isinstance(source, Path) else source)
    models = statistics.setdefault("models", names)
    return ensemble_from(statistics | {"costs": [1.0] * len(models) if isinstance(models, Sized) else None})
