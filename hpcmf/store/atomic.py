"""Writing a file so that a crash leaves the old version or the new, and never part of one."""

import errno
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hpcmf.errors import HpcmfError

UNFINISHED = ".hpcmf-part"


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[int]:
    """A file descriptor to write to. The file takes the place of `path` if the block succeeds."""
    part = path.with_name(f".{uuid.uuid4().hex}{UNFINISHED}")
    try:
        descriptor = os.open(part, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        try:
            yield descriptor
            if durable:
                os.fsync(descriptor)
        finally:
            os.close(descriptor)
        os.replace(part, path)
        if durable:
            sync_directory(path.parent)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            part.unlink()


def cannot_write(path: Path, error: OSError) -> HpcmfError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    fix = "The disk or your quota is full: free some space" if full else "Correct that"
    return HpcmfError(
        f"Cannot write {path}: {error.strerror}. {fix}, then run the same command again. "
        "Everything saved so far is safe."
    )


def sync_directory(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems refuse, and need no such call
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_json(path: Path, data: Any, durable: bool = True) -> None:
    with replacing(path, durable) as descriptor, open(descriptor, "w", closefd=False) as file:
        file.write(json.dumps(data))
