"""Retrying reads. A shared file system may fail to read a sound file, which must not pass for damage."""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from hpcmf.errors import HpcmfError

# 13 s in all. Running again loses nothing, so a longer outage need not keep a job's cores waiting.
PAUSES = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4)
_LASTING = (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError)

Read = TypeVar("Read")


class ReadFailed(HpcmfError):
    """The file system keeps failing. That says nothing of the file's content."""


def retried(path: Path, read: Callable[[], Read]) -> Read:
    pauses = iter(PAUSES)
    while True:
        try:
            return read()
        except _LASTING:
            raise
        except OSError as error:
            if (pause := next(pauses, None)) is None:
                raise ReadFailed(
                    f"Cannot read {path}: {error.strerror}, in {len(PAUSES) + 1} tries. It is left as it is. "
                    "Run the same command again when the file system is back."
                ) from None
        time.sleep(pause)


def read_into(buffer: memoryview, path: Path, descriptor: int, position: int) -> int:
    """Fewer bytes than fit only at the end of the file. A read that meets an error midway is just short."""
    rest = buffer.cast("B")
    while rest and (count := retried(path, partial(os.preadv, descriptor, [rest], position))):
        rest, position = rest[count:], position + count
    return buffer.nbytes - len(rest)


def names_in(folder: Path) -> list[str]:
    """`Path.glob` and `Path.exists` may take an error for absence."""
    try:
        return sorted(retried(folder, partial(os.listdir, folder)))
    except (FileNotFoundError, NotADirectoryError):
        return []
