"""Training data-fit surrogates on runs of their own, which are stored and paid for like any others."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.campaign.accounts import Accounts, Steps
from hpcmf.campaign.definition import Campaign
from hpcmf.campaign.pilot import SMALLEST, Pilot
from hpcmf.campaign.state import CampaignState
from hpcmf.errors import InputError, mismatch
from hpcmf.limits import REPEATABILITY
from hpcmf.models.surrogates.fitting import TrainingRuns, data_fits, training_runs
from hpcmf.store.archive import Archive
from hpcmf.tasks import Batch, Task


class _Runs:
    """One model's training runs. Unused surrogates keep their rows, so that addresses never move."""

    def __init__(self, campaign: Campaign, design: TrainingRuns, stored: Archive) -> None:
        self.design, self.source = design, design.source
        self.rows = {model: rows for model, rows in design.rows.items() if model in campaign.usable}
        self.existing: dict[int, list[Floats]] = {}  # the points and values that each surrogate also gets
        given = campaign.existing.for_training(self.source) if campaign.existing else None
        for model, rows in self.rows.items():
            if given is None:
                break
            new, old = data_fits(campaign.problem)[model].sharing(campaign.problem, len(rows), len(given[0]))
            self.rows[model], self.existing[model] = rows[:new], [part[:old] for part in given]
        self.values = np.empty((len(design.points), campaign.problem.width(self.source)))
        self.done, self.wanted = np.zeros((2, len(design.points)), dtype=bool)
        for rows in self.rows.values():
            self.wanted[rows] = True
        rounding = 1e-9 * np.abs(design.points).max(axis=0)
        for batch in stored.batches(design.stream, self.source):
            points = design.points[batch.start : batch.start + batch.count]
            assert batch.points is not None
            if batch.points.shape != points.shape or (np.abs(points - batch.points) > rounding).any():
                raise mismatch("the surrogates' training points have changed")
            self.add(batch)

    def add(self, batch: Batch) -> None:
        rows = slice(batch.start, batch.start + batch.count)
        self.values[rows], self.done[rows] = batch.values, True

    def of(self, model: int) -> list[Floats]:
        """The points and values that a surrogate is fitted to."""
        own = [self.design.points[self.rows[model]], self.values[self.rows[model]]]
        return (
            [np.concatenate(pair) for pair in zip(own, self.existing[model], strict=True)]
            if self.existing
            else own
        )

    def missing(self) -> list[Task]:
        edges = np.flatnonzero(np.diff(self.wanted & ~self.done, prepend=False, append=False))
        return [
            Task(self.design.stream, (self.source,), start, stop - start, self.design.points[start:stop])
            for start, stop in edges.reshape(-1, 2).tolist()
        ]


class Training:
    """Fits are not stored, so every job makes them again from the stored runs."""

    def __init__(self, accounts: Accounts, state: CampaignState, stored: Archive) -> None:
        self.accounts, self.campaign, self.state = accounts, accounts.campaign, state
        designs = training_runs(self.campaign.problem, self.campaign.settings.seed)
        self._runs = {design.stream: _Runs(self.campaign, design, stored) for design in designs}

    def add(self, batches: Sequence[Batch]) -> None:
        for batch in batches:
            if batch.stream in self._runs:
                self._runs[batch.stream].add(batch)

    def steps(self) -> Steps[None]:
        problem, accounts, every = self.campaign.problem, self.accounts, self._runs.values()
        counts = Counter({runs.source: int(np.sum(runs.wanted | runs.done)) for runs in every})
        if tasks := [task for runs in every for task in runs.missing()]:
            _require_room(self.campaign, counts)
            yield tasks + self._ahead(counts)
        if any(runs.missing() for runs in every):
            raise accounts.ran_out("while the surrogates were trained")
        accounts.training_runs.update(counts)
        for runs in every:
            for model in runs.rows:
                surrogate, (points, values) = data_fits(problem)[model], runs.of(model)
                fit = surrogate.fit(problem, points, values)
                self._require_same_fit(model, fit.fingerprint(points))
                surrogate.adopt(fit)
                accounts.shared = accounts.shared._replace(fits={**accounts.shared.fits, model: fit})

    def _ahead(self, counts: Counter[int]) -> list[Task]:
        """The pilot's offline runs need no fit, so they are asked for now, which saves a round trip."""
        models = self.campaign.problem.models
        if not any(models[runs.source].offline and runs.missing() for runs in self._runs.values()):
            return []
        if self.campaign.existing and self.campaign.existing.random.any():  # they may be the pilot
            return []
        self.accounts.training_runs.update(counts)
        pilot = next(Pilot(self.accounts, self.state).steps(), [])
        return [task._replace(models=(m,)) for task in pilot for m in task.models if models[m].offline]

    def _require_same_fit(self, model: int, fingerprint: Floats) -> None:
        """Stored samples of another function would bias the estimate."""
        name, known = self.campaign.problem.model_names[model], self.state.surrogates
        if name not in known or not self.accounts.timings.count(model):
            known[name] = fingerprint.tolist()
        elif (self.campaign.settings.verify or self.campaign.existing) and not (
            len(fingerprint) == len(known[name])
            and np.allclose(fingerprint, known[name], REPEATABILITY, REPEATABILITY)
        ):
            cause = "a regressor that is not repeatable, or another version of a library"
            cause += ", or further existing runs" * bool(self.campaign.existing)
            raise mismatch(f"the same runs now fit surrogate {name!r} differently ({cause})")


def _require_room(campaign: Campaign, counts: Counter[int]) -> None:
    """Refuse, before it is paid for, training that would leave too little for the surrogates to be used."""
    problem, settings, budget = campaign.problem, campaign.settings, campaign.budget
    fix = "or train on fewer `samples` or `nodes`."
    fix += " Existing runs train surrogates only without random = true." * bool(campaign.existing)
    for name, cap in settings.max_samples.items():
        if counts[problem.index(name)] >= max(cap, 1):
            raise InputError(
                f"Training the surrogates takes {counts[problem.index(name)]} runs of {name!r}, which count "
                f"against its `max_samples` of {cap}. Raise that, {fix}"
            )
    # An automatic pilot takes at most half of what is left.
    solves = 1 if settings.pilot.statistics else min(settings.pilot.samples or np.inf, 2 * SMALLEST)
    cost = sum((problem.models[source].cost or 0) * count for source, count in counts.items())
    if budget is not None and cost + solves * (problem.models[0].cost or 0) >= budget:
        raise InputError(
            f"Training the surrogates costs {cost:.6g}, which leaves too little of the budget of "
            f"{budget:.6g} to use them. Raise the budget, {fix}"
        )
