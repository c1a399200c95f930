"""What has been asked of offline models, and what has come back.

It is a folder of files with a JSON object on each line. Every file has one writer, and the order of the lines
does not matter. So results may be added at any time, by several processes, and without a lock.
"""

import hashlib
import json
import logging
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcmf.errors import InputError
from hpcmf.models.addresses import PICK_FREEZE, Addresses, addresses_of
from hpcmf.models.factors import Factors
from hpcmf.store import paths
from hpcmf.store.atomic import cannot_write, replacing, sync_directory
from hpcmf.store.retrying import names_in, retried

log = logging.getLogger("hpcmf")

# A spreadsheet saves a number as it shows it, which by default is with this many digits or more.
FEWEST_DIGITS = 6

Answer = list[float] | str  # the values, or why there are none


class Asked(NamedTuple):
    stream: int
    model: int
    sample: int
    point: list[float]
    pick: int | None = None  # in a stream of picks, the index of the sample that was picked

    def address(self, seed: int, factors: Factors | None) -> Addresses:
        """That of its noise, which the runs of a sample for Sobol' indices share."""
        picks = None if self.pick is None else np.array([[self.pick]], dtype=float)
        dimensions = len(self.point) * (2 if self.stream & PICK_FREEZE else 1)
        own = addresses_of(seed, self.stream, self.sample, 1, picks, dimensions)
        return own if factors is None else factors.noise(own)


def id_of(asked: Asked, name: str, version: str, seed: int) -> str:
    """It covers the inputs, so that other runs' results cannot pass. No spreadsheet reads it as a number."""
    rounded = [f"{x:.9g}" for x in asked.point]  # another machine may draw them with other round-off
    digest = hashlib.sha256(repr([asked.stream, name, version, seed, rounded]).encode()).hexdigest()
    return f"r{asked.sample}-{digest[:10]}"


def rounded_from(exact: float, shown: float, digits: int) -> bool:
    """Whether `shown` is `exact` to as many digits as it has, and to at least `digits`."""
    decimal = Decimal(repr(shown)).normalize()
    last = (
        min(int(decimal.as_tuple().exponent), decimal.adjusted() + 1 - digits)
        if shown or digits < 2
        else -330
    )
    return abs(exact - shown) <= 0.51 * 10.0**last + 1e-14 * abs(exact)


def _agree(first: Sequence[float], second: Sequence[float]) -> bool:
    return all(
        a == b or rounded_from(a, b, FEWEST_DIGITS) or rounded_from(b, a, FEWEST_DIGITS)
        for a, b in zip(first, second, strict=True)
    )


