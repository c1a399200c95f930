"""Writing one immutable HDF5 file of batches. Segments and `results.h5` have the same format."""

import io
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcmf.store.atomic import replacing
from hpcmf.store.table import sizes

FORMAT_VERSION = 1
WRITE_NUMBERS = 2**15


class _ForgivingFile(io.RawIOBase):
    """Keeps write errors from HDF5, which can crash while it tidies up after one, and raises them later."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._position = descriptor, 0
        self.error: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position}.get(whence)
        self._position = offset + (os.fstat(self._descriptor).st_size if origin is None else origin)
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = os.pread(self._descriptor, len(buffer), self._position).ljust(len(buffer), b"\0")
        buffer[:] = data
        self._position += len(data)
        return len(data)

    def write(self, buffer: Any) -> int:
        data, written = memoryview(buffer).cast("B"), 0
        try:
            while written < len(data) and self.error is None:
                written += os.pwrite(self._descriptor, data[written:], self._position + written)
        except OSError as error:
            self.error = error.with_traceback(None)
        self._position += len(data)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            os.ftruncate(self._descriptor, size or self._position)
        except OSError as error:
            self.error = self.error or error
        return size or self._position


@contextmanager
def new_hdf5(path: Path) -> Iterator[tuple[h5py.File, _ForgivingFile]]:
    """It appears at `path` complete or not at all. A long write may stop once the target has an `error`."""
    with replacing(path) as descriptor:
        target = _ForgivingFile(descriptor)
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
