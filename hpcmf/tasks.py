"""What a study asks for and is told: tasks, their outcomes, and how long they took."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from hpcmf.arrays import Floats, Group
from hpcmf.statistics.moments import Moments
from hpcmf.statistics.quantities import Features


@dataclass(frozen=True)
class Failure:
    """An evaluation that failed on every attempt. `model` is an index into the problem's models."""

    model: int
    stream: int
    index: int
    inputs: list[float]
    attempts: int
    message: str
    traceback: str
    dropped: bool
    crashed: bool = False  # it killed its process

    @property
    def address(self) -> str:
        """The sample, as `hpcmf replay` takes it."""
        return f"{self.stream}:{self.index}"


@dataclass(frozen=True)
class Batch:
    """One model's values on consecutive samples of a stream.

    Attributes:
        values: a row per sample, all NaN where the evaluation failed.
        seconds: core-seconds, set-up left out.
        began: seconds since 1970.
        cold: this was the model's first call in its process, so `seconds` may include compilation.
        points: the inputs, where they were chosen and not drawn from the addresses.
        failures: details of the first few failed rows.
        retried: how many rows failed at first and then succeeded.
    """

    stream: int
    model: int
    start: int
    values: Floats
    seconds: float = 0.0
    began: float = 0.0
    worker: int = 0
    cold: bool = False
    points: Floats | None = None
    failures: tuple[Failure, ...] = ()
    retried: int = 0

    @property
    def count(self) -> int:
        return len(self.values)


class Shared(NamedTuple):
    """What a study has learnt that its workers need: the surrogates' fits by model, and what to reduce to."""

    fits: Mapping[int, Any] = {}
    features: Features | None = None


class Precautions(NamedTuple):
    """What the deaths of earlier jobs have taught, and the folder where workers record what is in flight.

    Attributes:
        suspects: models that seem to kill their process. They run in a child, or else sample by sample.
        fatal: by model and stream, the stack of each sample that has killed two jobs.
        doubtful: the model, stream and index of samples that may have killed the last job. Each runs alone.
    """

    folder: Path | None = None
    suspects: frozenset[int] = frozenset()
    fatal: Mapping[tuple[int, int], Mapping[int, str]] = {}
    doubtful: frozenset[tuple[int, int, int]] = frozenset()


class Policy(NamedTuple):
    """What every rank must know to evaluate. With `drop`, a failed evaluation is kept as a row of NaN."""

    seed: int
    retries: int = 1
    drop: bool = False


class Task(NamedTuple):
    """Consecutive samples of a stream, for some of its models. Inputs are drawn unless `points` has them."""

    stream: int
    models: Group
    start: int
    samples: int
    points: Floats | None = None

    def cut(self, samples: int) -> tuple["Task", "Task"]:
        first, rest = (None, None) if self.points is None else (self.points[:samples], self.points[samples:])
        return (
            Task(self.stream, self.models, self.start, samples, first),
            Task(self.stream, self.models, self.start + samples, self.samples - samples, rest),
        )


@dataclass
class Outcome:
    """What became of a task.

    Attributes:
        blocks: the moments of the whole blocks that the task covers.
        failure: an evaluation that failed for good, when failures are not dropped.
        error: why the campaign cannot go on.
        notes: warnings about the models.
    """

    batches: list[Batch] = field(default_factory=list)
    blocks: dict[int, Moments] = field(default_factory=dict)
    failure: Failure | None = None
    error: str | None = None
    cancelled: bool = False
    notes: list[str] = field(default_factory=list)


class Timings:
    """Core-seconds and evaluations per model. A process's first call may compile, so it is kept apart."""

    def __init__(self, models: int) -> None:
        self._seconds = [[0.0, 0.0] for _ in range(models)]
        self._counts = [[0, 0] for _ in range(models)]
        self._slowest = [0.0] * models

    @classmethod
    def stored(cls, models: int, table: np.ndarray) -> Self:
        """Those of the batches in an archive's table."""
        timings = cls(models)
        for model, cold in set(table[["model", "cold"]].tolist()):
            rows = table[(table["model"] == model) & (table["cold"] == cold)]
            slowest = float((rows["seconds"] / rows["count"]).max())
            timings.add(model, int(rows["count"].sum()), float(rows["seconds"].sum()), bool(cold), slowest)
        return timings

    def add(self, model: int, count: int, seconds: float, cold: bool, slowest: float | None = None) -> None:
        """`slowest` is the most that one of them took, if these are several batches."""
        self._seconds[model][cold] += seconds
        self._counts[model][cold] += count
        if not cold:
            self._slowest[model] = max(self._slowest[model], slowest or seconds / count)

    def count(self, model: int) -> int:
        return sum(self._counts[model])

    def only_cold(self, model: int) -> bool:
        """Whether all that is known is one or two first calls."""
        return not self._counts[model][False] and 0 < self._counts[model][True] < 3

    def rate(self, model: int) -> float | None:
        """Core-seconds per evaluation, or None before the first."""
        for seconds, count in zip(self._seconds[model], self._counts[model], strict=True):
            if count:
                return max(seconds / count, 1e-10)
        return None

    def slowest(self, model: int) -> float:
        return self._slowest[model] or self.rate(model) or 0.0

    def seconds(self) -> Floats:
        """Per model. First calls count for no more than later ones take."""
        return np.array(
            [
                warm + min(cold, self._counts[model][True] * (self.rate(model) or 0.0))
                for model, (warm, cold) in enumerate(self._seconds)
            ]
        )

    def evaluations(self) -> list[int]:
        return [sum(counts) for counts in self._counts]
