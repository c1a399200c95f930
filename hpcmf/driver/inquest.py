"""Learning from the jobs that died: which models to run with care, and which samples to try no more.

A launcher kills every rank when one dies, so being in flight proves nothing. A sample is blamed only on
evidence: the stack that its process left, the word of a worker that saw its child die, or a second death
while it ran alone.
"""

import json
import os
import shutil
import sys
import uuid
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from hpcmf.errors import HpcmfError
from hpcmf.models.problem import Problem
from hpcmf.parallel.flight import Flight, last_flight
from hpcmf.parallel.launch import tell_launcher
from hpcmf.store import paths
from hpcmf.store.archive import Archive
from hpcmf.store.atomic import replacing, write_json
from hpcmf.tasks import Precautions

JOB, EVIDENCE = "job", "evidence.json"
# After a death, so many of the evaluations that were running are named.
FLIGHTS_SHOWN = 3
# Each doubtful sample keeps all other workers idle, so no more than these are tried alone.
MOST_DOUBTFUL = 16
NO_STACK = "It left no stack, as when memory runs out. Nothing else was running the second time."


@dataclass
class Evidence:
    """What is known of the deaths since a job last ended in good order. One without a stack is unexplained.

    Attributes:
        code: the models' digests. What is known of other code counts for nothing.
        crashes: each flight that is known to have ended a job, with its stack.
        bystanders: the flights of unexplained deaths.
        doubtful: those of the last one that now run alone, because no child can take them.
        stored: how many evaluations were stored when the last job began.
        stalled: the models in flight at the last unexplained death.
    """

    code: list[str]
    suspects: list[int] = field(default_factory=list)
    crashes: list[tuple[Flight, str]] = field(default_factory=list)
    bystanders: list[Flight] = field(default_factory=list)
    doubtful: list[Flight] = field(default_factory=list)
    stored: int = 0
    stalled: list[int] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> Self | None:
        try:
            evidence = cls(**json.loads(path.read_bytes()))
            evidence.crashes = [(Flight(*flight), stack) for flight, stack in evidence.crashes]
            evidence.bystanders = [Flight(*flight) for flight in evidence.bystanders]
            evidence.doubtful = [Flight(*flight) for flight in evidence.doubtful]
        except (OSError, ValueError, TypeError):  # without it, a crash must merely happen again
            return None
        return evidence

    def add(self, flights: dict[Flight, str], stored: int, in_place: Collection[int]) -> None:
        """`in_place` has the models that cannot run in a child."""
        crashes = [(flight, stack) for flight, stack in flights.items() if stack]
        if not crashes:
            alone = [each for each in self.doubtful if each in flights and all(map(each.overlaps, flights))]
            crashes = [(flight, NO_STACK) for flight in alone] * 2
        for flight, stack in crashes:
            if self._strikes()[flight] < 2:
                self.crashes.append((flight, stack))
        self.suspects = sorted({*self.suspects, *(flight.model for flight, _ in crashes)})
        if not crashes:
            self._add_unexplained(list(flights), stored, in_place)

    def fatal(self) -> dict[tuple[int, int], dict[int, str]]:
        found: dict[tuple[int, int], dict[int, str]] = {}
        strikes = self._strikes()
        for flight, stack in self.crashes:
            if flight.samples == 1 and strikes[flight] >= 2:
                found.setdefault((flight.model, flight.stream), {})[flight.start] = stack
        return found

    def standing(self) -> str:
        """It changes with whatever may let the next job get further."""
        counts = self.stored, len(self.suspects), len(self.crashes), len(self.doubtful), len(self.stalled)
        return "-".join(map(str, counts))

    def _add_unexplained(self, flights: list[Flight], stored: int, in_place: Collection[int]) -> None:
        """One kill is chance. A second on the same samples, or with no progress, may be a memory limit."""
        accused = {new.model for new in flights if any(map(new.overlaps, self.bystanders))}
        accused |= {new.model for new in flights if stored == self.stored and new.model in self.stalled}
        self.suspects = sorted({*self.suspects, *accused})
        self.bystanders = [*flights, *self.bystanders][: 4 * len(flights)]  # some four deaths' worth
        self.stalled = sorted({flight.model for flight in flights})
        singles = (each for each in flights if each.samples == 1 and each.model in self.suspects)
        doubtful = [each for each in singles if each.model in in_place]
        # Those of earlier deaths stay, since they may not have had their turn.
        self.doubtful = [*dict.fromkeys([*self.doubtful, *doubtful[:MOST_DOUBTFUL]])]

    def _strikes(self) -> Counter[Flight]:
        return Counter(flight for flight, _ in self.crashes)


class Inquest:
    """While its block runs, the folder `in-flight` is there. A job that dies leaves it for the next.

    Its file `job` says how far the job has come, in samples and in evidence. If two jobs in a row leave the
    same word there, a third would fare no better, and whoever starts them gives up.
    """

    def __init__(
        self, directory: Path | None, earlier: Archive, problem: Problem, workers: int, code: list[str]
    ) -> None:
        self._folder, self._names, self._code = (
            directory and directory / paths.IN_FLIGHT,
            problem.model_names,
            code,
        )
        self._stored, self._advanced = int(earlier.rows["count"].sum()), False
        self._in_place = {
            index
            for index, model in enumerate(problem.models)
            if model.isolate is False or min(model.ranks, workers) > 1
        }
        self.precautions = Precautions(suspects=frozenset(f.model for f in earlier.failures if f.crashed))

    def __enter__(self) -> None:
        if (folder := self._folder) is None:
            return
        evidence = Evidence.read(folder / EVIDENCE)
        if evidence is None or evidence.code != self._code:
            evidence = Evidence(self._code, sorted(self.precautions.suspects))
        else:
            evidence.add(flights := self._flights(folder), self._stored, self._in_place)
            self._report(flights)
        evidence.stored = self._stored
        doubtful = frozenset((each.model, each.stream, each.start) for each in evidence.doubtful)
        self.precautions = Precautions(folder, frozenset(evidence.suspects), evidence.fatal(), doubtful)
        # A disk that is full is reported by the store, as soon as there is something to save.
        with suppress(OSError, HpcmfError):
            folder.mkdir(exist_ok=True)
            for path in folder.glob("worker-*"):
                path.unlink()
            write_json(folder / EVIDENCE, vars(evidence), durable=False)
            self._announce(folder, evidence.standing())

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        folder = self._folder
        # Under some launchers the master outlives a worker that has crashed, until it is told to stop.
        if folder is None or (kind is not None and any(self._flights(folder).values())):
            return
        tell_launcher("ended")
        for name in (JOB, EVIDENCE):
            with suppress(OSError):
                (folder / name).unlink()
        shutil.rmtree(folder, ignore_errors=True)

    def note_progress(self) -> None:
        """A job that has stored something is worth starting again, however it dies."""
        if self._folder is not None and not self._advanced:
            self._advanced = True
            with suppress(HpcmfError):
                self._announce(self._folder, uuid.uuid4().hex)

    def _announce(self, folder: Path, standing: str) -> None:
        with replacing(folder / JOB, durable=False) as descriptor:
            os.write(descriptor, standing.encode())
        tell_launcher(f"working:{standing}")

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
            print(
                f"The last job {how} {', '.join(named[:FLIGHTS_SHOWN])}{more}.", file=sys.stderr, flush=True
            )
