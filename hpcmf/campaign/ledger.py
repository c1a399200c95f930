"""Which samples exist, and their running moments."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from hpcmf.arrays import Floats, Group
from hpcmf.models.addresses import (
    SCRAMBLED,
    Purpose,
    group_of,
    is_sampled,
    purpose_of,
)
from hpcmf.statistics.moments import HEAD, GroupSamples, Tally, block_size, whole_blocks
from hpcmf.statistics.quantities import Features
from hpcmf.store.archive import Archive
from hpcmf.tasks import GIVEN, Outcome, Summary, Task

Range = tuple[int, int]
BLOCKS_PER_READ = 4
RANGES_PER_MERGE = 2**15  # outcomes come out of order, and each may leave a range of its own


def anchor_of(counts: Mapping[int, int], features: Features, reference: int) -> tuple[int, int]:
    """The stream, and how many of its samples, to calibrate the features on."""
    stream = max(
        (stream for stream, count in counts.items() if count),
        key=lambda each: (reference in group_of(each), len(group_of(each)), counts[each], each),
    )
    return stream, min(counts[stream], HEAD, block_size(features.layout, group_of(stream)))


class Ledger:
    """Each stream's first stored block needs no calibration and is read at once; `restore` reads the rest."""

    def __init__(self, features: Features, archive: Archive) -> None:
        self.features, self._archive = features, archive
        self._horizons: dict[int, int] = {}
        given = archive.table[archive.table["worker"] == GIVEN]
        # By model, the existing runs among the samples. They count against neither the budget nor a cap.
        self.free = np.zeros(len(features.layout.given), dtype=int)
        for stream, model, count in given[["stream", "model", "count"]].tolist():
            self.free[model] += count * is_sampled(stream)
        self.guides: list[tuple[Group, list[Floats]]] = []  # values at inputs that were not drawn at random
        self.tallies: dict[int, Tally] = {}
        self._ranges: dict[tuple[int, int], list[Range]] = defaultdict(list)
        for stream, model in archive.series:
            self._ranges[stream, model] = archive.ranges(stream, model)
            if is_sampled(stream):
                self._restore_raw(stream, model, 0, self.tally(stream).size)

    def tally(self, stream: int) -> Tally:
        if stream not in self.tallies:
            self.tallies[stream] = Tally(self.features, group_of(stream), bool(stream & SCRAMBLED))
        return self.tallies[stream]

    def calibrate(self, reference: int, stream: int, count: int) -> None:
        self.features.calibrate(reference, group_of(stream), self.tally(stream).leading(count))

    def restore(self) -> None:
        for summary in self._archive.summaries():
            self.tally(summary.stream).add_blocks(summary.blocks(self.features))
        for stream, tally in self.tallies.items():
            blocks = max(self._archive.complete(stream, tally.group) // tally.size, 1)
            blocks = min(blocks, tally.divided or blocks)
            for reduced in stored_blocks(self._archive, self.features, stream, 1, blocks):
                tally.add_blocks(reduced)
            self.restore_beyond(stream, blocks)

    def restore_beyond(self, stream: int, blocks: int) -> None:
        """Block by block, so that few are open at a time."""
        tally, pieces = self.tally(stream), []
        for model in tally.group:
            for low, high in self._archive.ranges(stream, model):
                edges = range(max(low // tally.size, blocks) * tally.size, high, tally.size)
                pieces += [(max(edge, low), min(edge + tally.size, high), model) for edge in edges]
        for start, stop, model in sorted(pieces):
            tally.add(model, start, self._archive.read(stream, model, start, stop), {})

    def add(self, outcome: Outcome) -> None:
        for batch in outcome.batches:
            self._note(batch.stream, batch.model, batch.start, batch.count)
            if is_sampled(batch.stream):
                self.tally(batch.stream).add(batch.model, batch.start, batch.values, outcome.blocks)
                self.free[batch.model] += batch.count * (batch.worker == GIVEN)
        if outcome.blocks:
            self.tally(outcome.batches[0].stream).add_blocks(outcome.blocks)
        if (summary := outcome.summary) is not None:
            self.note_summary(summary)
            self.tally(summary.stream).add_blocks(summary.blocks(self.features))

    def note_summary(self, summary: Summary) -> None:
        for model in group_of(summary.stream):
            self._note(summary.stream, model, summary.start, summary.samples)

    def _note(self, stream: int, model: int, start: int, count: int) -> None:
        ranges = self._ranges[stream, model]
        ranges.append((ranges.pop()[0] if ranges and ranges[-1][1] == start else start, start + count))
        if len(ranges) % RANGES_PER_MERGE == 0:
            ranges[:] = _joined(ranges)

    def show_up_to(self, stream: int, horizon: int | None) -> None:
        """Later samples of the stream count neither towards its moments nor towards its `reach`."""
        self._horizons[stream] = 2**62 if horizon is None else horizon
        self.tally(stream).show_up_to(horizon)

    def has(self, stream: int, model: int, index: int) -> bool:
        return any(start <= index < stop for start, stop in self._ranges.get((stream, model), ()))

    def reach(self, stream: int) -> int:
        """One past the last sample that any model of the stream has, within its horizon."""
        return min(self._end(stream), self._horizons.get(stream, 2**62))

    def _end(self, stream: int) -> int:
        return max(
            (stop for model in group_of(stream) for _, stop in self._ranges.get((stream, model), ())),
            default=0,
        )

    def missing(self, targets: Mapping[int, int]) -> list[Task]:
        tasks = []
        for stream, count in targets.items():
            reach = min(self._end(stream), count)
            for model in group_of(stream):
                tasks += [Task(stream, (model,), a, b - a) for a, b in self.gaps(stream, model, reach)]
            if reach < count:
                tasks.append(Task(stream, group_of(stream), reach, count - reach))
        return tasks

    def gaps(self, stream: int, model: int, count: int) -> Iterator[Range]:
        position = 0
        for start, stop in [*sorted(self._ranges.get((stream, model), ())), (count, count)]:
            if position < min(start, count):
                yield position, min(start, count)
            position = max(position, stop)

    def samples(self, purpose: Purpose) -> list[GroupSamples]:
        found = (
            self.tallies[stream].samples() for stream in sorted(self.tallies) if purpose_of(stream) == purpose
        )
        return [sampled for sampled in found if sampled.moments.samples]

    def _restore_raw(self, stream: int, model: int, first: int, stop: int) -> None:
        tally = self.tally(stream)
        for low, high in self._archive.ranges(stream, model):
            for start in range(max(low, first), min(high, stop), tally.size):
                end = min(start + tally.size, high, stop)
                tally.add(model, start, self._archive.read(stream, model, start, end), {})


def _joined(ranges: list[Range]) -> list[Range]:
    joined: list[Range] = []
    for start, stop in sorted(ranges):
        joined.append((joined.pop()[0] if joined and joined[-1][1] == start else start, stop))
    return joined


def stored_blocks(archive: Archive, features: Features, stream: int, first: int, stop: int) -> Iterator[dict]:
    """The moments of a stream's blocks from `first` up to `stop`, a few at a time."""
    group = group_of(stream)
    size = block_size(features.layout, group)
    for block in range(first, stop, BLOCKS_PER_READ):
        start, end = block * size, min(block + BLOCKS_PER_READ, stop) * size
        values = [archive.read(stream, model, start, end) for model in group]
        yield whole_blocks(features, group, start, values, bool(stream & SCRAMBLED))
