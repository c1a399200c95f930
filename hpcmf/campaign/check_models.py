"""Trying each model as a campaign would run it, on the first worker and the last."""

import sys
import time
from dataclasses import dataclass, field
from typing import Any

from hpcmf.arrays import Floats
from hpcmf.campaign.check_environment import from_all
from hpcmf.errors import ModelError, Stopped
from hpcmf.models.addresses import Purpose, stream_of
from hpcmf.parallel.agreement import together
from hpcmf.parallel.evaluator import Evaluator
from hpcmf.parallel.signals import STOP
from hpcmf.parallel.tasks import Task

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
    size = problem.models[model].ranks if comm is not None and problem.models[model].ranks < comm.size else 1
    chosen = comm is None or (comm.rank and (comm.rank - 1) // size in (0, (comm.size - 1) // size - 1))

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
            inputs = dict(zip(problem.inputs.names, failure.inputs, strict=True))
            where = f" at {inputs!r:.400}" if inputs else ""
            trial.error = f"Model {problem.model_names[model]!r} failed{where}:\n{failure.traceback}"
        trial.error = trial.error or outcome.error
    batches = [] if trial.error else [batch for outcome in outcomes for batch in outcome.batches]
    trial.seconds = max((batch.seconds / size for batch in batches), default=trial.seconds)
    return [batch.values[-1] for batch in batches]
