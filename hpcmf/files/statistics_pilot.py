"""Statistics from a table of pilot outputs.

Wide: a row per sample, and a column per model (`fine`) or per model and output (`fine:lift`).
Long: a row per evaluation, with the columns `sample`, `model`, perhaps `cost`, and one per output.
"""

import logging
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import InputError
from hpcmf.files.tables import Table
from hpcmf.limits import MAX_FILE_BYTES, MAX_MODELS, MAX_OUTPUTS
from hpcmf.models.names import check_names

log = logging.getLogger(__name__)

LEAST_SAMPLES = 3
_LABELS = ("", "sample", "index", "id", "run", "#")


def pilot_statistics(table: Table) -> dict[str, Any]:
    """Each output's covariance comes from the samples on which every model that gives it has a value."""
    models, outputs, values, costs = _long(table) if "model" in table else _wide(table)
    covariance = np.full((len(outputs), len(models), len(models)), np.nan)
    means = []
    for s, output in enumerate(outputs):
        gives = ~np.isnan(values[s]).all(axis=0)
        gives[0] = True
        complete = values[s][:, gives]
        complete = complete[~np.isnan(complete).any(axis=1)]
        if len(complete) < LEAST_SAMPLES:
            raise InputError(
                f"{table.source} has {len(complete)} samples on which {models[0]!r} and the other models all give "
                f"{output!r}. Give at least {LEAST_SAMPLES}, and better 30."
            )
        if dropped := len(values[s]) - len(complete):
            log.warning(
                f"{table.source}: {dropped} samples lack {output!r} for some model and were left out."
            )
        if len(complete) <= gives.sum() + 1:
            log.warning(
                f"{table.source}: {len(complete)} samples are too few for the covariance of {gives.sum()} models; "
                f"the predicted error of {output!r} will be too small."
            )
        # Shifting by a sample first makes a constant's variance exactly zero.
        covariance[s][np.ix_(gives, gives)] = np.cov(complete - complete[0], rowvar=False)
        means.append(complete[:, 0].mean())
    return {"models": models, "outputs": outputs, "costs": costs, "covariance": covariance, "means": means}


def _wide(table: Table) -> tuple[list[str], list[str], Floats, dict[str, float]]:
    titles = [title for title in table.header if title.casefold() not in _LABELS]
    if not titles or any(title.casefold() == "cost" for title in titles):
        raise _unrecognised(table)
    split = [title.rpartition(":") for title in titles]
    if all(colon for _, colon, _ in split):
        names = [(model.strip(), output.strip()) for model, _, output in split]
    elif not any(colon for _, colon, _ in split):
        names = [(title, "output") for title in titles]
    else:
        raise InputError(f"{table.source}: title every column like model:output, or for one output none.")
    models, outputs = (
        _distinct("model", [name[0] for name in names]),
        _distinct("output", [name[1] for name in names]),
    )
    if len(set(names)) < len(names):
        raise InputError(f"{table.source} has two columns for the same model and output. Keep one.")

    is_cost = np.array(
        [table.header[0] not in titles and row[0].casefold() in ("cost", "costs") for row in table.rows]
    )
    values, costs = _empty(table, len(outputs), int((~is_cost).sum()), len(models)), dict[str, float]()
    for title, (model, output) in zip(titles, names, strict=True):
        column = table.numbers(title, allow_missing=True)
        values[outputs.index(output), :, models.index(model)] = column[~is_cost]
        for cost in column[is_cost & ~np.isnan(column)].tolist():
            if costs.setdefault(model, cost) != cost:
                raise InputError(f"{table.source} gives {model!r} two different costs. Keep one.")
    return models, outputs, values, costs


def _long(table: Table) -> tuple[list[str], list[str], Floats, dict[str, float]]:
    if "sample" not in table:
        raise _unrecognised(table)
    outputs = _distinct(
        "output", [t for t in table.header if t.casefold() not in ("", "sample", "model", "cost")]
    )
    names, labels = table.column("model"), table.column("sample")
    models = _distinct("model", names)
    samples = {label: n for n, label in enumerate(dict.fromkeys(labels))}
    rows, columns = (
        np.array([samples[label] for label in labels]),
        np.array([models.index(name) for name in names]),
    )
    _, first = np.unique(rows * len(models) + columns, return_index=True)
    if len(first) < len(rows):
        again = np.setdiff1d(np.arange(len(rows)), first)[0]
        raise InputError(
            f"{table.source}, line {table.lines[again]}: sample {labels[again]!r} of {names[again]!r} "
            "is given twice. Keep one."
        )
    values = _empty(table, len(outputs), len(samples), len(models))
    for s, output in enumerate(outputs):
        values[s, rows, columns] = table.numbers(output, allow_missing=True)
    spent = table.numbers("cost", allow_missing=True) if "cost" in table else np.full(len(rows), np.nan)
    timed = {model: spent[(columns == i) & ~np.isnan(spent)] for i, model in enumerate(models)}
    return (
        models,
        outputs,
        values,
        {model: float(costs.mean()) for model, costs in timed.items() if len(costs)},
    )


def _distinct(kind: str, names: list[str]) -> list[str]:
    return list(check_names(kind, dict.fromkeys(names), MAX_MODELS if kind == "model" else MAX_OUTPUTS))


def _empty(table: Table, *shape: int) -> Floats:
    if np.prod(shape, dtype=float) > MAX_FILE_BYTES:
        raise InputError(f"{table.source} has too many samples, models and outputs. Give fewer samples.")
    return np.full(shape, np.nan)


def _unrecognised(table: Table) -> InputError:
    return InputError(
        f"{table.source} has the columns {', '.join(table.header):.200}. Statistics need model, cost and "
        "correlation. Pilot outputs need a column per model, or sample, model and a column per output."
    )
