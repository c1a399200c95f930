"""The table that says which batches a file holds, and the batches of several files as one collection."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol, Self

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.tasks import Batch, Failure, Summary

ROW = np.dtype(
    [
        ("stream", "<i8"),
        ("model", "<i4"),
        ("start", "<i8"),
        ("count", "<i8"),
        ("width", "<i4"),
        ("inputs", "<i4"),
        ("offset", "<i8"),
        ("seconds", "<f8"),
        ("began", "<f8"),
        ("worker", "<i4"),
        ("cold", "u1"),
        ("failed", "<i8"),
        ("retried", "<i8"),
        ("crc32", "<u4"),
    ]
)


# A summary is stored as a batch with a row for each block, under its stream's number with this bit set.
SUMMARISED = 1 << 62


def batch_of(summary: Summary) -> Batch:
    seconds = summary.seconds()
    details = sum(seconds.values()), summary.began, summary.worker
    batch = Batch(summary.stream | SUMMARISED, min(seconds), summary.first, summary.rows, *details)
    return replace(batch, retried=summary.retried)


def table_of(batches: Sequence[Batch]) -> np.ndarray:
    """Offsets and checksums are left for the writer to fill in."""
    rows = [
        (
            *(b.stream, b.model, b.start, b.count, b.values.shape[1]),
            *(0 if b.points is None else b.points.shape[1], 0, b.seconds, b.began, b.worker, b.cold),
            *(int(np.isnan(b.values[:, 0]).sum()) if b.failures else 0, b.retried, 0),
        )
        for b in batches
    ]
    return np.array(rows, dtype=ROW)


def numbers_of(batch: Batch) -> np.ndarray:
    """What is stored of a batch: each row's values, then its inputs if they were chosen."""
    rows = batch.values if batch.points is None else np.hstack([batch.values, batch.points])
    return np.ascontiguousarray(rows, dtype="<f8").reshape(-1)


def sizes(table: np.ndarray) -> np.ndarray:
    return table["count"] * (table["width"] + table["inputs"])


def series(table: np.ndarray) -> dict[tuple[int, int], slice]:
    """The rows of each `(stream, model)` in a sorted table."""
    changes = np.flatnonzero((np.diff(table["stream"]) != 0) | (np.diff(table["model"]) != 0)) + 1
    edges = [0, *changes.tolist(), len(table)] if len(table) else []
    return {
        (int(table["stream"][first]), int(table["model"][first])): slice(first, stop)
        for first, stop in zip(edges, edges[1:], strict=False)
    }


def without_overlap(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table sorted, with each sample once; which rows those were; and which of them were shortened.

    A kill during compaction leaves samples in two files. Both copies are the same, so either may go.
    """
    order = np.lexsort((-table["count"], table["start"], table["model"], table["stream"]))
    table = table[order]
    repeated = np.zeros(len(table), dtype=np.int64)
    for rows in series(table).values():
        starts = table["start"][rows]
        reached = np.maximum.accumulate(starts + table["count"][rows])
        repeated[rows][1:] = np.maximum(reached[:-1] - starts[1:], 0)
    kept = repeated < table["count"]
    table, repeated = table[kept], repeated[kept]
    table["seconds"] *= 1 - repeated / table["count"]
    table["offset"] += repeated * (table["width"] + table["inputs"])
    table["start"] += repeated
    table["count"] -= repeated
    return table, order[kept], repeated > 0


def runs(rows: np.ndarray) -> list[tuple[int, int]]:
    """The unbroken ranges `(start, stop)` of one series."""
    starts, stops = rows["start"], rows["start"] + rows["count"]
    breaks = np.flatnonzero(starts[1:] != stops[:-1])
    if not len(rows):
        return []
    return list(zip(starts[np.r_[0, breaks + 1]].tolist(), stops[np.r_[breaks, -1]].tolist(), strict=True))


class Source(Protocol):
    table: np.ndarray
    documents: dict[str, Any]

    def read(self, offset: int, size: int) -> np.ndarray: ...

    def close(self) -> None: ...


class Archive:
    """`table` and `series` list the batches of values. `rows` is the table with the summaries after them."""

    def __init__(self, sources: Sequence[Source] = ()) -> None:
        self._sources = list(sources)
        owners = np.repeat(np.arange(len(sources)), [len(source.table) for source in sources])
        whole = np.concatenate([np.empty(0, ROW), *(source.table for source in sources)])
        self.rows, rows, self.shortened = without_overlap(whole)
        self.table = self.rows[: np.searchsorted(self.rows["stream"], SUMMARISED)]
        self._owners = owners[rows]
        self.series = series(self.table)
        for row in np.flatnonzero(self.shortened & (self.rows["failed"] > 0)).tolist():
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

    def summaries(self) -> Iterator[Summary]:
        for row in range(len(self.table), len(self.rows)):
            stream, first, *details = self.rows[["stream", "start", "began", "worker", "retried"]][
                row
            ].tolist()
            yield Summary(stream - SUMMARISED, first, self._rows(row), *details)

    def numbers(self) -> Iterator[np.ndarray]:
        """What is stored for each of the `rows`."""
        places = self._owners.tolist(), self.rows["offset"].tolist(), sizes(self.rows).tolist()
        for owner, offset, size in zip(*places, strict=True):
            yield self._sources[owner].read(offset, size)

    def _rows(self, row: int, start: int = 0, stop: int = 2**62) -> Floats:
        _, _, first, count, width, inputs, offset, *_ = self.rows[row].tolist()
        low, high, columns = max(start - first, 0), min(stop - first, count), width + inputs
        numbers = self._sources[self._owners[row]].read(offset + low * columns, (high - low) * columns)
        return numbers.reshape(-1, columns)
