"""`hpcmf check`: trying the environment and each model, and storing nothing."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from hpcmf.campaign.check_environment import Findings, survey_directory, survey_ranks
from hpcmf.campaign.check_models import Trial, try_models
from hpcmf.campaign.check_values import judge_values
from hpcmf.campaign.file import CampaignFile
from hpcmf.campaign.identity import identity_of, refuse_changes
from hpcmf.models.problem import Problem
from hpcmf.parallel.agreement import together
from hpcmf.parallel.evaluator import Evaluator
from hpcmf.parallel.launch import tell_launcher
from hpcmf.parallel.signals import STOP, listen
from hpcmf.parallel.tasks import Policy
from hpcmf.parallel.teams import split_teams
from hpcmf.parallel.watchdog import Watchdog
from hpcmf.slurm.settings import SlurmSettings
from hpcmf.store import paths
from hpcmf.store.reading import Stored


class Subject(NamedTuple):
    """`models` are the indices of those that a run would use."""

    campaign: CampaignFile
    problem: Problem
    models: list[int]
    seed: int
    directory: Path


def check(comm: Any, subject: Subject) -> dict[str, Any]:
    """All ranks call it, and all get the report."""
    campaign, problem, models, seed, directory = subject
    findings, leads = Findings(), comm is None or comm.rank == 0
    listen()
    together(comm, lambda: _require_resumable(subject) if leads else None)
    if leads:
        tell_launcher("ready")
    storage = survey_directory(comm, directory, findings)
    runnable = together(
        comm, lambda: [index for index in models if not _needs_training(problem, index, seed)]
    )
    teams = {} if comm is None else split_teams(comm, (model.ranks for model in problem.models))
    with Watchdog(lambda: STOP.signal is not None) as dog:
        evaluator = Evaluator(problem, Policy(seed, retries=0), dog, comm.rank - 1 if comm else 0, teams)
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
    training_points = getattr(problem.models[index].function, "training_points", None)
    return training_points is not None and training_points(problem, seed) is not None


def _verdict(problem: Problem, index: int, trial: Trial | None, findings: Findings) -> dict[str, Any]:
    model = problem.models[index]
    row: dict[str, Any] = {"name": model.name, "state": "untrained"}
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
        if model.ranks > max(workers, 1):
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
