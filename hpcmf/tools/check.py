"""`hpcmf check`: trying the environment and each model as a campaign would, and storing nothing."""

import os
import platform
import shutil
import socket
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
from threadpoolctl import threadpool_info

from hpcmf import __version__
from hpcmf.arrays import Floats
from hpcmf.config.file import CampaignFile
from hpcmf.driver.identity import identity_of, refuse_changes
from hpcmf.errors import HpcmfError, ModelError, Stopped
from hpcmf.limits import REPEATABILITY
from hpcmf.models.addresses import Purpose, stream_of
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem
from hpcmf.models.surrogates.fitting import data_fits
from hpcmf.mpi import library_version, own_communicator
from hpcmf.parallel.collectives import together
from hpcmf.parallel.evaluator import Evaluator
from hpcmf.parallel.launch import tell_launcher
from hpcmf.parallel.signals import STOP, Watchdog, listen
from hpcmf.parallel.teams import hosts_of_workers, split_teams
from hpcmf.slurm.settings import SlurmSettings
from hpcmf.store import paths
from hpcmf.store.atomic import write_json
from hpcmf.store.reading import Stored
from hpcmf.tasks import Policy, Task


@dataclass
class Findings:
    """An error would stop a campaign or spoil its result. A warning might."""

    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def from_all(comm: Any, own: Any) -> list[Any]:
    """Every rank's value, on every rank. Those that come early sleep, so timings are not disturbed."""
    together(comm, lambda: None)
    return [own] if comm is None else comm.allgather(own)


def survey_ranks(comm: Any, findings: Findings) -> dict[str, Any]:
    """Call it after the models have run, so that their libraries are loaded."""
    own_communicator()
    software = {
        "hpcmf": __version__,
        "python": platform.python_version(),
        "mpi": library_version() or None,
        "fenicsx": getattr(sys.modules.get("dolfinx"), "__version__", None),
    }
    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    ranks = from_all(comm, (socket.gethostname(), software, threads, cores))
    for name in software:
        versions = {its[name]: host for host, its, _, _ in ranks if its[name]}
        software[name] = next(iter(versions), None)
        if len(versions) > 1:
            found = ", ".join(f"{version} on {host}" for version, host in versions.items())
            findings.errors.append(f"The ranks differ in {name}: {found}. Use one shared environment.")
    nodes: dict[str, tuple[int, set[int]]] = {}
    for rank, (host, _, threads, cores) in enumerate(ranks):
        busy, usable = nodes.get(host, (0, set()))
        nodes[host] = busy + (threads if rank or comm is None else 0), usable | cores  # the master sleeps
    for host, (busy, usable) in nodes.items():
        if busy > len(usable):
            findings.warnings.append(
                f"On {host} the workers run {busy} threads on {len(usable)} cores, which distorts measured "
                "costs. Use fewer workers or threads, or look at the launcher's binding."
            )
            break
    if software["mpi"] is None:
        findings.warnings.append(
            "There is no MPI library, so only one process can work. Load your site's MPI module, "
            "or run: pip install 'hpcmf[mpich]'."
        )
    return software | {"ranks": len(ranks), "nodes": len(nodes), "threads": max(each[2] for each in ranks)}


def survey_directory(comm: Any, directory: Path, findings: Findings) -> dict[str, Any]:
    """Write a file as a campaign would, in the directory or the nearest one above it that exists."""
    existing = next(path for path in (directory, *directory.absolute().parents) if os.path.exists(path))
    probe, failure = existing / f".hpcmf-check-{uuid4().hex}", None
    if comm is None or comm.rank == 0:
        try:
            write_json(probe, "hpcmf check")
        except HpcmfError as error:
            reason = getattr(error.__context__, "strerror", error)
            failure = f"Cannot write in {existing}: {reason}. Correct that, or give another --dir."
    try:
        probe, failure = from_all(comm, (probe, failure))[0]
        blind = {host for host in from_all(comm, not os.path.exists(probe) and socket.gethostname()) if host}
    finally:
        with suppress(OSError):
            probe.unlink()
    if failure:
        findings.errors.append(failure)
    elif blind:
        findings.warnings.append(
            f"{min(blind)} does not see the files in {existing}, so a job that starts there could not resume "
            "the campaign. Give a --dir on a shared file system."
        )
    free = shutil.disk_usage(existing).free
    return {"directory": str(directory), "writable": failure is None, "free_bytes": free}


