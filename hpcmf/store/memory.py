"""The store of a campaign that has no directory. It keeps the first samples, for quantiles."""

from typing import Any, NamedTuple

import numpy as np

from hpcmf.store.archive import Archive, numbers_of, sizes, table_of
from hpcmf.tasks import Batch, Failure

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

    record: dict[str, Any]
    batches: list[Batch]

    def archive(self) -> Archive:
        return Archive([_InMemory(self.batches)])


class MemoryStore:
    directory = None
    final = None

    def __init__(self) -> None:
        self.record: dict[str, Any] = {}
        self.earlier = Archive()
        self.batches: list[Batch] = []

    def add(self, batch: Batch) -> None:
        if (room := max(NUMBERS_PER_SERIES // batch.values.shape[1], 32) - batch.start) > 0:
            self.batches.append(Batch(batch.stream, batch.model, batch.start, batch.values[:room].copy()))

    def _nothing_to_write(self, *content: dict[str, Any] | Failure) -> None:
        pass

    save_record = add_failure = publish = check = commit = finish = close = _nothing_to_write
