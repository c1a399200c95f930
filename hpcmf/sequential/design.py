"""Running, resuming and reading a sequential design."""

import os
from functools import partial
from typing import Any

from hpcmf.campaign.conduct import Venue, conduct
from hpcmf.campaign.costs import amount_of
from hpcmf.campaign.running import from_python
from hpcmf.campaign.session import Session
from hpcmf.models.problem import Problem
from hpcmf.mpi import world
from hpcmf.sequential.leading import Leader
from hpcmf.sequential.records import Record
from hpcmf.sequential.result import DesignResult
from hpcmf.sequential.settings import DesignSettings
from hpcmf.sequential.setup import setup_of
from hpcmf.store.reading import Stored


def design(
    problem: Problem,
    directory: str | os.PathLike[str] | None = None,
    *,
    budget: float | str | None = None,
    threshold: float | None = None,
    seed: int = 0,
    progress: bool = True,
    comm: Any = None,
    **options: Any,
) -> DesignResult:
    """Find where, and how probably, an output exceeds a threshold, choosing each run by MR-SUR.

    The same call works in one process and under MPI, where it returns on every rank. Called again, it
    resumes the design in `directory`, or extends it to a larger budget. After SIGINT, SIGTERM or SIGUSR1 the
    program exits with status 75; after `max_time` the result is returned with the state `stopped`.

    Args:
        directory: where every run is saved. Left out, nothing is written.
        budget: in the models' cost unit, or such as `"200 core-hours"`; the initial design counts.
        threshold: left out, the design builds an emulator of the output.
        progress: show it on stderr.
        comm: the communicator to run on, by default the world.
        options: any other key of a design file, such as `output`, `initial` or `fixed`.
    """
    given = {"budget": budget, "threshold": threshold, "seed": seed, **options}
    work = partial(run_design, problem, progress=progress)
    return from_python("hpcmf.design", DesignSettings, given, Venue(directory, world(comm)), work)


def run_design(problem: Problem, settings: DesignSettings, venue: Venue, progress: bool) -> DesignResult:
    def lead(session: Session) -> DesignResult:
        setup = setup_of(problem, settings, amount_of(settings.budget, problem), session.recall("sizes"))
        return Leader(session, setup).lead(progress)

    return conduct(problem, settings, venue, lead, kind="design", drop=True)


def load_design(directory: str | os.PathLike[str]) -> DesignResult:
    """The design as it stands, finished or not. It needs neither the models nor MPI."""
    stored = Stored(directory)
    record = Record.of(stored)
    with stored.archive() as archive:
        runs, _, steps = record.progress(archive)
    budget, notes = stored.record["budget"], stored.record["notes"]
    return DesignResult(stored.status, budget, record.domain, record.measure(), runs, steps, notes)