SLOW_SECONDS = 60.0  # a model that takes longer is evaluated only once
SAMPLE, OTHER_SAMPLE = 1, 0


@dataclass
class Trial:
    """`values` are of one sample, from each worker tried. `again` is that sample after other work."""

    error: str | None = None
    first_seconds: float | None = None
    seconds: float | None = None
    values: list[Floats] = field(default_factory=list)
    other: Floats | None = None
    again: list[Floats] = field(default_factory=list)


def try_models(comm: Any, evaluator: Evaluator, models: list[int]) -> dict[int, Trial]:
    """All ranks call it, and all get the result."""
    problem, trials = evaluator.problem, {model: Trial() for model in models}
    for model, trial in trials.items():
        if comm is None or comm.rank == 0:
            print(f"Trying model {problem.model_names[model]!r}", file=sys.stderr, flush=True)
        began = time.perf_counter()
        trial.values = _evaluated(comm, evaluator, model, SAMPLE, trial)
        trial.first_seconds = time.perf_counter() - began
        if trial.error is None and (trial.seconds or 0) < SLOW_SECONDS:
            trial.other = next(iter(_evaluated(comm, evaluator, model, OTHER_SAMPLE, trial)), None)
    # This comes after all models have run, since they may share state. A vectorised one gets a larger batch.
    for model, trial in trials.items():
        if trial.other is not None:
            start = OTHER_SAMPLE if problem.models[model].vectorized else SAMPLE
            seconds = trial.seconds
            trial.again = _evaluated(comm, evaluator, model, start, trial, SAMPLE + 1 - start)
            trial.seconds = seconds
    return trials


def _evaluated(
    comm: Any, evaluator: Evaluator, model: int, start: int, trial: Trial, samples: int = 1
) -> list[Floats]:
    """The last sample's values from each worker or team tried. Time and failure are noted in `trial`."""
    problem = evaluator.problem
    stream = stream_of(tuple(range(len(problem.models))), Purpose.PILOT)
    team = evaluator.teams.get(problem.models[model].ranks)
    in_teams = any(from_all(comm, team is not None))
    size = problem.models[model].ranks if in_teams else problem.models[model].cores_with(1)
    chosen = comm is None or (team and team.outermost if in_teams else comm.rank in (1, comm.size - 1))

    def evaluate() -> Any:
        outcome = evaluator.run(Task(stream, (model,), start, samples)) if chosen else None
        if STOP.signal is not None:
            raise Stopped("The check was interrupted.")
        if outcome and outcome.error and team:
            raise ModelError(outcome.error)  # the rest of its team may be stuck, so the check cannot go on
        return outcome

    outcomes = [outcome for outcome in from_all(comm, together(comm, evaluate)) if outcome]
    for outcome in outcomes:
        if failure := outcome.failure:
            inputs = problem.inputs.values(failure.inputs)
            where = f" at {inputs!r:.400}" if inputs else ""
            trial.error = f"Model {problem.model_names[model]!r} failed{where}:\n{failure.traceback}"
        trial.error = trial.error or outcome.error
    batches = [] if trial.error else [batch for outcome in outcomes for batch in outcome.batches]
    trial.seconds = max((batch.seconds / size for batch in batches), default=trial.seconds)
    return [batch.values[-1] for batch in batches]


def judge_values(model: Model, columns: list[str], trial: Trial, findings: Findings) -> bool:
    """Whether all values of the one sample agree. `columns` names the output of each number."""
    first, name = trial.values[0], f"Model {model.name!r}"
    change = np.zeros_like(first) if trial.other is None else np.abs(first - trial.other)
    if trial.other is None:
        findings.warnings.append(
            f"{name} takes over {SLOW_SECONDS:g} s, so it was not tested for dependence on history."
        )
    elif not change.any():
        findings.warnings.append(f"{name} gave the same values on two samples. Do the inputs reach it?")
    # Two samples may lie close by chance, so the spread is taken as at least a hundredth of the size.
    allowed = REPEATABILITY * np.maximum(change, np.abs(first) / 100) + 1e-12 * np.abs(first).max()

    def difference(repeats: list[Floats]) -> str | None:
        for repeat in repeats:
            for k in np.flatnonzero(np.abs(repeat - first) > allowed):
                return f"{columns[k]} = {first[k]:.12g} and then {repeat[k]:.12g} on the same sample"
        return None

    randomness = "Random numbers must come from the generator of `stochastic=True`, or from {seed}."
    if differs := difference(trial.values):
        findings.errors.append(
            f"{name} depends on the worker: it gave {differs}. Workers must not share a scratch file. "
            + randomness
        )
    elif differs := difference(trial.again):
        batch = " A row must not depend on the rest of its batch." if model.vectorized else ""
        findings.errors.append(
            f"{name} depends on what ran before: it gave {differs}. Start each solve from a fixed state, "
            f"not from the last solution.{batch} {randomness}"
        )
    return differs is None


