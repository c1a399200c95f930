"""What a study asks for and is told: tasks, their outcomes, and how long they took."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from hpcmf.arrays import Floats, Group
from hpcmf.models.addresses import SCRAMBLED, group_of
from hpcmf.models.scrambles import SCRAMBLES
from hpcmf.statistics.moments import Moments
from hpcmf.statistics.quantities import Features
from hpcmf.statistics.replicates import Replicates, octave_of

# In place of a worker's number, for values that were not computed here. Given ones also cost nothing.
OFFLINE, GIVEN = -1, -2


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
    pick: int | None = None  # the index of the sample that was picked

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

    def part(self, start: int, stop: int) -> Self:
        """Those of its samples that lie in this range of the stream, with their share of the time."""
        values = self.values[max(start - self.start, 0) : max(stop - self.start, 0)]
        seconds = self.seconds * len(values) / self.count
        return replace(self, start=max(start, self.start), values=values, seconds=seconds, retried=0)


@dataclass(frozen=True)
class Summary:
    """Consecutive whole blocks of a stream, of which only the moments are kept.

    Attributes:
        first: the index of the first block.
        rows: for each block, its samples, each model's core-seconds, and its `mean` and `scatter` flattened.
            In a scrambled stream, the means of its scrambles follow.
    """

    stream: int
    first: int
    rows: Floats
    began: float = 0.0
    worker: int = 0
    retried: int = 0

    @classmethod
    def of(cls, batches: Sequence[Batch], blocks: Mapping[int, Moments]) -> Self:
        """`batches` are those of the group's models, on samples that cover these blocks."""
        one = batches[0]
        samples = blocks[min(blocks)].samples
        start = [samples, *(batch.seconds * samples / batch.count for batch in batches)]
        rows = [
            np.concatenate([start, mean, scatter, *(each.means for each in octaves.values())], axis=None)
            for _, mean, scatter, octaves in blocks.values()
        ]
        retried = sum(batch.retried for batch in batches)
        return cls(one.stream, min(blocks), np.array(rows), one.began, one.worker, retried)

    @property
    def start(self) -> int:
        return self.first * int(self.rows[0, 0])

    @property
    def samples(self) -> int:
        return len(self.rows) * int(self.rows[0, 0])

    def seconds(self) -> dict[int, float]:
        """By model."""
        group = group_of(self.stream)
        return dict(zip(group, self.rows[:, 1 : 1 + len(group)].sum(axis=0).tolist(), strict=True))

    def blocks(self, features: Features) -> dict[int, Moments]:
        count, models = len(self.rows), len(group_of(self.stream))
        size, width = int(self.rows[0, 0]), len(features.owner) * models
        ends = [
            1 + models,
            1 + models + width,
            self.rows.shape[1] - SCRAMBLES * width * bool(self.stream & SCRAMBLED),
        ]
        _, means, scatters, replicates = np.split(self.rows, ends, axis=1)
        each = zip(means.reshape(count, -1, models), scatters.reshape(count, -1, models, models), strict=True)
        blocks = {self.first + at: Moments(size, *pair) for at, pair in enumerate(each)}
        for at, row in zip(blocks, replicates, strict=True) if replicates.size else ():
            own = Replicates(size, np.full(SCRAMBLES, size / SCRAMBLES), row.reshape(-1, models, SCRAMBLES))
            blocks[at] = blocks[at]._replace(octaves={octave_of(at * size): own})
        return blocks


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
    """What every rank must know to evaluate. With `drop`, a failed evaluation is kept as a row of NaN.

    Without `keep_all`, the whole blocks of a task come back as a `Summary`.
    """

    seed: int
    retries: int = 1
    drop: bool = False
    keep_all: bool = True


class Task(NamedTuple):
    """Consecutive samples of a stream, for some of its models. Inputs are drawn unless `points` has them.

    Tasks of a later `turn` start only when none of an earlier one is waiting.
    In a stream of picks, `points` has one column: the index of each sample that was picked.
    A task with `values` holds existing runs of one model, which need only be stored. It is never cut.
    """

    stream: int
    models: Group
    start: int
    samples: int
    points: Floats | None = None
    turn: int = 0
    values: Floats | None = None

    def cut(self, samples: int) -> tuple["Task", "Task"]:
        first, rest = (None, None) if self.points is None else (self.points[:samples], self.points[samples:])
        return (
            Task(self.stream, self.models, self.start, samples, first, self.turn),
            Task(self.stream, self.models, self.start + samples, self.samples - samples, rest, self.turn),
        )


@dataclass
class Outcome:
    """What became of a task.

    Attributes:
        blocks: the moments of the whole blocks that the task covers.
        summary: samples that are in neither `batches` nor `blocks`.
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
    summary: Summary | None = None

    def pieces(self) -> Iterator[tuple[int, int, int]]:
        """The stream, the first sample and the number of evaluations of each part."""
        yield from ((batch.stream, batch.start, batch.count) for batch in self.batches)
        if (summary := self.summary) is not None:
            yield summary.stream, summary.start, summary.samples * len(group_of(summary.stream))

    def summarise(self, first_sample: int) -> None:
        """Let go of the values in the whole blocks from this sample on."""
        blocks = {at: each for at, each in self.blocks.items() if at * each.samples >= first_sample}
        if not blocks or any(batch.failures or batch.cold for batch in self.batches):
            return
        summary = self.summary = Summary.of(self.batches, blocks)
        self.blocks = {at: each for at, each in self.blocks.items() if at not in blocks}
        start, stop = summary.start, summary.start + summary.samples
        parts = [(batch.part(0, start), batch.part(stop, 2**62)) for batch in self.batches]
        self.batches = [part for pair in parts for part in pair if part.count]


class Timings:
    """Core-seconds and evaluations per model. A process's first call may compile, so it is kept apart."""

    def __init__(self, models: int) -> None:
        self._seconds = [[0.0, 0.0] for _ in range(models)]
        self._counts = [[0, 0] for _ in range(models)]
        self._slowest = [0.0] * models
        self._untimed = [0] * models

    @classmethod
    def stored(cls, models: int, table: np.ndarray) -> Self:
        """Those of the batches in an archive's table."""
        timings, offline = cls(models), table[table["worker"] == OFFLINE]
        timings._untimed = np.bincount(offline["model"], offline["count"], models).astype(int).tolist()
        table = table[table["worker"] >= 0]
        for model, cold in set(table[["model", "cold"]].tolist()):
            rows = table[(table["model"] == model) & (table["cold"] == cold)]
            slowest = float((rows["seconds"] / rows["count"]).max())
            timings.add(model, int(rows["count"].sum()), float(rows["seconds"].sum()), bool(cold), slowest)
        return timings

    def add_batch(self, batch: Batch) -> None:
        if batch.worker >= 0:
            self.add(batch.model, batch.count, batch.seconds, batch.cold)
        elif batch.worker == OFFLINE:
            self._untimed[batch.model] += batch.count

    def add(self, model: int, count: int, seconds: float, cold: bool, slowest: float | None = None) -> None:
        """`slowest` is the most that one of them took, if these are several batches."""
        self._seconds[model][cold] += seconds
        self._counts[model][cold] += count
        if not cold:
            self._slowest[model] = max(self._slowest[model], slowest or seconds / count)

    def count(self, model: int) -> int:
        return sum(self._counts[model]) + self._untimed[model]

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
        return [self.count(model) for model in range(len(self._counts))]
