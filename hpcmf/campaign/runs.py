"""Between runs, which are scheduled and stored, and samples, which are planned and averaged.

The two are the same unless a campaign estimates Sobol' indices. A sample is then several consecutive runs of
a stream that is marked `PICK_FREEZE`. The campaign sees it under the unmarked stream, as one wide row.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.models.addresses import PICK_FREEZE, is_sampled
from hpcmf.models.factors import Factors
from hpcmf.store.archive import Archive
from hpcmf.tasks import Batch, Outcome, Task, Timings

NUMBERS_PER_READ = 2**20


def whole_samples(archive: Archive, factors: Factors | None) -> Archive:
    return archive if factors is None else _WholeSamples(archive, factors.runs)


class _WholeSamples(Archive):
    """The samples that have all their runs. Each is a row that begins as a plain sample at `A` would."""

    def __init__(self, archive: Archive, size: int) -> None:
        vars(self).update(vars(archive))
        self._runs, self._size = archive, size
        self.series = {(stream & ~PICK_FREEZE, model): rows for (stream, model), rows in self.series.items()}

    def ranges(self, stream: int, model: int) -> list[tuple[int, int]]:
        if not is_sampled(stream):
            return self._runs.ranges(stream, model)
        runs = self._runs.ranges(stream | PICK_FREEZE, model)
        whole = [(-(-start // self._size), stop // self._size) for start, stop in runs]
        return [(start, stop) for start, stop in whole if start < stop]

    def read(self, stream: int, model: int, start: int, stop: int) -> Floats:
        values = self._runs.read(stream | PICK_FREEZE, model, start * self._size, stop * self._size)
        return values.reshape(stop - start, -1)

    def batches(self, stream: int, model: int) -> Iterator[Batch]:
        if not is_sampled(stream):
            yield from self._runs.batches(stream, model)
            return
        for low, high in self.ranges(stream, model):
            step = max(NUMBERS_PER_READ // self.read(stream, model, low, low + 1).size, 1)
            for start in range(low, high, step):
                yield Batch(stream, model, start, self.read(stream, model, start, min(start + step, high)))


class _PerSample(Timings):
    """The same timings, counted in samples. One that is begun, or as much training, counts as a whole one."""

    def __init__(self, timings: Timings, size: int) -> None:
        vars(self).update(vars(timings))
        self._runs, self._size = timings, size

    def count(self, model: int) -> int:
        return -(-self._runs.count(model) // self._size)

    def evaluations(self) -> list[int]:
        return [-(-count // self._size) for count in self._runs.evaluations()]

    def rate(self, model: int) -> float | None:
        rate = self._runs.rate(model)
        return rate and rate * self._size

    def seconds(self) -> Floats:
        return self._runs.seconds()


class Runs:
    """Attributes:
    size: how many runs make a sample.
    timings, sample_timings: of runs, and the same in samples.
    """

    def __init__(self, factors: Factors | None, stored: Archive, models: int) -> None:
        self.size = 1 if factors is None else factors.runs
        self.timings = Timings.stored(models, stored.table)
        self.sample_timings = self.timings if factors is None else _PerSample(self.timings, self.size)
        # By stream, sample and model, the values of the runs so far, by their place in the sample.
        self._begun: dict[int, dict[int, dict[int, dict[int, Floats]]]] = defaultdict(dict)
        for stream, model in stored.series if factors else ():
            for start, stop in stored.ranges(stream, model) if stream & PICK_FREEZE else ():
                low, high = self._inside(start, stop)
                for first, last in (start, low), (high, stop):
                    if first < last:
                        self._keep(stream, model, first, stored.read(stream, model, first, last))

    def tasks_for(self, tasks: list[Task]) -> list[Task]:
        """The runs that these samples still lack."""
        if self.size == 1:
            return tasks
        return [
            part for task in tasks for part in (self._lacking(task) if is_sampled(task.stream) else [task])
        ]

    def samples_in(self, outcome: Outcome) -> Outcome:
        """The samples that these runs complete."""
        if self.size == 1:
            return outcome
        return Outcome([whole for batch in outcome.batches for whole in self._completed(batch)])

    def _inside(self, start: int, stop: int) -> tuple[int, int]:
        """The part of a range of runs that is made of whole samples."""
        low = min(start + -start % self.size, stop)
        return low, max(stop - stop % self.size, low)

    def _lacking(self, task: Task) -> Iterator[Task]:
        stream, size, position = task.stream | PICK_FREEZE, self.size, task.start
        begun, stop = self._begun[stream], task.start + task.samples
        for sample in [*sorted(each for each in begun if task.start <= each < stop), stop]:
            if position < sample:
                yield Task(stream, task.models, position * size, (sample - position) * size)
            for model in task.models if sample < stop else ():
                for first, last in _gaps(sorted(begun[sample].get(model, ())), size):
                    yield Task(stream, (model,), sample * size + first, last - first)
            position = sample + 1

    def _completed(self, batch: Batch) -> Iterator[Batch]:
        if not batch.stream & PICK_FREEZE:
            yield batch
            return
        low, high = self._inside(batch.start, batch.start + batch.count)
        parts = np.split(batch.values, [low - batch.start, high - batch.start])
        for start, values in zip((batch.start, low, high), parts, strict=True):
            if 0 < len(values) < self.size:
                values = self._keep(batch.stream, batch.model, start, values)
            if len(values):
                wide = values.reshape(len(values) // self.size, -1)
                yield replace(
                    batch, stream=batch.stream & ~PICK_FREEZE, start=start // self.size, values=wide
                )

    def _keep(self, stream: int, model: int, start: int, values: Floats) -> Floats:
        """Take some runs of one sample. Returns all of them if it is now complete, and else none."""
        sample, first = divmod(start, self.size)
        models = self._begun[stream].setdefault(sample, {})
        models.setdefault(model, {}).update(enumerate(values.copy(), first))
        if len(models[model]) < self.size:
            return values[:0]
        runs = models.pop(model)
        if not models:
            del self._begun[stream][sample]
        return np.array([runs[place] for place in range(self.size)])


def _gaps(places: Sequence[int], size: int) -> list[tuple[int, int]]:
    around = zip([-1, *places], [*places, size], strict=True)
    return [(before + 1, after) for before, after in around if before + 1 < after]