class Subject(NamedTuple):
    """`models` are the indices of those that a run would use."""

    campaign: CampaignFile
    problem: Problem
    models: list[int]
    seed: int
    directory: Path
    warnings: list[str]


def check(comm: Any, subject: Subject) -> dict[str, Any]:
    """All ranks call it, and all get the report."""
    campaign, problem, models, seed, directory, warnings = subject
    findings, leads = Findings([], warnings), comm is None or comm.rank == 0
    listen()
    together(comm, lambda: _require_resumable(subject) if leads else None)
    if leads:
        tell_launcher("ready")
    storage = survey_directory(comm, directory, findings)
    runnable = together(
        comm, lambda: [index for index in models if not _needs_training(problem, index, seed)]
    )
    runnable = [index for index in runnable if not problem.models[index].offline]
    teams = {} if comm is None else split_teams(comm, problem.models, hosts_of_workers(comm))
    with (
        Watchdog(lambda: STOP.signal is not None) as dog,
        Evaluator(problem, Policy(seed, retries=0), dog, comm.rank - 1 if comm else 0, teams) as evaluator,
    ):
        trials = try_models(comm, evaluator, runnable)
    for team in teams.values():
        team.free()
    environment = survey_ranks(comm, findings) | storage
    rows = [_verdict(problem, index, trials.get(index), findings) for index in models]
    _judge_sizes(problem, trials, environment["ranks"] - 1, campaign.slurm, findings)
    return {"passed": not findings.errors, "environment": environment, "models": rows, **vars(findings)}


def _require_resumable(subject: Subject) -> None:
    if any(os.path.isfile(subject.directory / name) for name in (paths.RECORD, paths.RESULTS)):
        kind = "design" if subject.campaign.command == "design" else "campaign"
        now = identity_of(subject.problem, kind, subject.seed)
        refuse_changes(Stored(subject.directory).record, now, subject.directory)


def _needs_training(problem: Problem, index: int, seed: int) -> bool:
    """A surrogate cannot run before a campaign trains it, but asking for its runs finds any bad setting."""
    fit = data_fits(problem).get(index)
    return fit is not None and fit.training_points(problem, seed) is not None


def _verdict(problem: Problem, index: int, trial: Trial | None, findings: Findings) -> dict[str, Any]:
    model = problem.models[index]
    row: dict[str, Any] = {"name": model.name, "state": "offline" if model.offline else "untrained"}
    if trial is None:
        return row
    if trial.error is not None:
        findings.errors.append(trial.error)
        return row | {"state": "failed"}
    fields = problem.fields
    columns = [
        name for name in problem.outputs_of(index) for _ in range(fields[name].size if name in fields else 1)
    ]
    return row | {
        "state": "ok" if judge_values(model, columns, trial, findings) else "unrepeatable",
        "first_seconds": trial.first_seconds,
        "seconds": trial.seconds,
        "values": {
            name: x for name, x in zip(columns, trial.values[0].tolist(), strict=True) if name not in fields
        },
    }


def _judge_sizes(
    problem: Problem, trials: dict[int, Trial], workers: int, slurm: SlurmSettings, findings: Findings
) -> None:
    """Whether each model fits the ranks here, and the jobs that a `[slurm]` table asks for."""
    for index, trial in trials.items():
        model = problem.models[index]
        if model.ranks > max(workers, 1) and model.cores_with(1) == 1:
            findings.warnings.append(
                f"Model {model.name!r} asks for {model.ranks} ranks and was tried on one. "
                f"Check it with --workers {model.ranks}."
            )
        if not slurm.model_fields_set:
            continue
        if model.ranks > max(slurm.ranks - 1, 1):
            findings.errors.append(
                f"Model {model.name!r} needs {model.ranks} ranks besides the master. "
                f"Raise `tasks` in [slurm] to at least {model.ranks + 1}."
            )
        if (trial.first_seconds or 0) > slurm.time - slurm.margin_seconds:
            findings.warnings.append(
                f"Model {model.name!r} took {trial.first_seconds:.3g} s, which is more than a job has. "
                "Raise `time` in [slurm]."
            )
