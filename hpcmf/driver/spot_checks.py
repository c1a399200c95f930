"""Detecting a changed model by evaluating a stored sample again."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.limits import REPEATABILITY
from hpcmf.models.problem import Problem
from hpcmf.models.surrogates.fitting import data_fits
from hpcmf.store.archive import Archive
from hpcmf.tasks import Task

# The longest evaluation worth repeating at every restart, and when the model's code has been edited.
ROUTINE_SECONDS, SUSPECT_SECONDS = 0.1, 60.0


class SpotCheck(NamedTuple):
    task: Task
    expected: Floats
    allowed: Floats

    def difference(self, values: Floats) -> str | None:
        wrong = np.flatnonzero(np.abs(values[0] - self.expected) > self.allowed)
        if not len(wrong):
            return None
        before, now = self.expected[wrong[0]], values[0, wrong[0]]
        return f"it gave {before:.12g} on a stored sample and now gives {now:.12g}"


def spot_checks(problem: Problem, archive: Archive, suspects: Collection[int]) -> dict[int, SpotCheck]:
    """One for each model that has a stored value and is cheap enough."""
    checks: dict[int, SpotCheck] = {}
    fitted = data_fits(problem)
    for stream, model in archive.series:
        rows = archive.table[(archive.table["model"] == model) & (archive.table["worker"] >= 0)]
        if problem.models[model].offline or not len(rows):
            continue
        affordable = SUSPECT_SECONDS if model in suspects else ROUTINE_SECONDS
        if model in checks or model in fitted or (rows["seconds"] / rows["count"]).min() > affordable:
            continue
        batches = [batch for batch, _ in zip(archive.batches(stream, model), range(8), strict=False)]
        values = np.concatenate([batch.values for batch in batches])
        for batch in (batch for batch in batches if batch.worker >= 0):  # others may have been rounded
            for row in np.flatnonzero(~np.isnan(batch.values[:, 0]))[:1].tolist():
                points = None if batch.points is None else batch.points[row : row + 1]
                spread = np.nanmax(values, axis=0) - np.nanmin(values, axis=0)
                size = np.abs(batch.values[row])
                allowed = REPEATABILITY * np.where(spread > 0, spread, size) + 1e-12 * size.max()
                task = Task(stream, (model,), batch.start + row, 1, points)
                checks.setdefault(model, SpotCheck(task, batch.values[row], allowed))
    return checks
