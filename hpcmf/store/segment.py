"""Reading one file of batches, and telling whether it is damaged."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcmf.errors import InputError
from hpcmf.store.paths import RESULTS
from hpcmf.store.table import ROW, sizes
from hpcmf.store.writing import FORMAT_VERSION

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
        self._raw = open(path, "rb")  # noqa: SIM115
        try:
            # Through a Python file HDF5 takes no lock, which Lustre and NFS might refuse.
            with h5py.File(self._raw, "r") as file:
                if path.name == RESULTS and "format_version" not in file.attrs and "batches" not in file:
                    raise InputError(f"{path} is not hpcmf's. Choose another directory.")
                check_version(file.attrs["format_version"], path)
                self.table = _checked(file["batches"], lambda array: array.astype(ROW))
                self.documents = {
                    name: json.loads(_checked(file[name])) for name in DOCUMENTS if name in file
                }
                self._origin = file["values"].id.get_offset()
        except InputError:
            self.close()
            raise
        except Exception as error:
            self.close()
            raise Damaged(str(error)) from None

    def close(self) -> None:
        self._raw.close()

    def read(self, offset: int, size: int) -> np.ndarray:
        if self._origin is None:  # someone has repacked the file with compression
            with h5py.File(self._raw, "r") as file:
                return file["values"][offset : offset + size]
        numbers = np.empty(size, "<f8")
        if os.preadv(self._raw.fileno(), [numbers.data], self._origin + 8 * offset) < numbers.nbytes:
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


def _checked(dataset: h5py.Dataset, convert: Any = bytes) -> Any:
    content = convert(dataset[()])
    if zlib.crc32(content if isinstance(content, bytes) else content.tobytes()) != dataset.attrs["crc32"]:
        raise Damaged(f"the checksum of {dataset.name} does not match")
    return content
