"""Statistics from a table of pilot outputs."""

import logging
import re
import unicodedata
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from hpcmf.arrays import Bools, Floats
from hpcmf.errors import InputError, check_names
from hpcmf.files.tables import MISSING, Table
from hpcmf.files.titles import is_summary
from hpcmf.limits import MAX_FILE_BYTES, MAX_MODELS, MAX_OUTPUTS
from hpcmf.statistics.missing import estimate_with_gaps, widest_groups

log = logging.getLogger(__name__)

LEAST_SAMPLES = 3


def pilot_statistics(table: Table) -> dict[str, Any]:
    table = _without_summaries(table)
    return statistics_from(long_pilot(table) if "model" in table else wide_pilot(table), table.source)


def statistics_from(pilot: "Pilot", source: str) -> dict[str, Any]:
    """Each output's covariance comes from all its values, whichever models ran on each sample."""
    models, outputs, values, costs = pilot
    if dearer := [model for model, cost in costs.items() if cost > costs.get(models[0], np.inf)]:
        log.warning(
            f"{source}: {models[0]!r} comes first, so it is taken as the high-fidelity model, although "
            f"{dearer[0]!r} costs more."
        )
    covariance = np.full((len(outputs), len(models), len(models)), np.nan)
    means = []
    for s, output in enumerate(outputs):
        present = ~np.isnan(values[s])
        _check_counts(present, models, output, source)
        gives = present.any(axis=0)
        mean, covariance[s][np.ix_(gives, gives)] = estimate_with_gaps(
            values[s][present.any(axis=1)][:, gives]
        )
        means.append(mean[0])
    return {"models": models, "outputs": outputs, "costs": costs, "covariance": covariance, "means": means}


def _check_counts(present: Bools, models: list[str], output: str, source: str) -> None:
    """How well models predict each other shows only on the samples that have them all."""
    groups = widest_groups(present) if present[:, 0].any() else np.eye(1, len(models), dtype=bool)
    for group in groups:
        count = int(present[:, group].all(axis=1).sum())
        if count < LEAST_SAMPLES:
            names = ", ".join(repr(models[i]) for i in np.flatnonzero(group))
            raise InputError(
                f"{source} has {count} samples that give {output!r} for {names} together. "
                f"Give at least {LEAST_SAMPLES}, and better 30."
            )
        if count <= group.sum() + 1:
            log.warning(
                f"{source}: {count} samples are too few for the covariance of {group.sum()} "
                f"models; the predicted error of {output!r} will be too small."
            )


def _without_summaries(table: Table) -> Table:
    names = table.column("model") if "model" in table else [""] * len(table.rows)
    kept, rows_of = [], Counter(names)
    for k, (row, name) in enumerate(zip(table.rows, names, strict=True)):
        labels = [cell for cell in row if is_summary(cell)]
        if labels and not (labels == [name] and rows_of[name] > 1):
            log.warning(f"{table.source}, line {table.lines[k]}: ignoring the row {labels[0]!r}.")
        else:
            kept.append(k)
    return table.only(kept)


LABELS = ("", "sample", "index", "id", "run", "#")


class Pilot(NamedTuple):
    """`values` is indexed `[output, sample, model]`, with NaN where there is none."""

    models: list[str]
    outputs: list[str]
    values: Floats
    costs: dict[str, float]


def wide_pilot(table: Table) -> Pilot:
    titles = _number_columns(table, LABELS)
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
        distinct_names("model", [name[0] for name in names]),
        distinct_names("output", [name[1] for name in names]),
    )
    if len(set(names)) < len(names):
        raise InputError(
            f"{table.source} has two columns for the same model and output among {', '.join(titles):.200}. "
            "Keep one, and only one header row."
        )

    is_cost = np.array(
        [bool({"cost", "costs"} & set(map(str.casefold, row))) for row in table.rows], dtype=bool
    )
    values, costs = (
        empty_values(table.source, len(outputs), int((~is_cost).sum()), len(models)),
        dict[str, float](),
    )
    for title, (model, output) in zip(titles, names, strict=True):
        column = table.numbers(title, allow_missing=True)
        values[outputs.index(output), :, models.index(model)] = column[~is_cost]
        for cost in column[is_cost & ~np.isnan(column)].tolist():
            if costs.setdefault(model, cost) != cost:
                raise InputError(f"{table.source} gives {model!r} two different costs. Keep one.")
    return Pilot(models, outputs, values, costs)


def long_pilot(table: Table) -> Pilot:
    if "sample" not in table:
        raise _unrecognised(table)
    outputs = distinct_names("output", _number_columns(table, ("", "sample", "model", "cost")))
    names = [unicodedata.normalize("NFC", name) for name in table.column("model")]
    labels = table.column("sample")
    for name, count in Counter(names).items():
        if not name or count == 1:
            fault = f"the model {name!r} has no other row" if name else "the model's name is missing"
            raise InputError(
                f"{table.source}, line {table.lines[names.index(name)]}: {fault}. Correct or remove the row."
            )
    models = distinct_names("model", names)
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
    values = empty_values(table.source, len(outputs), len(samples), len(models))
    for s, output in enumerate(outputs):
        values[s, rows, columns] = table.numbers(output, allow_missing=True)
    spent = table.numbers("cost", allow_missing=True) if "cost" in table else np.full(len(rows), np.nan)
    timed = {model: spent[(columns == i) & ~np.isnan(spent)] for i, model in enumerate(models)}
    costs = {model: float(times.mean()) for model, times in timed.items() if len(times)}
    return Pilot(models, outputs, values, costs)


def _number_columns(table: Table, others: tuple[str, ...]) -> list[str]:
    """Without columns of remarks. Blanks, infinities and spreadsheet errors are not remarks."""
    titles = []
    for k, title in enumerate(table.header):
        if title.casefold() in others:
            continue
        cells = {row[k].casefold() for row in table.rows} - MISSING
        if cells and not any(re.search(r"\d|^#|^-?inf", cell) for cell in cells):
            log.warning(f"{table.source}: ignoring the column {title!r}, which holds no numbers.")
        else:
            titles.append(title)
    return titles


def distinct_names(kind: str, names: list[str]) -> list[str]:
    return list(check_names(kind, dict.fromkeys(names), MAX_MODELS if kind == "model" else MAX_OUTPUTS))


def empty_values(source: str, *shape: int) -> Floats:
    if np.prod(shape, dtype=float) > MAX_FILE_BYTES:
        raise InputError(f"{source} has too many samples, models and outputs. Give fewer samples.")
    return np.full(shape, np.nan)


def _unrecognised(table: Table) -> InputError:
    return InputError(
        f"{table.source} has the columns {', '.join(table.header):.200}. Statistics need model, cost and "
        "correlation. Pilot outputs need a column per model, or sample, model and a column per output."
    )
