"""Reading the runs that an `[[existing]]` table names: a table, a Dakota tabular file, or our own export."""

import hashlib
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Bools, Floats, Ints
from hpcmf.config.exported import LABELS, addresses_in, is_export
from hpcmf.config.settings import ExistingTable
from hpcmf.errors import InputError, unknown_name
from hpcmf.files.tables import Table, read_table
from hpcmf.files.text import parse_number
from hpcmf.files.titles import RunTable, columns_in, from_text, is_summary
from hpcmf.models.addresses import Addresses, Purpose, is_sampled, purpose_of
from hpcmf.models.problem import Problem
from hpcmf.models.surrogates.fitting import data_fits


class Runs(NamedTuple):
    """One model's runs in one file.

    Attributes:
        values: a row of NaN for a run that failed.
        lines: where each run stands in the file.
        addresses: in an export, each run's stream and index.
    """

    model: int
    points: Floats
    values: Floats
    random: Bools
    lines: Ints
    addresses: Ints | None


class RunFile(NamedTuple):
    name: str
    runs: list[Runs]
    notes: list[str]

    def digest(self) -> str:
        """Of what was read, so the file may be moved or saved in another form."""
        digest = hashlib.sha256()
        for runs in self.runs:
            for part in (runs.model, runs.points, runs.values, runs.random):
                digest.update(np.nan_to_num(np.asarray(part, float) + 0, nan=-0.0).tobytes())
        return digest.hexdigest()[:16]


def read_existing(given: ExistingTable, problem: Problem) -> RunFile:
    wanted = None if given.model is None else problem.index(given.model)
    found = RunFile(str(given.file), [], [])
    if given.file.suffix.lower() in (".h5", ".hdf5"):
        _read_hdf5(found, problem, wanted)
    else:
        _read_table(found, problem, wanted)
    runs = [_by_origin(each, given.random, found) for each in found.runs]
    found.runs[:] = [each for each in runs if len(each.points)]
    if all(np.isnan(each.values).all() for each in found.runs):
        which = "this problem's models" if wanted is None else repr(given.model)
        raise InputError(
            f"{found.name} holds no result of {which} that can be used. Check `file` and `model`."
        )
    return found


def _read_table(found: RunFile, problem: Problem, wanted: int | None) -> None:
    names, entries = problem.inputs.names, problem.layout.entries()
    table = read_table(found.name, [*names, *entries])
    whole = columns_in(table, LABELS if is_export(table) else [], names, entries)
    whole = whole.only(_without_summaries(whole, found.notes))
    owners = _owners(whole, problem, wanted)
    for name in dict.fromkeys(owners):
        if (model := _usable(name, found, problem, wanted)) is None:
            continue
        runs = whole.only([row for row, owner in enumerate(owners) if owner == name])
        runs.require("output", problem.layout.entries(model))
        columns = [runs.results(entry) for entry in problem.layout.entries(model)]
        values = np.column_stack([numbers for numbers, _ in columns])
        failed = np.any([runs.flagged(), *(marked for _, marked in columns)], axis=0)
        for row in np.flatnonzero(np.isnan(values).any(axis=1) & ~np.isnan(values).all(axis=1) & ~failed):
            raise InputError(
                f"{found.name}, line {runs.table.lines[row]} has only some of the outputs. Give them all, or "
                "write FAIL."
            )
        values[failed] = np.nan
        addresses = addresses_in(runs.table) if is_export(table) else None
        every, lines = np.ones(len(values), bool), np.array(runs.table.lines)
        found.runs.append(Runs(model, _points(runs, problem), values, every, lines, addresses))


def _read_hdf5(found: RunFile, problem: Problem, wanted: int | None) -> None:
    from hpcmf.store.exports import read_hdf5  # loads HDF5

    for each in read_hdf5(found.name):
        if (model := _usable(each.name, found, problem, wanted)) is None:
            continue
        inputs = [re.sub(r" \(position in \[.*\]\)$", "", name) for name in each.inputs]
        theirs, ours = (inputs, each.outputs), (list(problem.inputs.names), list(problem.outputs_of(model)))
        if theirs != ours or each.values.shape[1] != problem.width(model):
            raise InputError(
                f"{found.name} has other inputs or outputs than this problem, or another order: "
                f"{theirs!r:.300}. Export it as CSV, whose columns are matched by name."
            )
        every, rows = np.ones(len(each.values), bool), np.arange(1, len(each.values) + 1)
        found.runs.append(Runs(model, each.points, each.values, every, rows, each.addresses))


