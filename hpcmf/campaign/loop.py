"""The loop of pilot, allocation, sampling and estimate, as the master runs it."""

import time
from contextlib import closing
from dataclasses import replace
from typing import Any

from hpcmf.campaign.accounts import accounts_of, forecast, outlook
from hpcmf.campaign.analysis import Estimator
from hpcmf.campaign.brief import Brief
from hpcmf.campaign.opening import open_campaign
from hpcmf.campaign.piloting import nothing_to_estimate_from
from hpcmf.campaign.planner import Planner, Round
from hpcmf.campaign.progress import Progress
from hpcmf.campaign.result import Result
from hpcmf.campaign.sampler import Sampler
from hpcmf.campaign.session import Session
from hpcmf.campaign.summary import estimates_of, plain, statistics_of
from hpcmf.campaign.training import train
from hpcmf.errors import HpcmfError, InputError, Stopped
from hpcmf.store.memory import KeptSamples, MemoryStore

PLAN_ONLY = "--plan-only"
MOST_ROUNDS = 100
# The status is renewed this often, unless that would take more than this share of the master's time.
STATUS_SECONDS, STATUS_SHARE = 2.0, 0.01


def lead_campaign(session: Session, brief: Brief, plan_only: bool, show_progress: bool) -> Result:
    store, goal = (
        session.store,
        brief.settings.goal() | {"costs": [model.cost for model in brief.problem.models]},
    )
    if store.final is not None and store.record["goal"] == goal and not plan_only:
        unsaid = [note for note in session.notes if note not in store.final["warnings"]]
        return Result(store.final | {"warnings": [*unsaid, *store.final["warnings"]]}, session.directory)
    earlier = store.record.get("goal", goal)
    if earlier["unbiased"] != goal["unbiased"]:
        raise InputError(
            f"{session.directory} was begun with `unbiased` set otherwise. Choose a new directory."
        )
    if earlier != goal:
        store.record.pop("round", None)
        store.record.pop("pilot_size", None)
    if earlier["costs"] != goal["costs"]:
        session.notes.append("The declared costs have changed. All samples are priced at the new ones.")
    store.record.update(goal=goal, quantities=[quantity.name for quantity in brief.quantities])
    with closing(Progress(show_progress)) as progress:
        return _Campaign(session, brief, progress).lead(plan_only)


