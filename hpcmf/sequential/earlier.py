"""Runs made before a design began, which take the place of its initial hypercubes."""

from pathlib import Path

import numpy as np

from hpcmf.errors import InputError, unknown_name
from hpcmf.files.tables import read_table
from hpcmf.sequential.frame import Frame
from hpcmf.sequential.records import Record
from hpcmf.sequential.runs import Run
from hpcmf.store.reading import Stored


def earlier_runs(frame: Frame, path: Path) -> list[Run]:
    runs = _from_design(frame, path) if path.is_dir() else _from_table(frame, path)
    good = [run for run in runs if not run.failed]
    if len(good) < 2:
        raise InputError(f"{path} needs at least 2 runs with a value for {frame.output!r}.")
    if frame.levels[0].cost is None and not any(run.seconds > 0 for run in good):
        raise InputError(f"The models declare no costs, so {path} needs run times in a column 'seconds'.")
    return runs


def _from_design(frame: Frame, directory: Path) -> list[Run]:
    stored = Stored(directory)
    record = Record.of(stored)
    if (record.frame.inputs, record.frame.output) != (frame.inputs, frame.output):
        raise InputError(
            f"The design in {directory} has the inputs {record.frame.inputs} and the output "
            f"{record.frame.output!r}, which differ from these. Give other runs as `initial`."
        )
    with stored.archive() as archive:
        runs, _, _ = record.progress(archive)
    return [run for run in runs if run.model in {level.model for level in frame.levels}]


def _from_table(frame: Frame, path: Path) -> list[Run]:
    """A table with the inputs, the output (blank for a failed run), `model` and perhaps `seconds`."""
    table = read_table(path)
    names = list(dict.fromkeys(level.model for level in frame.levels))
    count = len(table.rows)
    models = names * count if len(names) == 1 and "model" not in table else table.column("model")
    points = np.column_stack([table.numbers(name) for name in frame.inputs])
    values = table.numbers(frame.output, allow_missing=True)
    timed = "seconds" in table and "seconds" not in (*frame.inputs, frame.output)
    seconds = table.numbers("seconds", allow_missing=True) if timed else np.full(count, np.nan)
    runs = []
    for row, line in enumerate(table.lines):
        if models[row] not in names:
            raise InputError(f"{path}, line {line}: {unknown_name('model', models[row], names)}")
        error = f"No output in line {line} of the earlier runs." if np.isnan(values[row]) else ""
        inputs = tuple(points[row].tolist())
        runs.append(Run(row, models[row], inputs, float(values[row]), float(seconds[row]), error))
    if (seconds < 0).any() or (frame.fidelity_input and (frame.sites_of(runs)[:, -1] <= 0).any()):
        raise InputError(f"{path} has a negative run time or a fidelity that is not positive. Correct it.")
    return runs