class Exchange:
    """All is by a request's id.

    Attributes:
        wanted: the requests that the latest job stopped for.
        failures: of runs that were marked as failed, though they may have values by now.
        dropped: failures that the study has gone on without.
        written: digests of the files of requests that we wrote.
        words: the columns of the inputs that are words.
    """

    def __init__(self, directory: Path) -> None:
        self.folder = directory / paths.EXCHANGE
        self.asked: dict[str, Asked] = {}
        self.values: dict[str, list[float]] = {}
        self.failures: dict[str, str] = {}
        self.wanted: list[str] = []
        self.words: list[int] = []
        self.dropped, self.written, self._disputed = set[str](), set[str](), set[str]()
        self._read: dict[str, int] = {}
        self._own: Path | None = None
        self.refresh()

    def refresh(self) -> None:
        """Take in what has been written since."""
        for name in sorted(names_in(self.folder)):
            if not name.endswith(".jsonl"):
                continue
            try:
                with retried(self.folder / name, lambda: open(self.folder / name, "rb")) as file:  # noqa: B023
                    file.seek(self._read.get(name, 0))
                    # A line without its end is still being written, or its writer was killed.
                    *lines, unfinished = file.read().split(b"\n")
                    self._read[name] = file.tell() - len(unfinished)
            except FileNotFoundError:
                continue
            for line in lines:
                try:
                    self._take(json.loads(line))
                except (ValueError, TypeError, AttributeError):
                    log.warning(f"{self.folder / name} is damaged. What it held is asked for again.")

    def outstanding(self) -> list[str]:
        return [key for key in self.wanted if key not in self.values and key not in self.failures]

    def is_new(self, key: str, answer: Answer, earlier: Mapping[str, Answer]) -> bool:
        """Refuses an answer that contradicts one that is stored, or is among the `earlier` of its file.

        A value may follow a failure, as when a run is repeated, unless the study has gone on without it.
        """
        known = given if isinstance(given := earlier.get(key), list) else self.values.get(key)
        if isinstance(answer, str):
            if key in self.failures or isinstance(given, str):
                return False
            if known is not None:
                raise InputError(f"{key} is marked as failed, but has the result {_shown(known)} already.")
        elif key in self.dropped:
            raise InputError(f"{key} was marked as failed, and the campaign has gone on without it.")
        elif known is not None and not _agree(known, answer):
            raise InputError(f"{key} has the result {_shown(answer)}, but had {_shown(known)} before.")
        return known is None

    def add(self, answers: Mapping[str, Answer], failures: Mapping[str, str]) -> None:
        """All of them or none, and on the disk before it returns. `failures` were made good in `answers`."""
        path = self._write({"answers": answers, "failures": failures})
        if self._disputed & answers.keys():
            path.unlink()
            raise InputError("Other results for the same runs were imported at the same time. Try again.")

    def append(self, key: str, answer: Answer) -> None:
        """Quicker than `add`. It outlasts this process, though perhaps not a power cut."""
        self._own = self._own or self._new_name()
        line = json.dumps({"answers": {key: answer}}).encode() + b"\n"
        try:
            with open(self._own, "ab") as file:
                file.write(line)
        except OSError as error:
            path, self._own = self._own, None  # part of a line may be left
            raise cannot_write(path, error) from None
        self._read[self._own.name] = self._read.get(self._own.name, 0) + len(line)
        self._take({"answers": {key: answer}})

    def want(self, requests: Mapping[str, Asked], words: Iterable[int], digest: str) -> None:
        if list(requests) != self.wanted or digest not in self.written:
            new = {key: asked for key, asked in requests.items() if key not in self.asked}
            self._write({"asked": new, "wanted": list(requests), "words": list(words), "written": [digest]})

    def drop(self, keys: Sequence[str]) -> None:
        if set(keys) - self.dropped:
            self._write({"dropped": keys})

    def _write(self, entry: Mapping[str, Any]) -> Path:
        path = self._new_name()
        with replacing(path) as descriptor, open(descriptor, "w", closefd=False) as file:
            file.write(json.dumps(entry) + "\n")
        self.refresh()
        return path

    def _new_name(self) -> Path:
        """Names are counted and not dated, since the clocks of two machines differ."""
        try:
            if not os.path.isdir(self.folder):
                self.folder.mkdir(exist_ok=True)
                sync_directory(self.folder.parent)
        except OSError as error:
            raise cannot_write(self.folder, error) from None
        number = max((int(name[:8]) for name in names_in(self.folder) if name[:8].isdecimal()), default=0)
        return self.folder / f"{number + 1:08d}-{uuid.uuid4().hex[:8]}.jsonl"

    def _take(self, entry: Mapping[str, Any]) -> None:
        self.asked |= {key: Asked(*each) for key, each in entry.get("asked", {}).items()}
        self.wanted, self.words = entry.get("wanted", self.wanted), entry.get("words", self.words)
        self.dropped.update(entry.get("dropped", ()))
        self.written.update(entry.get("written", ()))
        self.failures.update(entry.get("failures", {}))
        for key, answer in entry.get("answers", {}).items():
            if isinstance(answer, str):
                self.failures[key] = answer
            elif not _agree(self.values.setdefault(key, answer), answer):
                self._disputed.add(key)


def _shown(values: Sequence[float]) -> str:
    return ", ".join(map(repr, values[:6])) + ", ..." * (len(values) > 6)
