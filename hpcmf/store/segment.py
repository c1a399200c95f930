"""One immutable HDF5 file of batches: writing it, reading it, and telling whether it is damaged.

Segments and `results.h5` have the same format. The latter also has named views of the samples, for people.
"""

import io
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcmf.errors import InputError
from hpcmf.models.addresses import group_of, purpose_name
from hpcmf.store.archive import ROW, SUMMARISED, Archive, runs, series, sizes
from hpcmf.store.atomic import replacing
from hpcmf.store.paths import RESULTS
from hpcmf.store.retrying import ReadFailed, read_into, retried

# Details are kept of this many failures. Later ones are rows of NaN, which their addresses can replay.
MAX_FAILURE_RECORDS = 10_000
FORMAT_VERSION = 2
WRITE_NUMBERS = 2**15


class _ForgivingFile(io.RawIOBase):
    """Keeps the file system's errors from HDF5, for the caller to raise later.

    HDF5 can crash while it tidies up after a failed write, and it takes a failed read for damage.
    """

    def __init__(self, path: Path, descriptor: int) -> None:
        self._path, self._descriptor, self._position = path, descriptor, 0
        self._owner = os.getpid()  # a forked model that calls exit() has HDF5 flush this file too
        self.error: OSError | ReadFailed | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position}.get(whence)
        self._position = offset + (self._size() if origin is None else origin)
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = memoryview(bytearray(len(buffer)))
        try:
            if not isinstance(self.error, ReadFailed):
                read_into(data, self._path, self._descriptor, self._position)
        except (OSError, ReadFailed) as error:
            self.error = self.error or error.with_traceback(None)
        buffer[:] = data
        self._position += len(data)
        return len(data)

    def write(self, buffer: Any) -> int:
        data, written = memoryview(buffer).cast("B"), 0
        try:
            while written < len(data) and self.error is None and os.getpid() == self._owner:
                written += os.pwrite(self._descriptor, data[written:], self._position + written)
        except OSError as error:
            self.error = error.with_traceback(None)
        self._position += len(data)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            if os.getpid() == self._owner:
                os.ftruncate(self._descriptor, size or self._position)
        except OSError as error:
            self.error = self.error or error
        return size or self._position

    def _size(self) -> int:
        try:
            return retried(self._path, lambda: os.fstat(self._descriptor)).st_size
        except (OSError, ReadFailed) as error:
            self.error = self.error or error.with_traceback(None)
            return 0


@contextmanager
def new_hdf5(path: Path) -> Iterator[tuple[h5py.File, _ForgivingFile]]:
    """It appears at `path` complete or not at all. A long write may stop once the target has an `error`."""
    with replacing(path) as descriptor:
        target = _ForgivingFile(path, descriptor)
        with h5py.File(target, "w", libver=("v110", "v110")) as file:
            yield file, target
        if target.error is not None:
            raise target.error


def write_batches(
    path: Path,
    table: np.ndarray,
    numbers: Iterable[np.ndarray],
    documents: Mapping[str, Any],
    checksummed: np.ndarray | None = None,
    extra: Callable[[h5py.File, np.ndarray], None] | None = None,
) -> None:
    """`numbers` has one array per row of the table. Rows marked `checksummed` keep the checksum they have."""
    table, lengths = table.copy(), sizes(table)
    table["offset"] = np.cumsum(lengths) - lengths
    with new_hdf5(path) as (file, target):
        file.attrs["format_version"] = FORMAT_VERSION
        values = file.create_dataset("values", (int(lengths.sum()),), "<f8", fill_time="never")
        gathered: list[np.ndarray] = []
        first = stop = 0
        for row, array in enumerate(numbers):
            if checksummed is None or not checksummed[row]:
                table["crc32"][row] = zlib.crc32(array.data)
            gathered.append(array)
            stop += len(array)
            if stop - first >= WRITE_NUMBERS or row == len(table) - 1:
                values[first:stop] = np.concatenate(gathered) if len(gathered) > 1 else array
                gathered, first = [], stop
            if target.error is not None:
                break
        file.create_dataset("batches", data=table).attrs["crc32"] = zlib.crc32(table.tobytes())
        for name, document in documents.items():
            text = json.dumps(document).encode()
            file.create_dataset(name, data=np.bytes_(text)).attrs["crc32"] = zlib.crc32(text)
        if extra is not None and target.error is None:
            extra(file, table)


def write_archive(
    path: Path,
    archive: Archive,
    documents: Mapping[str, Any] | None = None,
    extra: Any = None,
    numbers: Iterable[np.ndarray] | None = None,
) -> None:
    """Everything as one file, in order. `numbers` may wrap the archive's own."""
    failures = [asdict(failure) for failure in archive.failures[:MAX_FAILURE_RECORDS]]
    documents = {"failures": failures, **(documents or {})}
    write_batches(path, archive.rows, numbers or archive.numbers(), documents, ~archive.shortened, extra)


