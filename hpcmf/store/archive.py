"""The batches of several files as one collection, with each sample once."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.models.batch import Batch, Failure
from hpcmf.store.table import ROW, runs, series, sizes, without_overlap
from hpcmf.store.writing import write_batches

# Details are kept of this many failures. Later ones are rows of NaN, which their addresses can replay.
MAX_FAILURE_RECORDS = 10_000


class Source(Protocol):
    table: np.ndarray
    documents: dict[str, Any]

    def read(self, offset: int, size: int) -> np.ndarray: ...

    def close(self) -> None: ...


class Archive:
    def __init__(self, sources: Sequence[Source] = ()) -> None:
        self._sources = list(sources)
        owners = np.repeat(np.arange(len(sources)), [len(source.table) for source in sources])
        whole = np.concatenate([np.empty(0, ROW), *(source.table for source in sources)])
        self.table, rows, self._shortened = without_overlap(whole)
        self._owners = owners[rows]
        self.series = series(self.table)
        for row in np.flatnonzero(self._shortened & (self.table["failed"] > 0)).tolist():
            self.table["failed"][row] = np.isnan(self._rows(row)[:, 0]).sum()
        records = [Failure(**record) for source in sources for record in source.documents.get("failures", ())]
        self.failures = list({(f.stream, f.model, f.index): f for f in records}.values())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        for source in self._sources:
            source.close()

    def streams(self) -> list[int]:
        return sorted({stream for stream, _ in self.series})

    def ranges(self, stream: int, model: int) -> list[tuple[int, int]]:
        return runs(self.table[self.series.get((stream, model), slice(0))])

    def complete(self, stream: int, models: Sequence[int]) -> int:
        """How many leading samples all these models have."""
        firsts = [(self.ranges(stream, model) or [(1, 0)])[0] for model in models]
        return min(stop if start == 0 else 0 for start, stop in firsts)

    def read(self, stream: int, model: int, start: int, stop: int) -> Floats:
        """Values on a range of samples that are all stored."""
        rows = self.series[stream, model]
        starts, width = self.table["start"][rows], int(self.table["width"][rows.start])
        first, last = np.searchsorted(starts, [start + 1, stop]) + rows.start
        parts = [self._rows(row, start, stop)[:, :width] for row in range(first - 1, last)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def batches(self, stream: int, model: int) -> Iterator[Batch]:
        failures = [f for f in self.failures if (f.stream, f.model) == (stream, model)]
        for row in range(len(self.table))[self.series.get((stream, model), slice(0))]:
            entry, rows = dict(zip(ROW.names or (), self.table[row].tolist(), strict=True)), self._rows(row)
            start, width = entry["start"], entry["width"]
            yield Batch(
                *(stream, model, start, rows[:, :width], entry["seconds"], entry["began"], entry["worker"]),
                cold=bool(entry["cold"]),
                points=rows[:, width:] if entry["inputs"] else None,
                failures=tuple(f for f in failures if entry["failed"] and 0 <= f.index - start < len(rows)),
                retried=entry["retried"],
            )

    def write(
        self,
        path: Path,
        documents: Mapping[str, Any] | None = None,
        extra: Any = None,
        before_each: Callable[[], None] = lambda: None,
    ) -> None:
        """Everything as one file, in order."""

        def numbers() -> Iterator[np.ndarray]:
            places = self._owners.tolist(), self.table["offset"].tolist(), sizes(self.table).tolist()
            for owner, offset, size in zip(*places, strict=True):
                before_each()
                yield self._sources[owner].read(offset, size)

        failures = [asdict(failure) for failure in self.failures[:MAX_FAILURE_RECORDS]]
        write_batches(
            path, self.table, numbers(), {"failures": failures, **(documents or {})}, ~self._shortened, extra
        )

    def _rows(self, row: int, start: int = 0, stop: int = 2**62) -> Floats:
        _, _, first, count, width, inputs, offset, *_ = self.table[row].tolist()
        low, high, columns = max(start - first, 0), min(stop - first, count), width + inputs
        numbers = self._sources[self._owners[row]].read(offset + low * columns, (high - low) * columns)
        return numbers.reshape(-1, columns)
