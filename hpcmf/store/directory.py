"""The writer's view of a campaign directory."""

import os
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from hpcmf.errors import HpcmfError, InputError
from hpcmf.store import paths
from hpcmf.store.archive import Archive, batch_of
from hpcmf.store.atomic import UNFINISHED, cannot_write, sync_directory, write_json
from hpcmf.store.claim import Claim
from hpcmf.store.committer import Committer
from hpcmf.store.reading import read_document
from hpcmf.store.records import split
from hpcmf.store.retrying import ReadFailed
from hpcmf.store.segment import (
    FORMAT_VERSION,
    MAX_FAILURE_RECORDS,
    Damaged,
    Segment,
    add_views,
    write_archive,
)
from hpcmf.tasks import Outcome


class DirectoryStore:
    """Nothing that a reader sees changes until something is saved.

    Attributes:
        record: what defines the campaign; empty for a new one.
        state: the study's, as last saved.
        earlier: the samples of earlier jobs.
        final: the status of a campaign that is finished and intact.
    """

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        if directory.exists() and not directory.is_dir():
            raise InputError(f"{directory} is a file. Give a directory for the campaign.")
        try:
            self._new = not directory.exists()
            directory.mkdir(parents=True, exist_ok=True)
            self._claim = Claim(directory)
        except (PermissionError, NotADirectoryError) as error:
            raise InputError(f"Cannot write to {directory}: {error.strerror}. Choose another.") from None
        except OSError as error:
            raise cannot_write(directory, error) from None
        self._committer: Committer | None = None
        self.earlier = Archive()
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        record, self.final = read_document(self.directory / paths.RECORD), None
        if record is None and paths.results(self.directory):
            with suppress(Damaged):
                results = Segment(self.directory / paths.RESULTS)
                results.close()
                record, self.final = results.documents["campaign"], results.documents["status"]
        if record is None and paths.segments(self.directory):
            raise InputError(
                f"{self.directory} has samples but no {paths.RECORD}, which says what they are samples of. "
                "Restore it, or choose another directory."
            )
        if record is None and (self.directory / paths.STATUS).exists():
            raise InputError(
                f"{self.directory} has a {paths.STATUS} but no campaign. Choose another directory."
            )
        self.record, self.state = split(record or {})
        (self.directory / paths.SEGMENTS).mkdir(exist_ok=True)
        for folder in (self.directory, self.directory / paths.SEGMENTS):
            for leftover in folder.glob(f".*{UNFINISHED}"):
                leftover.unlink(missing_ok=True)
        segments, notes = verified_segments(self.directory)
        self.earlier = Archive(segments)
        self._failures = len(self.earlier.failures)
        if notes:
            self.final, self.record["damage"] = None, self.record.get("damage", []) + notes
            if record is not None:
                self.save(self.state)

    def save(self, state: dict[str, Any]) -> None:
        """The samples go first, so that a kill cannot leave a state that speaks of samples not stored."""
        if self._committer is not None:
            self._committer.commit()
        self._claim.confirm()
        self.final, self.state, self.record["format_version"] = None, state, FORMAT_VERSION
        write_json(self.directory / paths.RECORD, {**self.record, **state})

    def add(self, outcome: Outcome) -> None:
        """It is written in the background, where an earlier error may have been waiting to be raised."""
        writer = self._writer()
        for batch in outcome.batches:
            self._failures += len(batch.failures)
            writer.add(batch, batch.failures if self._failures <= MAX_FAILURE_RECORDS else ())
        if outcome.summary is not None:
            writer.add(batch_of(outcome.summary), ())
        if outcome.failure is not None:
            writer.add(None, (outcome.failure,))
        writer.check()

    @property
    def advanced(self) -> bool:
        """Whether samples of this job have reached the disk."""
        return self._committer is not None and self._committer.advanced

    def publish(self, status: dict[str, Any]) -> None:
        self._writer().publish(status)

    def samples(self) -> Path:
        return self.directory

    def finish(self, state: dict[str, Any], status: dict[str, Any]) -> None:
        """Replace everything by one self-contained file."""
        self._stop_writing()
        self._claim.confirm()
        self.earlier.close()
        self.record["format_version"] = FORMAT_VERSION
        documents = {"campaign": {**self.record, **state}, "status": status}
        try:
            with Archive([Segment(path) for path in paths.sample_files(self.directory)]) as everything:
                views = partial(add_views, record=self.record, status=status)
                write_archive(self.directory / paths.RESULTS, everything, documents, views)
        except Damaged as error:
            raise HpcmfError(
                f"A file in {self.directory} is damaged ({error}). Run the same command again."
            ) from None
        # The record goes last: while it is there, the campaign counts as unfinished.
        for path in (
            *paths.segments(self.directory),
            self.directory / paths.STATUS,
            self.directory / paths.RECORD,
        ):
            path.unlink(missing_ok=True)
        sync_directory(self.directory)

    def close(self) -> None:
        try:
            self._stop_writing()
        finally:
            self.earlier.close()
            with suppress(OSError, ReadFailed):
                if self._claim.held():
                    (self.directory / paths.SEGMENTS).rmdir()
            self._claim.release()
            if self._new:
                with suppress(OSError):  # it goes only if it is empty
                    self.directory.rmdir()

    def _writer(self) -> Committer:
        if self._committer is None:
            self.save(self.state)
            self._committer = Committer(self.directory, self._claim.confirm)
        return self._committer

    def _stop_writing(self) -> None:
        committer, self._committer = self._committer, None
        if committer is not None:
            committer.close()
            committer.commit()


def verified_segments(directory: Path) -> tuple[list[Segment], list[str]]:
    """The sound files, with what could be saved from the others, and a note on each that was set aside."""
    sound, notes = [], []
    for path in paths.sample_files(directory):
        try:
            segment = Segment(path)
        except Damaged:
            notes.append(_set_aside(directory, path, "all its samples"))
            continue
        intact = segment.intact()
        if intact.all():
            sound.append(segment)
            continue
        lost, segment.table = int(segment.table["count"][~intact].sum()), segment.table[intact]
        with Archive([segment]) as saved:
            write_archive(rescue := paths.new_segment(directory, 1), saved)
        sound.append(Segment(rescue))
        notes.append(_set_aside(directory, path, f"{lost:,} of its evaluations"))
    return sound, notes


def _set_aside(directory: Path, path: Path, lost: str) -> str:
    target = directory / paths.DAMAGED / f"{path.name}.{uuid.uuid4().hex[:6]}"
    target.parent.mkdir(exist_ok=True)
    os.replace(path, target)
    return f"{path.name} was damaged and was set aside in {paths.DAMAGED}/; {lost} are computed again."
