"""Training data-fit surrogates on runs of their own, which are stored and paid for like any others."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.campaign import pilot
from hpcmf.campaign.identity import mismatch
from hpcmf.campaign.session import Session
from hpcmf.campaign.spot_checks import TOLERANCE
from hpcmf.config.settings import Settings
from hpcmf.errors import InputError
from hpcmf.models.surrogates.fitting import TrainingRuns, data_fits, training_runs
from hpcmf.tasks import Batch, Tag


class _Runs:
    """One model's training runs. Unused surrogates keep their rows, so that addresses never move."""

    def __init__(self, session: Session, design: TrainingRuns, models: Sequence[int]) -> None:
        self.design, self.source = design, design.source
        self.rows = {model: rows for model, rows in design.rows.items() if model in models}
        self.values = np.empty((len(design.points), session.problem.width(self.source)))
        self.done, self.wanted = np.zeros((2, len(design.points)), dtype=bool)
        for rows in self.rows.values():
            self.wanted[rows] = True
        rounding = 1e-9 * np.abs(design.points).max(axis=0)
        for batch in session.stored(design.stream, self.source):
            points = design.points[batch.start : batch.start + batch.count]
            assert batch.points is not None
            if batch.points.shape != points.shape or (np.abs(points - batch.points) > rounding).any():
                raise mismatch(session.directory, "the surrogates' training points have changed")
            self.add(batch)

    def add(self, batch: Batch) -> None:
        rows = slice(batch.start, batch.start + batch.count)
        self.values[rows], self.done[rows] = batch.values, True

    def missing(self) -> list[list[int]]:
        """As ranges of rows."""
        edges = np.diff(self.wanted & ~self.done, prepend=False, append=False)
        return np.flatnonzero(edges).reshape(-1, 2).tolist()


def train(session: Session, models: Sequence[int], budget: float | None) -> Counter[int]:
    """Train the surrogates among `models`. Returns the number of training runs of each model."""
    problem, fits = session.problem, data_fits(session.problem)
    by_source = {each.source: _Runs(session, each, models) for each in training_runs(problem, session.seed)}
    counts = Counter({source: int(np.sum(runs.wanted | runs.done)) for source, runs in by_source.items()})
    if any(runs.missing() for runs in by_source.values()):
        _require_room(session, counts, budget)
    for source, runs in by_source.items():
        for start, stop in runs.missing():
            session.submit(runs.design.stream, source, start, runs.design.points[start:stop])
    while batches := session.wait():
        for batch in batches:
            by_source[batch.model].add(batch)
    if any(runs.missing() for runs in by_source.values()):
        raise InputError(
            f"The budget of {budget:.6g} ran out while the surrogates were trained. Raise it and run again; "
            "the runs so far are kept."
        )
    for runs in by_source.values():
        for model, rows in runs.rows.items():
            state = fits[model].fit(problem, runs.design.points[rows], runs.values[rows])
            _require_same_fit(session, model, state.fingerprint(runs.design.points[rows]))
            fits[model].adopt(state)
            session.tell_workers(Tag.ADOPT, (model, state))
    return counts


def _require_room(session: Session, counts: Counter[int], budget: float | None) -> None:
    """Refuse, before it is paid for, training that would leave too little for the surrogates to be used."""
    problem, settings = session.problem, session.settings
    assert isinstance(settings, Settings)
    fix = "or train on fewer `samples` or `nodes`."
    for name, cap in settings.max_samples.items():
        if counts[problem.index(name)] >= max(cap, 1):
            raise InputError(
                f"Training the surrogates takes {counts[problem.index(name)]} runs of {name!r}, which count "
                f"against its `max_samples` of {cap}. Raise that, {fix}"
            )
    # An automatic pilot takes at most half of what is left.
    solves = 1 if settings.pilot.statistics else min(settings.pilot.samples or np.inf, 2 * pilot.SMALLEST)
    cost = sum((problem.models[source].cost or 0) * count for source, count in counts.items())
    if budget is not None and cost + solves * (problem.models[0].cost or 0) >= budget:
        raise InputError(
            f"Training the surrogates costs {cost:.6g}, which leaves too little of the budget of "
            f"{budget:.6g} to use them. Raise the budget, {fix}"
        )


def _require_same_fit(session: Session, model: int, fingerprint: Floats) -> None:
    """Each job fits afresh. Stored samples of another function would bias the estimate."""
    name, known = session.problem.model_names[model], session.recall("surrogates", {})
    if name not in known or not session.timings.count(model):
        session.remember(surrogates=known | {name: fingerprint.tolist()})
    elif session.settings.verify and not np.allclose(fingerprint, known[name], TOLERANCE, TOLERANCE):
        cause = "a regressor that is not repeatable, or another version of a library"
        raise mismatch(session.directory, f"the same runs now fit surrogate {name!r} differently ({cause})")
