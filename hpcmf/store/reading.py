"""Reading a campaign directory, which is safe while a job writes to it."""

import json
import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

from hpcmf.errors import HpcmfError, InputError
from hpcmf.store import paths
from hpcmf.store.archive import Archive
from hpcmf.store.claim import is_claimed
from hpcmf.store.records import split
from hpcmf.store.retrying import retried
from hpcmf.store.segment import Damaged, Segment, check_version

Directory = str | os.PathLike[str]
Read = TypeVar("Read")


class Stored:
    """A campaign or a design on disk.

    Attributes:
        record: what defines it.
        state: the study's, as JSON.
        status: the estimates and progress last published; empty before the first.
    """

    def __init__(self, directory: Directory) -> None:
        self.directory = Path(directory).expanduser()
        document, self.status = _steadily(self._documents)
        if self.status.get("state") == "running" and not is_claimed(self.directory):
            # The job may have ended in good order since the first look.
            document, self.status = _steadily(self._documents)
            if self.status.get("state") == "running":
                self.status["state"] = "stopped"
        self.record, self.state = split(document)

    @property
    def kind(self) -> str:
        return self.record["kind"]

    def archive(self, verify: slice = slice(None)) -> Archive:
        """The samples; close it after use. `verify` says which of each file's batches to check for damage."""
        return _steadily(lambda: self._archive(verify))

    def _archive(self, verify: slice) -> Archive:
        with ExitStack() as undo:
            files, segments = paths.sample_files(self.directory), []
            for path in files:
                segments.append(segment := _opened(path))
                undo.callback(segment.close)
            if not set(paths.sample_files(self.directory)) >= set(files):
                raise FileNotFoundError
            for segment in segments:
                if not segment.intact(verify).all():
                    raise _damaged(segment.path)
            undo.pop_all()
        return Archive(segments)

    def _documents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        record, status = read_document(self.directory / paths.RECORD), _status(self.directory)
        if record is not None:
            return record, status or {"state": "running"}
        if not paths.results(self.directory):
            raise InputError(
                f"There is no campaign in {self.directory}. Give the directory that a run wrote."
            )
        results = _opened(self.directory / paths.RESULTS)
        results.close()
        return results.documents["campaign"], results.documents["status"]


def read_document(path: Path) -> dict[str, Any] | None:
    try:
        document = json.loads(retried(path, path.read_bytes))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError:
        document = None
    if not isinstance(document, dict) or "format_version" not in document:
        raise InputError(f"{path} is damaged, or is not hpcmf's. Restore it, or choose another directory.")
    check_version(document["format_version"], path)
    return document


def stored_statistics(directory: Directory) -> dict[str, Any]:
    """The costs and covariances that a campaign has measured, in the form of a statistics file."""
    statistics = Stored(directory).status.get("statistics")
    if statistics is None:
        raise InputError(f"{directory} has no statistics yet. Let a campaign finish its pilot there first.")
    return statistics


def _status(directory: Path) -> dict[str, Any] | None:
    try:
        return json.loads(retried(directory / paths.STATUS, (directory / paths.STATUS).read_bytes))
    except (OSError, ValueError):  # it is not synced, so a power cut may leave it empty
        return None


def _opened(path: Path) -> Segment:
    try:
        return Segment(path)
    except Damaged:
        raise _damaged(path) from None


def _damaged(path: Path) -> HpcmfError:
    return HpcmfError(
        f"{path} is damaged. Run the campaign again: it computes what was lost and keeps the rest."
    )


def _steadily(read: Callable[[], Read]) -> Read:
    """A running job may remove a file between our listing and our opening it."""
    for attempt in range(50):
        try:
            return read()
        except FileNotFoundError:
            time.sleep(0.01 * attempt)
        except PermissionError as error:
            raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from None
    return read()
