"""The store of a campaign that has no directory. It keeps the first samples, for quantiles."""

from typing import Any, NamedTuple

import numpy as np

from hpcmf.store.archive import Archive, numbers_of, sizes, table_of
from hpcmf.store.records import Record
from hpcmf.tasks import Batch, Outcome

NUMBERS_PER_SERIES = 2**17


class _InMemory:
    def __init__(self, batches: list[Batch]) -> None:
        self.table, self.documents = table_of(batches), dict[str, Any]()
        self.table["offset"] = np.cumsum(sizes(self.table)) - sizes(self.table)
        self._numbers = np.concatenate([np.empty(0), *map(numbers_of, batches)])

    def read(self, offset: int, size: int) -> np.ndarray:
        return self._numbers[offset : offset + size]

    def close(self) -> None:
        """There is nothing to let go of, and the samples stay readable."""


class KeptSamples(NamedTuple):
    """Reads like a campaign on disk."""

    record: Record
    state: dict[str, Any]
    batches: list[Batch]

    def archive(self) -> Archive:
        return Archive([_InMemory(self.batches)])


class MemoryStore:
    directory = None
    final = None
    advanced = False

    def __init__(self, record: Record) -> None:
        self.record, self.earlier = record, Archive()
        self.state: dict[str, Any] = {}
        self._batches: list[Batch] = []

    def add(self, outcome: Outcome) -> None:
        for batch in outcome.batches:
            if (room := max(NUMBERS_PER_SERIES // batch.values.shape[1], 32) - batch.start) > 0:
                values, points = (
                    batch.values[:room].copy(),
                    None if batch.points is None else batch.points[:room],
                )
                self._batches.append(Batch(batch.stream, batch.model, batch.start, values, points=points))

    def save(self, state: dict[str, Any], status: dict[str, Any] | None = None) -> None:
        self.state = state

    def samples(self) -> KeptSamples:
        return KeptSamples(self.record, self.state, self._batches)

    def _nothing_to_write(self, *status: dict[str, Any]) -> None:
        pass

    finish, publish, close = save, _nothing_to_write, _nothing_to_write
