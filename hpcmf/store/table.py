"""The table that says which batches a file holds, and where."""

from collections.abc import Sequence

import numpy as np

from hpcmf.models.batch import Batch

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
