"""`hpcmf.run`"""

import logging
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from hpcmf.campaign.brief import brief_of
from hpcmf.campaign.conduct import Venue, conduct
from hpcmf.campaign.loop import lead_campaign
from hpcmf.campaign.result import Result
from hpcmf.campaign.session import Session
from hpcmf.config.settings import Settings
from hpcmf.errors import STOPPED_STATUS
from hpcmf.files.schema import SectionType, validated
from hpcmf.models.problem import Problem
from hpcmf.mpi import world
from hpcmf.parallel.collectives import together
from hpcmf.parallel.signals import STOP

log = logging.getLogger("hpcmf")


def run(
    problem: Problem,
    directory: str | os.PathLike[str] | None = None,
    *,
    budget: float | str | None = None,
    tolerance: float | str | Mapping[str, float | str] | None = None,
    method: str = "mlblue",
    pilot: int | str | os.PathLike[str] | Mapping[str, Any] | None = None,
    seed: int = 0,
    plan_only: bool = False,
    progress: bool = True,
    comm: Any = None,
    **options: Any,
) -> Result:
    """Run, resume or extend a campaign, in this process or on all ranks. Every rank gets the result.

    After SIGINT, SIGTERM or SIGUSR1 the samples are saved and the program exits with status 75. After
    `max_time` the result is returned with the state `stopped`.

    Args:
        directory: where the campaign is kept. Left out, nothing is written.
        budget: in the models' cost unit, or such as `"200 core-hours"` where costs are measured.
        tolerance: on the standard error: `0.01`, `"1%"`, `"0.001sd"`, or a dict of these by output.
        method: `mlblue`, `acv-is`, `mfmc`, `mfmc-gruber`, `mlmc` or `mc`.
        pilot: its number of samples; a file or an earlier campaign with known statistics; or a dict
            like a campaign file's `[pilot]` table.
        plan_only: stop after the pilot, with the plan in `to_dict()["plan"]`.
        progress: show it on stderr.
        comm: the communicator to run on, by default the world.
        options: any other key of a campaign file, such as `max_samples`, `quantities` or `max_time`.
    """
    given = {"budget": budget, "tolerance": tolerance, "method": method, "pilot": pilot, "seed": seed}
    work = partial(run_campaign, problem, plan_only=plan_only, progress=progress)
    return from_python("hpcmf.run", Settings, given | options, Venue(directory, world(comm)), work)


def from_python(
    caller: str,
    schema: type[SectionType],
    given: Mapping[str, Any],
    venue: Venue,
    work: Callable[[SectionType, Venue], Any],
) -> Any:
    """What `run` and `design` share: check the settings, work, log the warnings, and exit after a signal."""
    given = {key: value for key, value in given.items() if value is not None}
    result = work(together(venue.comm, partial(validated, schema, given, caller)), venue)
    if venue.comm is None or venue.comm.rank == 0:
        for warning in result.warnings:
            log.warning("hpcmf: %s", warning)
    too_late = venue.comm is None and STOP.in_last_job  # to stop the work, but not to stop the program
    if too_late or (result.state == "stopped" and result.to_dict()["stopped_by"].startswith("SIG")):
        raise SystemExit(STOPPED_STATUS)
    return result


def run_campaign(
    problem: Problem, settings: Settings, venue: Venue, plan_only: bool, progress: bool
) -> Result:
    brief = together(venue.comm, partial(brief_of, problem, settings))

    def lead(session: Session) -> Result:
        return lead_campaign(session, brief, plan_only, progress)

    return conduct(problem, settings, venue, lead, "campaign", settings.on_failure == "drop")
