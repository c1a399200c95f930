"""Committing batches and merging segments in the background, so that the master goes on serving workers."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hpcmf.arrays import Floats
from hpcmf.errors import HpcmfError
from hpcmf.store import paths
from hpcmf.store.archive import Archive, numbers_of, table_of
from hpcmf.store.atomic import write_json
from hpcmf.store.segment import Damaged, Segment, write_archive, write_batches
from hpcmf.tasks import Batch, Failure

COMMIT_SECONDS, COMMIT_BYTES = 1.0, 6 * 2**20
FAN_IN, TIERS = 24, 6


class _Closing(Exception):
    """A merge is not worth waiting for."""


class Committer:
    """`confirm` raises if this writer has lost its claim. An error in the background is raised by `check`."""

    def __init__(self, directory: Path, confirm: Callable[[], None]) -> None:
        self.directory, self._confirm = directory, confirm
        self._batches: list[Batch] = []
        self._failures: list[Failure] = []
        self._status: Any = None
        self._bytes = 0
        self.advanced = False
        self._error: HpcmfError | None = None
        self._taking, self._writing = threading.Condition(), threading.Lock()
        self._closing, self._merge_due = False, threading.Event()
        self._threads = [
            threading.Thread(target=job, daemon=True) for job in (self._keep_committing, self._merge)
        ]
        for thread in self._threads:
            thread.start()

    def add(self, batch: Batch | None, failures: tuple[Failure, ...]) -> None:
        with self._taking:
            # Memory stays bounded when the disk is the slower side.
            self._taking.wait_for(lambda: self._bytes < COMMIT_BYTES or self._error is not None)
            self._failures += failures
            if batch is not None:
                self._batches.append(batch)
                self._bytes += batch.values.nbytes
            if self._bytes >= COMMIT_BYTES:
                self._taking.notify_all()

    def publish(self, status: Any) -> None:
        """It is written after the batches that it counts."""
        with self._taking:
            self._status = status

    def check(self) -> None:
        if self._error is not None:
            raise self._error

    def commit(self) -> None:
        with self._writing:
            self.check()
            with self._taking:
                batches, failures, status = self._batches, self._failures, self._status
                self._batches, self._failures, self._status, self._bytes = [], [], None, 0
                self._taking.notify_all()
            if batches or failures or status is not None:
                self._confirm()
            if batches or failures:
                documents = {"failures": [asdict(failure) for failure in failures]} if failures else {}
                path = paths.new_segment(self.directory, 0)
                write_batches(path, table_of(batches), map(numbers_of, batches), documents)
                self.advanced |= bool(batches)
                self._merge_due.set()
            if status is not None:
                write_json(self.directory / paths.STATUS, status, durable=False)

    def close(self) -> None:
        with self._taking:
            self._closing = True
            self._taking.notify_all()
        self._merge_due.set()
        for thread in self._threads:
            thread.join()

    def _keep_committing(self) -> None:
        while not self._closing and self._error is None:
            with self._taking:
                self._taking.wait_for(lambda: self._closing or self._bytes >= COMMIT_BYTES, COMMIT_SECONDS)
            if not self._closing:
                self._guarded(self.commit)

    def _merge(self) -> None:
        while self._merge_due.wait() and not self._closing and self._error is None:
            self._merge_due.clear()
            # A damaged segment is left for the next start to set aside.
            with suppress(_Closing, Damaged):
                self._guarded(self._merge_full_tiers)

    def _merge_full_tiers(self) -> None:
        for tier in range(TIERS):
            while len(full := paths.segments(self.directory, tier)[: 4 * FAN_IN]) >= FAN_IN:
                with Archive([Segment(path) for path in full]) as archive:
                    numbers = map(self._unless_closing, archive.numbers())
                    write_archive(paths.new_segment(self.directory, tier + 1), archive, numbers=numbers)
                self._confirm()
                for path in full:
                    path.unlink()

    def _unless_closing(self, numbers: Floats) -> Floats:
        if self._closing:
            raise _Closing
        return numbers

    def _guarded(self, action: Callable[[], None]) -> None:
        try:
            action()
        except (_Closing, Damaged):
            raise
        except Exception as error:
            known = isinstance(error, HpcmfError)
            with self._taking:
                self._error = error if known else HpcmfError(f"Saving to {self.directory} failed: {error!r}")  # type: ignore[assignment]
                self._taking.notify_all()