class _Campaign:
    def __init__(self, session: Session, brief: Brief, progress: Progress) -> None:
        self.session, self.brief, self.progress, self.record = session, brief, progress, session.store.record
        self.sampler = Sampler(session, brief)
        self.planner: Planner | None = None
        self.stage, self.extras = "pilot", dict[str, Any]()
        self._before = sum(session.timings.evaluations())
        self._status_due, self._earlier = 0.0, session.store.final or {}
        session.dispatcher.tick = self._tick

    def lead(self, plan_only: bool) -> Result:
        store = self.session.store
        try:
            self._work(plan_only)
            if self.planner is None or not self.planner.analysis.has_estimate:
                raise nothing_to_estimate_from(self.brief, self.sampler)
        except Stopped as stop:
            status = self._status("stopped", stopped_by=str(stop))
            if store.final is None:
                store.publish(status)
        except HpcmfError as error:
            if not isinstance(error, InputError) or sum(self.session.timings.evaluations()) > self._before:
                error.summary = status = self._status("failed", error=str(error))
                store.publish(status)
            raise
        else:
            self._note_history()
            status = self._status("complete")
            store.finish(status)
        if isinstance(store, MemoryStore):
            record = self.record | {
                "models": self.brief.problem.model_names,
                "layout": self.brief.problem.layout.to_dict(),
            }
            return Result(status, KeptSamples(record, store.batches))
        return Result(status, self.session.directory)

    def _work(self, plan_only: bool) -> None:
        brief, sampler = self.brief, self.sampler
        sampler.training_runs = train(self.session, brief.usable, brief.budget)
        planner = self.planner = Planner(brief, sampler, open_campaign(brief, sampler))
        current = self._recalled_round(planner)
        if current is None or plan_only:
            self._even_out()
        if plan_only:
            if not planner.analysis.has_covariance:
                raise InputError("Plain Monte Carlo with a budget has no pilot, so there is nothing to plan.")
            self.extras["plan"] = forecast(planner.whole_plan(), brief, sampler)
            self.record["estimator"] = planner.estimator.to_dict()
            raise Stopped(PLAN_ONLY)
        for _ in range(MOST_ROUNDS):
            if current is not None:
                self.stage = f"round {max(current.stage, 0) + 1}"
                if not sampler.sample(current.targets) or current.last:
                    return
            following = planner.next_round(0 if current is None else current.stage + 1)
            self._note_history()
            self._remember(planner, following)
            if (current := following) is None:
                return

    def _even_out(self) -> None:
        """Complete the samples that a round planned for another goal had begun."""
        ledger, budget = self.sampler.ledger, self.brief.budget
        begun = {stream: tally for stream, tally in ledger.tallies.items() if ledger.reach(stream)}
        usable = set(self.brief.usable)
        targets = {
            stream: ledger.reach(stream) for stream, tally in begun.items() if usable >= set(tally.group)
        }
        if budget is not None and self.sampler.costs.spent() + self.sampler.cost_of(targets) > budget:
            targets = {}
        if begun:
            self.sampler.sample({stream: tally.ready for stream, tally in begun.items()} | targets)

    def _recalled_round(self, planner: Planner) -> Round | None:
        if (stored := self.record.get("round")) is None:
            return None
        earlier = Estimator.from_dict(self.record["estimator"])
        planner.estimator = replace(planner.estimator, method=earlier.method, chain=earlier.chain)
        return Round(stored["stage"], dict(map(tuple, stored["targets"])), stored["last"])

    def _remember(self, planner: Planner, coming: Round | None) -> None:
        """Before any of a round's samples, so that a restart finishes the same round."""
        if planner.allocation is not None and (coming is not None or "plans" not in self.record):
            self.record["plans"] = [*self.record.get("plans", ()), plain(planner.allocation.to_dict())]
        ledger = self.sampler.ledger
        targets = {stream: tally.ready for stream, tally in ledger.tallies.items()} | (
            coming.targets if coming else {}
        )
        stored = {
            "stage": coming.stage if coming else MOST_ROUNDS,
            "targets": list(targets.items()),
            "last": coming is None or coming.last,
        }
        self.session.remember(round=stored, estimator=planner.estimator.to_dict())

    def _note_history(self) -> None:
        """The estimates after each round, for the report's plot of convergence."""
        if (
            self.session.directory is not None
            and self.planner is not None
            and self.planner.analysis.has_estimate
        ):
            cost, history = self.sampler.costs.spent(), self.record.get("history", [])
            summary = estimates_of(self.planner.analysis, self.brief.problem.model_names, cost)[0]
            summary["mean"] = {
                name: mean for name, mean in summary["mean"].items() if name not in summary["pointwise"]
            }
            point = plain({"cost": cost, **{key: summary[key] for key in ("mean", "stderr", "dof")}})
            self.record["history"] = [*(each for each in history if each["cost"] < cost), point]

    def _plan(self) -> dict[str, Any] | None:
        """The latest, unless it was made for another goal or there is only one model to sample."""
        planned = "round" in self.record and len(self.record["estimator"]["active"]) > 1
        return self.record["plans"][-1] if planned and "plans" in self.record else None

    def _status(self, state: str, **more: Any) -> dict[str, Any]:
        planner, plan = self.planner, self._plan() or {}
        accounts, warnings = accounts_of(self.brief, self.sampler)
        analysis = planner.analysis if planner is not None and self.sampler.restored else None
        estimates, doubts = estimates_of(analysis, self.brief.problem.model_names, accounts["cost"])
        if planner is None:  # an extension shows the estimates that it began with until it has planned
            estimates = {key: self._earlier.get(key, empty) for key, empty in estimates.items()}
        else:
            warnings += [*planner.opening.notes, *plan.get("notes", ())]
            more |= {"multilevel": planner.opening.levels} if planner.opening.levels else {}
            if "statistics" not in estimates and planner.allocation is not None:
                estimates["statistics"] = statistics_of(planner.allocation.ensemble)
        if planner is not None and state == "complete" and self.brief.budget is None:
            warnings += [
                f"The standard error of {name!r} is {ratio:.3g} times the tolerance. Ask for a smaller one."
                for name, ratio in planner.shortfall().items()
            ]
        method = (
            self.brief.settings.method
            if planner is None
            else "mc"
            if len(planner.estimator.active) == 1
            else planner.estimator.method
        )
        status = {"state": state, "method": method, **estimates, **accounts, **self.extras, **more}
        status |= {"gap": plan["gap"]} if "gap" in plan else {}
        return plain(status | {"warnings": [*self.session.notes, *warnings, *doubts], "doubts": doubts})

    def _tick(self) -> None:
        if self.session.directory is not None and (began := time.monotonic()) >= self._status_due:
            self.session.store.publish(self._status("running"))
            self._status_due = began + max(STATUS_SECONDS, (time.monotonic() - began) / STATUS_SHARE)
        if self.progress.due():
            self.progress.show(self.stage, *outlook(self.sampler, self._plan()))