def _owners(runs: RunTable, problem: Problem, wanted: int | None) -> list[str]:
    """The model of each row. Dakota's column `interface` tells apart the models of a multifidelity study."""
    names, table = problem.model_names, runs.table
    default = [names[wanted or 0]] * len(table.rows)
    for title in ("model", "interface"):
        owners = [from_text(cell) for cell in runs.labels(title) or ()]
        folded = {name.casefold(): name for name in names}
        owners = [cell if cell in names else folded.get(cell.casefold(), cell) for cell in owners]
        strange = [row for row, owner in enumerate(owners) if owner not in names]
        if len(set(owners)) == 1 and strange and (wanted is not None or title == "interface"):
            return default  # one model, which went by another name
        if strange and not is_export(table):
            error = unknown_name(title, owners[strange[0]], names)
            raise InputError(f"{table.source}, line {table.lines[strange[0]]}: {error}")
        if owners:
            return owners
    return default


def _usable(name: str, found: RunFile, problem: Problem, wanted: int | None) -> int | None:
    model = problem.index(name) if name in problem.model_names else None
    if wanted not in (None, model):
        return None
    if model is None or model in data_fits(problem):
        why = "the problem has no such model" if model is None else "each campaign fits its own surrogates"
        found.notes.append(f"The runs of {name!r} in {found.name} are not used, since {why}.")
        return None
    return model


def _by_origin(runs: Runs, random: bool, found: RunFile) -> Runs:
    """An export says how each of its points was chosen."""
    if not random or runs.addresses is None:
        return runs._replace(random=runs.random & random)
    streams, which = np.unique(runs.addresses[:, 0], return_inverse=True)
    drawn = np.array([is_sampled(stream) for stream in streams.tolist()])[which]
    chosen = np.array([purpose_of(s) in (Purpose.TRAINING, Purpose.DESIGN) for s in streams.tolist()])[which]
    if not (kept := drawn | chosen).all():
        found.notes.append(f"{np.sum(~kept):,} runs in {found.name} are not independent, and are not used.")
    return Runs(runs.model, *(part[kept] for part in (*runs[1:3], drawn, runs.lines, runs.addresses)))


def _without_summaries(runs: RunTable, notes: list[str]) -> list[int]:
    """The rows that are runs."""
    table, kept = runs.table, []
    others = [k for k, title in enumerate(table.header) if title.casefold() not in ("model", "interface")]
    inputs = {k for k in others if table.header[k] in runs.inputs.values()}
    for row, cells in enumerate(table.rows):
        labels = [k for k in others if is_summary(cells[k])]
        # Among the inputs such a word may be a value, unless the row's other inputs are missing.
        if labels and (set(labels) - inputs or not all(cells[k] for k in inputs)):
            notes.append(
                f"{table.source}, line {table.lines[row]}: the row {cells[labels[0]]!r} is not used."
            )
        else:
            kept.append(row)
    return kept


def _points(runs: RunTable, problem: Problem) -> Floats:
    """A constant input may have no column."""
    inputs, table = problem.inputs, runs.table
    runs.require("input", [inputs.names[column] for column in inputs.varying])
    points = np.repeat(inputs.draw(Addresses(0, 0, 0, 1)), len(table.rows), axis=0)
    for column, name in enumerate(inputs.names):
        if name in runs.inputs and column in inputs.words:
            points[:, column] = _positions(table, runs.inputs[name], inputs.words[column])
        elif name in runs.inputs:
            points[:, column] = table.numbers(runs.inputs[name])
    return points


def _positions(table: Table, title: str, words: Sequence[object]) -> list[int]:
    known = {str(word).casefold(): k for k, word in enumerate(words)} | {
        str(word): k for k, word in enumerate(words)
    }
    positions = []
    for line, cell in zip(table.lines, map(from_text, table.column(title)), strict=True):
        if (position := known.get(cell, known.get(cell.casefold()))) is None:
            try:
                position = list(words).index(parse_number(cell))
            except ValueError:
                error = unknown_name(f"value of {title!r}:", cell, map(str, words))
                raise InputError(f"{table.source}, line {line}: {error}") from None
        positions.append(position)
    return positions
