"""A design in the store. Its runs are batches of one sample; all else is in the campaign's record."""

from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from typing import Any, Self

import numpy as np

from hpcmf.errors import InputError
from hpcmf.sequential.domain import Domain, Level, Run
from hpcmf.sequential.emulator import Fit, Parameters, Scaling, Step
from hpcmf.sequential.gp.inference import ParameterPosterior, Particles
from hpcmf.sequential.space import Measure
from hpcmf.store.archive import Archive
from hpcmf.store.reading import Stored
from hpcmf.store.records import decoded, encoded
from hpcmf.tasks import Batch


def plain(value: Any) -> Any:
    """Dataclasses, lists and arrays as JSON, which has no NaN."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and np.isnan(value) else encoded(value)


class Record:
    """Reads back what `plain` made."""

    def __init__(self, record: Mapping[str, Any]) -> None:
        self._record = record
        domain = record["frame"]
        self.domain = Domain(**domain | {"levels": [Level(**level) for level in domain["levels"]]})

    @classmethod
    def of(cls, stored: Stored) -> Self:
        if stored.kind != "design":
            raise InputError(f"{stored.directory} holds a Monte Carlo campaign. Give a design's directory.")
        return cls(stored.record)

    def measure(self) -> Measure:
        stored = self._record["measure"]
        points = decoded(stored["points"])
        return Measure(points, decoded(stored["weights"]), np.full(points.shape, np.nan), stored["drawn"])

    def existing(self) -> list[Run]:
        return [
            Run(**run | {key: np.nan for key in run if run[key] is None} | {"inputs": tuple(run["inputs"])})
            for run in self._record["earlier"]
        ]

    def run(self, batch: Batch) -> Run:
        assert batch.points is not None
        model, column = self._record["columns"][batch.model]
        value = float(batch.values[0, column])
        error = "".join(failure.traceback or failure.message for failure in batch.failures)
        return Run(batch.start, model, tuple(batch.points[0].tolist()), value, batch.seconds, error)

    def progress(self, archive: Archive) -> tuple[list[Run], Fit | None, list[Step]]:
        """All runs in the order they finished, and as much of what was learnt from them as still holds."""
        batches = [batch for series in archive.series for batch in archive.batches(*series)]
        found = {batch.start: self.run(batch) for batch in sorted(batches, key=lambda batch: batch.began)}
        found |= {run.index: run for run in self.existing()}
        order = self._record.get("order") or [run.index for run in self.existing()]
        # A damaged file may have taken some runs with it, and so whatever was built on them.
        valid = next((place for place, index in enumerate(order) if index not in found), len(order) + 1)
        runs = [found.pop(index) for index in order if index in found] + list(found.values())
        steps = [_step(step) for step in self._record.get("history", ()) if step["count"] < valid]
        fit = self._record.get("fit")
        return runs, _fit(fit) if fit and steps and valid > len(order) else None, steps


def _step(step: dict[str, Any]) -> Step:
    scaling, mode = Scaling(**step["parameters"]["scaling"]), decoded(step["parameters"]["mode"])
    return Step(
        step["count"], step["cost"], step["uncertainty"], step["probability"], Parameters(scaling, mode)
    )


def _fit(fit: dict[str, Any]) -> Fit:
    particles = fit["belief"]["particles"]
    particles = particles and Particles(**{key: decoded(array) for key, array in particles.items()})
    return Fit(
        fit["count"], Scaling(**fit["scaling"]), ParameterPosterior(decoded(fit["belief"]["mode"]), particles)
    )
