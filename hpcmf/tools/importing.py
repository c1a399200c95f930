"""`hpcmf import`: the results of offline runs, from a table."""

import logging
import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from hpcmf.errors import InputError
from hpcmf.files.titles import RunTable, from_text, is_summary, read_runs
from hpcmf.models.outputs import Layout
from hpcmf.store import paths
from hpcmf.store.exchange import Answer, Exchange, rounded_from
from hpcmf.store.reading import Stored

log = logging.getLogger("hpcmf")


def import_results(
    directory: str | os.PathLike[str], files: Sequence[str | os.PathLike[str]]
) -> dict[str, int]:
    """Store all that the files hold, or else nothing. Returns how many rows were of each kind."""
    stored = Stored(directory)
    exchange, layout = Exchange(stored.directory), Layout.from_dict(stored.record["layout"])
    if not exchange.asked:
        raise InputError(
            f"{stored.directory} has asked for no runs. Give a model offline = true and run it first, "
            "or name finished runs in an [[existing]] table."
        )
    answers: dict[str, Answer] = {}
    failures: dict[str, str] = {}
    counts = Counter(dict.fromkeys(("imported", "failed", "repeated", "blank"), 0))
    try:
        for path in files:
            runs = read_runs(path, ["id", "model"], list(stored.record["inputs"]), layout.entries())
            runs = _without_summaries(runs)
            keys = _ids(runs, exchange, stored)
            _check_inputs(runs, keys, exchange, list(stored.record["inputs"]))
            given = _answers(runs, [layout.entries(exchange.asked[key].model) for key in keys])
            # Failures first, so that a run and its repeat may stand in any order.
            rows = zip(runs.table.lines, keys, given, strict=True)
            for line, key, answer in sorted(rows, key=lambda row: not isinstance(row[2], str)):
                if answer is None:
                    counts["blank"] += 1
                    continue
                try:
                    new = exchange.is_new(key, answer, answers)
                except InputError as error:
                    raise InputError(f"{path}, line {line}: {error} Correct or remove the row.") from None
                counts["repeated" if not new else "failed" if isinstance(answer, str) else "imported"] += 1
                if new:
                    answers[key] = answer
                    failures |= {key: answer} if isinstance(answer, str) else {}
    except InputError as error:
        raise InputError(f"{error} Nothing was imported.") from None
    if answers:
        exchange.add(answers, failures)
    return {**counts, "outstanding": len(exchange.outstanding())}


def _without_summaries(runs: RunTable) -> RunTable:
    """A spreadsheet's row of totals or means has that word in place of an id, or beside an empty one."""
    table, kept = runs.table, []
    for row, key in enumerate(runs.labels("id") or table.column("id")):
        if any(is_summary(cell) for cell in ([key] if key else table.rows[row])):
            log.warning(f"{table.source}, line {table.lines[row]}: ignoring a row of totals or the like.")
        else:
            kept.append(row)
    return runs.only(kept)


def _ids(runs: RunTable, exchange: Exchange, stored: Stored) -> list[str]:
    table, names = runs.table, stored.record["models"]
    keys = [cell.casefold() for cell in runs.labels("id") or table.column("id")]
    for line, key, name in zip(table.lines, keys, runs.labels("model") or [""] * len(keys), strict=True):
        if key not in exchange.asked:
            raise InputError(
                f"{table.source}, line {line}: unknown id {key[:60]!r}. Give the ids of "
                f"{stored.directory / paths.REQUESTS}, and check that the file belongs to this campaign."
            )
        if from_text(name) in names and from_text(name) != (asked := names[exchange.asked[key].model]):
            raise InputError(
                f"{table.source}, line {line}: {key} is a run of {asked!r}, not of {name!r}. Correct the row."
            )
    return keys


def _check_inputs(runs: RunTable, keys: list[str], exchange: Exchange, names: list[str]) -> None:
    """Inputs need not come back. Where they do, they show ids that have slipped against their rows."""
    for column, name in enumerate(names):
        if name not in runs.inputs or column in exchange.words:
            continue
        numbers = runs.table.numbers(runs.inputs[name], allow_missing=True).tolist()
        for line, key, shown in zip(runs.table.lines, keys, numbers, strict=True):
            exact = exchange.asked[key].point[column]
            # The margin allows for a solver that works in single precision.
            if not (
                math.isnan(shown) or math.isclose(exact, shown, rel_tol=1e-6) or rounded_from(exact, shown, 1)
            ):
                raise InputError(
                    f"{runs.table.source}, line {line}: {key} was to be run at {name} = {exact!r}, and the "
                    f"row has {shown!r}. Check that the ids belong to their rows."
                )


def _answers(runs: RunTable, entries: list[list[str]]) -> Iterator[Answer | None]:
    """For each row, given the outputs that it should have. None is for a run that has not finished."""
    wanted = list(
        dict.fromkeys(name for names in {id(each): each for each in entries}.values() for name in names)
    )
    runs.require("output", wanted)
    columns = {name: runs.results(name) for name in wanted}
    for row, (line, names, flagged) in enumerate(zip(runs.table.lines, entries, runs.flagged(), strict=True)):
        values = [float(columns[name][0][row]) for name in names]
        if flagged or any(columns[name][1][row] for name in names):
            yield f"It is marked so in {os.path.basename(runs.table.source)}, line {line}."
        elif (blank := np.isnan(values)).all():
            yield None
        elif blank.any():
            raise InputError(
                f"{runs.table.source}, line {line} lacks {names[blank.argmax()]!r}. Give every output, or "
                "write FAIL."
            )
        else:
            yield values
