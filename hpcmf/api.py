"""`run`, `design`, `load` and `allocate`. Each imports what it needs, so that `allocate` loads no HDF5."""

import logging
import os
import signal
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from hpcmf.allocation.request import Request, Tolerance
from hpcmf.allocation.result import Allocation
from hpcmf.allocation.solve import solve
from hpcmf.config.statistics import Statistics, load_ensemble
from hpcmf.errors import STOPPED_STATUS, InputError
from hpcmf.models.problem import Problem

if TYPE_CHECKING:
    from hpcmf.campaign.result import Result
    from hpcmf.config.settings import RunSettings, Settings
    from hpcmf.sequential.result import DesignResult
    from hpcmf.sequential.settings import DesignSettings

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
) -> "Result":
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
    from hpcmf.config.settings import Settings

    given = {"budget": budget, "tolerance": tolerance, "method": method, "pilot": pilot, "seed": seed}
    work = partial(run_campaign, plan_only=plan_only, directory=directory, progress=progress)
    return _from_python("hpcmf.run", work, problem, Settings, given | options, comm)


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
) -> "DesignResult":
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
    from hpcmf.sequential.settings import DesignSettings

    given = {"budget": budget, "threshold": threshold, "seed": seed, **options}
    work = partial(run_design, directory=directory, progress=progress)
    return _from_python("hpcmf.design", work, problem, DesignSettings, given, comm)


def load(directory: str | os.PathLike[str]) -> Any:
    """The result of a stored campaign or design, finished or not. It needs no models and no MPI."""
    from hpcmf.campaign.result import Result
    from hpcmf.store.reading import Stored

    stored = Stored(directory)
    if stored.kind == "design":
        from hpcmf.sequential.stored import load_design

        return load_design(stored)
    return Result(stored.status, stored.directory)


def allocate(
    statistics: Statistics,
    *,
    budget: float | None = None,
    tolerance: float | str | Mapping[str, float | str] | None = None,
    method: str = "mlblue",
    objective: str = "relative",
    output_weights: Mapping[str, float] | None = None,
    max_group_size: int | None = None,
    groups: Sequence[Sequence[str]] | None = None,
    uncoupled: Sequence[Sequence[str]] = (),
    max_samples: Mapping[str, int] | None = None,
    min_samples: Mapping[str, int] | None = None,
    models: Sequence[str] | None = None,
    chain: Sequence[str] | None = None,
    taken: Mapping[tuple[str, ...], int] | None = None,
    costs: Mapping[str, float] | None = None,
    relaxed: bool = False,
    solver: str = "default",
    repair: bool = False,
) -> Allocation:
    """The samples of groups of models that give the least error for a budget or cost for a tolerance.

    Args:
        statistics: a file, a campaign directory, or a dict with `costs` and `covariance`.
        budget: in the models' cost unit; it includes the samples in `taken`.
        tolerance: on the standard error: `0.01`, `"1%"`, `"0.001sd"`, or a dict of these by output.
        method: `mlblue`, `acv-is`, `mfmc`, `mfmc-gruber`, `mlmc` or `mc`.
        objective: with a budget and several outputs, minimise the largest `relative` or `absolute`
            variance, or the variances' `sum` or `norm`.
        output_weights: factors on the variances in that objective.
        max_group_size: the most models evaluated on one sample.
        groups: the only groups allowed, as lists of model names.
        uncoupled: pairs of models that cannot share a sample.
        max_samples: caps on models' evaluations.
        min_samples: floors on models' evaluations.
        models: use only these.
        chain: the levels of MFMC or MLMC, in order, instead of the best ones.
        taken: samples that exist already, such as `{("fine", "coarse"): 30}`.
        costs: supplies or replaces models' costs.
        relaxed: leave the counts real.
        solver: `cvxopt` solves the semidefinite program of MLBLUE or ACV-IS with CVXOPT.
        repair: accept a covariance that is far from positive semidefinite; a note says how far it moved.
    """
    options = {name: value for name, value in locals().items() if name in Request.__dataclass_fields__}
    options["tolerance"] = None if tolerance is None else Tolerance.parse(tolerance)
    request = Request(**{name: value for name, value in options.items() if value is not None})
    return solve(load_ensemble(statistics, costs), request)


def run_campaign(
    problem: Problem, settings: "Settings", comm: Any, plan_only: bool, **where: Any
) -> "Result":
    """`where` holds the other fields of an `Invocation`."""
    from hpcmf.campaign.definition import define
    from hpcmf.campaign.study import CampaignStudy
    from hpcmf.driver.loop import Invocation
    from hpcmf.driver.ranks import run_study
    from hpcmf.parallel.collectives import together

    campaign = together(comm, partial(define, problem, settings))
    begin = partial(CampaignStudy, campaign, plan_only=plan_only)
    return run_study(Invocation("campaign", campaign.problem, settings, begin, comm=comm, **where))


def run_design(problem: Problem, settings: "DesignSettings", comm: Any, **where: Any) -> "DesignResult":
    """`where` holds the other fields of an `Invocation`."""
    from hpcmf.driver.loop import Invocation
    from hpcmf.driver.ranks import run_study
    from hpcmf.sequential.stored import begin_design

    begin = partial(begin_design, problem, settings, where["directory"])
    return run_study(Invocation("design", problem, settings, begin, comm=comm, **where))


def _from_python(
    caller: str,
    work: Callable[..., Any],
    problem: Problem,
    schema: "type[RunSettings]",
    given: Mapping[str, Any],
    comm: Any,
) -> Any:
    """What `run` and `design` share: check the settings, work, log the warnings, and exit after a signal."""
    from hpcmf.files.schema import validated
    from hpcmf.mpi import world
    from hpcmf.parallel.collectives import together
    from hpcmf.parallel.signals import STOP

    def checked() -> "RunSettings":
        settings = validated(
            schema, {key: value for key, value in given.items() if value is not None}, caller
        )
        if not isinstance(problem, Problem):
            raise InputError(f"The problem is a {type(problem).__name__}. Give an hpcmf.Problem.")
        return settings

    comm = world(comm)
    result = work(problem, together(comm, checked), comm, began=time.monotonic())
    if comm is None or comm.rank == 0:
        for warning in result.warnings:
            log.warning("hpcmf: %s", warning)
    too_late = comm is None and STOP.in_last_job  # to stop the work, but not to stop the program
    if too_late or (
        result.state == "stopped" and result.to_dict()["stopped_by"] in signal.Signals.__members__
    ):
        raise SystemExit(STOPPED_STATUS)
    return result
