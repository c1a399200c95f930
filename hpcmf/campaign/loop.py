"""The loop of pilot, allocation, sampling and estimate, as the master runs it."""

from contextlib import closing
from dataclasses import replace
from typing import Any

from hpcmf.campaign.accounts import forecast
from hpcmf.campaign.analysis import Estimator
from hpcmf.campaign.brief import Brief
from hpcmf.campaign.monitor import Monitor
from hpcmf.campaign.opening import open_campaign
from hpcmf.campaign.piloting import nothing_to_estimate_from
from hpcmf.campaign.planner import Planner, Round
from hpcmf.campaign.progress import Progress
from hpcmf.campaign.result import Result
from hpcmf.campaign.sampler import Sampler
from hpcmf.campaign.session import Session
from hpcmf.campaign.summary import plain
from hpcmf.campaign.training import train
from hpcmf.errors import HpcmfError, InputError, Stopped
from hpcmf.store.memory import KeptSamples, MemoryStore

MOST_ROUNDS = 100


def lead_campaign(session: Session, brief: Brief, plan_only: bool, show_progress: bool) -> Result:
    store, problem = session.store, brief.problem
    goal = brief.settings.goal() | {"costs": [model.cost for model in problem.models]}
    if store.final is not None and store.record["goal"] == goal and not plan_only:
        unsaid = [note for note in session.notes if note not in store.final["warnings"]]
        return Result(store.final | {"warnings": [*unsaid, *store.final["warnings"]]}, session.directory)
    _adopt_goal(session, goal)
    store.record["quantities"] = [quantity.name for quantity in brief.quantities]
    with closing(Progress(show_progress)) as progress:
        status = _Campaign(session, brief, progress).lead(plan_only)
    if isinstance(store, MemoryStore):
        described = {"models": problem.model_names, "layout": problem.layout.to_dict()}
        return Result(status, KeptSamples(store.record | described, store.batches))
    return Result(status, session.directory)


def _adopt_goal(session: Session, goal: dict[str, Any]) -> None:
    record = session.store.record
    earlier, record["goal"] = record.get("goal", goal), goal
    if earlier["unbiased"] != goal["unbiased"]:
        raise InputError(f"{session.directory} was begun with `unbiased` set otherwise. Choose another.")
    if earlier != goal:
        record.pop("round", None)
        record.pop("pilot_size", None)
    if earlier["costs"] != goal["costs"]:
        session.notes.append("The declared costs have changed. All samples are priced at the new ones.")


class _Campaign:
    def __init__(self, session: Session, brief: Brief, progress: Progress) -> None:
        self.session, self.brief, self.record = session, brief, session.store.record
        self.sampler = Sampler(session, brief)
        self.monitor = Monitor(brief, self.sampler, progress)
        session.dispatcher.tick = self.monitor.tick

    def lead(self, plan_only: bool) -> dict[str, Any]:
        """Work until the end or a stop, and save and return the status."""
        brief, sampler, monitor, store = self.brief, self.sampler, self.monitor, self.session.store
        before = self.session.timings.evaluations()
        try:
            sampler.training_runs = train(self.session, brief.usable, brief.budget)
            planner = monitor.planner = Planner(brief, sampler, open_campaign(brief, sampler))
            if plan_only:
                return self._stopped("--plan-only", plan=self._forecast(planner))
            self._take_rounds(planner)
            if not planner.analysis.has_estimate:
                raise nothing_to_estimate_from(brief, sampler)
        except Stopped as stop:
            return self._stopped(str(stop))
        except HpcmfError as error:
            # Settings that are refused before any work leave the campaign as it was.
            if not isinstance(error, InputError) or self.session.timings.evaluations() != before:
                error.summary = status = monitor.status("failed", error=str(error))
                store.publish(status)
            raise
        monitor.note_history()
        store.finish(status := monitor.status("complete"))
        return status

    def _stopped(self, reason: str, **more: Any) -> dict[str, Any]:
        status = self.monitor.status("stopped", stopped_by=reason, **more)
        if self.session.store.final is None:
            self.session.store.publish(status)
        return status

    def _forecast(self, planner: Planner) -> dict[str, Any]:
        self._recalled_round(planner)
        self._even_out()
        if not planner.analysis.has_covariance:
            raise InputError("Plain Monte Carlo with a budget has no pilot, so there is nothing to plan.")
        plan = forecast(planner.whole_plan(), self.brief, self.sampler)
        if "round" not in self.record:  # a round in progress keeps the levels that it was planned with
            self.record["estimator"] = planner.estimator.to_dict()
        return plan

    def _take_rounds(self, planner: Planner) -> None:
        if (current := self._recalled_round(planner)) is None:
            self._even_out()
        for _ in range(MOST_ROUNDS):
            if current is not None:
                self.monitor.stage = f"round {max(current.stage, 0) + 1}"
                if not self.sampler.sample(current.targets) or current.last:
                    return
            current = planner.next_round(0 if current is None else current.stage + 1)
            self.monitor.note_history()
            self._remember(planner, current)
            if current is None:
                return

    def _even_out(self) -> None:
        """Complete the samples that a round planned for another goal had begun."""
        ledger, budget, usable = self.sampler.ledger, self.brief.budget, set(self.brief.usable)
        begun = {stream: tally for stream, tally in ledger.tallies.items() if ledger.reach(stream)}
        targets = {stream: ledger.reach(stream) for stream in begun if usable >= set(begun[stream].group)}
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
        coming = coming or Round(MOST_ROUNDS, {}, last=True)
        ready = {stream: tally.ready for stream, tally in self.sampler.ledger.tallies.items()}
        stored = vars(coming) | {"targets": list((ready | coming.targets).items())}
        self.session.remember(round=stored, estimator=planner.estimator.to_dict())
