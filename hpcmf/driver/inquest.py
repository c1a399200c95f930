"""Learning from the jobs that died: which models to run with care, and which samples to try no more.

A launcher kills every rank when one dies, so being in flight proves nothing. A sample is blamed only on
evidence: the stack that its process left, or the word of a worker that saw its child die.
"""

import json
import shutil
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from hpcmf.errors import HpcmfError
from hpcmf.parallel.flight import Flight, last_flight
from hpcmf.parallel.launch import tell_launcher
from hpcmf.store import paths
from hpcmf.store.archive import Archive
from hpcmf.store.atomic import write_json
from hpcmf.tasks import Precautions

JOB, EVIDENCE = "job", "evidence.json"
# After an unexplained death, so many of the evaluations that were running are named.
FLIGHTS_SHOWN = 3


@dataclass
class Evidence:
    """What is known of the deaths since a job last ended in good order.

    Attributes:
        crashes: each flight that left a stack, with that stack.
        bystanders: the flights of unexplained deaths.
        stored: how many evaluations were stored when the last job began.
        stalled: the models of the last job's flights, if it died unexplained.
    """

    suspects: list[int] = field(default_factory=list)
    crashes: list[tuple[Flight, str]] = field(default_factory=list)
    bystanders: list[Flight] = field(default_factory=list)
    stored: int = 0
    stalled: list[int] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            evidence = cls(**json.loads(path.read_bytes()))
            evidence.crashes = [(Flight(*flight), stack) for flight, stack in evidence.crashes]
            evidence.bystanders = [Flight(*flight) for flight in evidence.bystanders]
        except (OSError, ValueError, TypeError):  # without it, a crash must merely happen again
            return cls()
        return evidence

    def add(self, flights: dict[Flight, str], stored: int) -> None:
        """One kill is chance. A second on the same samples, or with no progress, may be a memory limit."""
        crashes = [(flight, stack) for flight, stack in flights.items() if stack]
        self.crashes += [crash for crash in crashes if self._strikes()[crash[0]] < 2]
        accused = {flight.model for flight, _ in crashes}
        if not crashes:
            accused = {new.model for new in flights if any(map(new.overlaps, self.bystanders))}
            accused |= {new.model for new in flights if stored == self.stored and new.model in self.stalled}
            self.bystanders = [*flights, *self.bystanders][: 4 * len(flights)]
            self.stalled = sorted({flight.model for flight in flights})
        self.suspects = sorted({*self.suspects, *accused})

    def fatal(self) -> dict[tuple[int, int], dict[int, str]]:
        found: dict[tuple[int, int], dict[int, str]] = {}
        strikes = self._strikes()
        for flight, stack in self.crashes:
            if flight.samples == 1 and strikes[flight] >= 2:
                found.setdefault((flight.model, flight.stream), {})[flight.start] = stack
        return found

    def _strikes(self) -> Counter[Flight]:
        return Counter(flight for flight, _ in self.crashes)


class Inquest:
    """While its block runs, the folder `in-flight` is there. A job that dies leaves it for the next.

    Its file `job` says how far the job had come when it began, in samples and in evidence. If two jobs in a
    row leave the same words there, a third would fare no better, and whoever starts them gives up.
    """

    def __init__(self, directory: Path | None, earlier: Archive, names: Sequence[str]) -> None:
        self._folder, self._names = directory and directory / paths.IN_FLIGHT, names
        self._stored = int(earlier.table["count"].sum())
        self.precautions = Precautions(suspects=frozenset(f.model for f in earlier.failures if f.crashed))

    def __enter__(self) -> None:
        if (folder := self._folder) is None:
            return
        evidence = Evidence()
        if (folder / JOB).exists():
            evidence, flights = Evidence.read(folder / EVIDENCE), self._flights(folder)
            evidence.add(flights, self._stored)
            self._report(flights)
        evidence.stored, suspects = self._stored, self.precautions.suspects | {*evidence.suspects}
        self.precautions = Precautions(folder, suspects, evidence.fatal())
        standing = f"{self._stored}-{len(suspects)}-{len(evidence.crashes)}-{len(evidence.stalled)}"
        # A disk that is full is reported by the store, as soon as there is something to save.
        with suppress(OSError, HpcmfError):
            folder.mkdir(exist_ok=True)
            for path in folder.glob("worker-*"):
                path.unlink()
            write_json(folder / EVIDENCE, vars(evidence), durable=False)
            (folder / JOB).write_text(standing)
            tell_launcher(f"working:{standing}")

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        folder = self._folder
        # Under some launchers the master outlives a worker that has crashed, until it is told to stop.
        if folder is None or (kind is not None and any(self._flights(folder).values())):
            return
        tell_launcher("ended")
        with suppress(OSError):
            (folder / JOB).unlink()
        shutil.rmtree(folder, ignore_errors=True)

    def _flights(self, folder: Path) -> dict[Flight, str]:
        """Each with its stack, or with none. The ranks of a team have the same flight."""
        found = filter(None, map(last_flight, sorted(folder.glob("worker-*"))))
        known = (each for each in found if each[0].model < len(self._names))
        return dict(sorted(known, key=lambda each: bool(each[1])))

    def _report(self, flights: dict[Flight, str]) -> None:
        crashed = [flight for flight, stack in flights.items() if stack]
        named = [flight.described(self._names) for flight in crashed or flights]
        more = f" and {len(named) - FLIGHTS_SHOWN:,} more" if len(named) > FLIGHTS_SHOWN else ""
        if named:
            how = "crashed in" if crashed else "was killed while it ran"
            listed = ", ".join(named[:FLIGHTS_SHOWN])
            print(f"The last job {how} {listed}{more}. That is tried again.", file=sys.stderr, flush=True)