DOCUMENTS = ("failures", "campaign", "status")


class Damaged(Exception):
    """A file that cannot be read as it was written."""


def check_version(version: Any, path: Path) -> None:
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this hpcmf reads versions up to {FORMAT_VERSION}. "
            "It was written by a newer release: upgrade hpcmf."
        )


class Segment:
    """The file stays open, so it can be read even after compaction has removed its name."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._raw = retried(path, lambda: open(path, "rb", buffering=0))  # noqa: SIM115
        try:
            with self._hdf5() as file:
                if path.name == RESULTS and "format_version" not in file.attrs and "batches" not in file:
                    raise InputError(f"{path} is not hpcmf's. Choose another directory.")
                check_version(file.attrs["format_version"], path)
                self.table = _checked(file["batches"], lambda array: array.astype(ROW))
                self.documents = {
                    name: json.loads(_checked(file[name])) for name in DOCUMENTS if name in file
                }
                self._origin = file["values"].id.get_offset()
        except (InputError, ReadFailed):
            self.close()
            raise
        except Exception as error:
            self.close()
            raise Damaged(str(error)) from None

    def close(self) -> None:
        self._raw.close()

    def read(self, offset: int, size: int) -> np.ndarray:
        if self._origin is None:  # someone has repacked the file with compression
            with self._hdf5() as file:
                return file["values"][offset : offset + size]
        numbers = np.empty(size, "<f8")
        if read_into(numbers.data, self.path, self._raw.fileno(), self._origin + 8 * offset) < numbers.nbytes:
            numbers[:] = np.nan
        return numbers

    def intact(self, rows: slice = slice(None)) -> np.ndarray:
        """Which rows of the table still match their checksums."""
        table = self.table[rows]
        columns = table["offset"].tolist(), sizes(table).tolist(), table["crc32"].tolist()
        matches = [
            zlib.crc32(self.read(at, size).data) == crc for at, size, crc in zip(*columns, strict=True)
        ]
        return np.array(matches, dtype=bool)

    @contextmanager
    def _hdf5(self) -> Iterator[h5py.File]:
        # Through a Python file HDF5 takes no lock, which Lustre and NFS might refuse.
        source = _ForgivingFile(self.path, self._raw.fileno())
        try:
            with h5py.File(source, "r") as file:
                yield file
        finally:
            if isinstance(source.error, OSError):
                raise ReadFailed(f"Cannot read {self.path}: {source.error.strerror}. It is left as it is.")
            if source.error is not None:
                raise source.error


def _checked(dataset: h5py.Dataset, convert: Any = bytes) -> Any:
    content = convert(dataset[()])
    if zlib.crc32(content if isinstance(content, bytes) else content.tobytes()) != dataset.attrs["crc32"]:
        raise Damaged(f"the checksum of {dataset.name} does not match")
    return content


def add_views(
    file: h5py.File, table: np.ndarray, record: Mapping[str, Any], status: Mapping[str, Any]
) -> None:
    """Users' names are attributes, never parts of a path, so any text will do."""
    names = list(record["models"])
    for (stream, model), rows in series(table[table["stream"] < SUMMARISED]).items():
        group = file.require_group(f"samples/{stream}")
        group.attrs["purpose"] = purpose_name(stream)
        group.attrs["models"] = [names[member] for member in group_of(stream)]
        view = _view(group, str(model), table[rows], file["values"])
        view.attrs["model"], view.attrs["outputs"] = names[model], record["layout"]["given"][model]
    estimates = file.create_group("estimates", track_order=True)
    for number, (name, mean) in enumerate(status.get("mean", {}).items()):
        estimate = estimates.create_dataset(str(number), data=np.array(mean, dtype=float))
        estimate.attrs["name"] = name
        for key in ("stderr", "dof"):
            estimate.attrs[key] = np.array(status[key][name], dtype=float)


def _view(group: h5py.Group, name: str, rows: np.ndarray, values: h5py.Dataset) -> h5py.Dataset:
    """A virtual dataset `[sample, column]` over the flat values, so nothing is stored twice."""
    ranges, columns = runs(rows), int(rows["width"][0] + rows["inputs"][0])
    layout = h5py.VirtualLayout((ranges[-1][1], columns), "<f8")
    source, offset = h5py.VirtualSource(".", "values", values.shape, values.dtype), int(rows["offset"][0])
    for start, stop in ranges:
        layout[start:stop] = source[offset : (offset := offset + (stop - start) * columns)]
    return group.create_virtual_dataset(name, layout, fillvalue=np.nan)
