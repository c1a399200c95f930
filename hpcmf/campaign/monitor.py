"""Telling how a campaign stands: its status for the store, its history, and its progress for the user."""

import time
from typing import Any

from hpcmf.campaign.accounts import accounts_of, outlook
from hpcmf.campaign.brief import Brief
from hpcmf.campaign.planner import Planner
from hpcmf.campaign.progress import Progress
from hpcmf.campaign.sampler import Sampler
from hpcmf.campaign.summary import estimates_of, plain, statistics_of

# The status is renewed this often, unless that would take more than this share of the master's time.
STATUS_SECONDS, STATUS_SHARE = 2.0, 0.01


class Monitor:
    """The loop keeps `planner` and `stage` up to date."""

    def __init__(self, brief: Brief, sampler: Sampler, progress: Progress) -> None:
        self.brief, self.sampler, self.progress, self.session = brief, sampler, progress, sampler.session
        self.planner: Planner | None = None
        self.stage = "pilot"
        self._record, self._earlier = self.session.store.record, self.session.store.final or {}
        self._status_due = 0.0

    def tick(self) -> None:
        if self.session.directory is not None and (began := time.monotonic()) >= self._status_due:
            self.session.store.publish(self.status("running"))
            self._status_due = began + max(STATUS_SECONDS, (time.monotonic() - began) / STATUS_SHARE)
        if self.progress.due():
            self.progress.show(self.stage, *outlook(self.sampler, self._plan()))

    def status(self, state: str, **more: Any) -> dict[str, Any]:
        planner, names = self.planner, self.brief.problem.model_names
        accounts, warnings = accounts_of(self.brief, self.sampler)
        analysis = planner.analysis if planner is not None and self.sampler.restored else None
        estimates, doubts = estimates_of(analysis, names, accounts["cost"])
        status = {"state": state, "method": self.brief.settings.method, **estimates, **accounts, **more}
        if planner is None:  # an extension shows the estimates that it began with until it has planned
            status |= {key: self._earlier[key] for key in estimates if key in self._earlier}
        else:
            warnings += self._add_planning(status, planner)
        return plain(status | {"warnings": [*self.session.notes, *warnings, *doubts], "doubts": doubts})

    def note_history(self) -> None:
        """The estimates after each round, for the report's plot of convergence."""
        if self.session.directory is None or self.planner is None or not self.planner.analysis.has_estimate:
            return
        cost = self.sampler.costs.spent()
        summary = estimates_of(self.planner.analysis, self.brief.problem.model_names, cost)[0]
        scalars = {name: mean for name, mean in summary["mean"].items() if name not in summary["pointwise"]}
        point = plain({"cost": cost, "mean": scalars, "stderr": summary["stderr"], "dof": summary["dof"]})
        earlier = [each for each in self._record.get("history", ()) if each["cost"] < cost]
        self._record["history"] = [*earlier, point]

    def _add_planning(self, status: dict[str, Any], planner: Planner) -> list[str]:
        """Returns the warnings that come of it."""
        plan = self._plan() or {}
        status["method"] = "mc" if len(planner.estimator.active) == 1 else planner.estimator.method
        if "gap" in plan:
            status["gap"] = plan["gap"]
        if planner.opening.levels:
            status["multilevel"] = planner.opening.levels
        if planner.allocation is not None:
            status.setdefault("statistics", statistics_of(planner.allocation.ensemble))
        missed = planner.shortfall() if status["state"] == "complete" and self.brief.budget is None else {}
        warnings = [
            f"The standard error of {name!r} is {ratio:.3g} times the tolerance. Ask for a smaller one."
            for name, ratio in missed.items()
        ]
        return [*planner.opening.notes, *plan.get("notes", ()), *warnings]

    def _plan(self) -> dict[str, Any] | None:
        """The latest, unless it was made for another goal or there is only one model to sample."""
        planned = "round" in self._record and len(self._record["estimator"]["active"]) > 1
        return self._record["plans"][-1] if planned and "plans" in self._record else None
