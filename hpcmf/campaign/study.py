"""The Monte Carlo campaign as a study: training, pilot, tails and rounds, in that order."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from hpcmf.arrays import Group
from hpcmf.campaign.accounts import Accounts, Steps, refuse_other_quantities
from hpcmf.campaign.definition import Campaign
from hpcmf.campaign.existing import ExistingRuns
from hpcmf.campaign.head_start import HeadStart
from hpcmf.campaign.kept_inputs import kept_inputs
from hpcmf.campaign.overlap import Overlap
from hpcmf.campaign.pilot import Pilot
from hpcmf.campaign.result import Result
from hpcmf.campaign.rounds import Planner
from hpcmf.campaign.runs import whole_samples
from hpcmf.campaign.scrambled_rounds import ScrambledPlanner
from hpcmf.campaign.sobol import per_run, require_same_factors, without_idle_indices
from hpcmf.campaign.state import CampaignState, Lead, Phase, Round, TailStep
from hpcmf.campaign.status import (
    advice_of,
    costliest_of,
    estimates_of,
    forecast,
    progress_of,
    spending_of,
    statistics_of,
)
from hpcmf.campaign.tail_samples import TailSamples, outputs_for
from hpcmf.campaign.tail_sampling import TailSampling
from hpcmf.campaign.tail_status import TailEstimates, add_tails, tolerance_of
from hpcmf.campaign.training import Training
from hpcmf.errors import InputError
from hpcmf.store.archive import Archive
from hpcmf.store.records import plain
from hpcmf.study import Outlook, Saved
from hpcmf.tasks import Outcome, Shared, Task

# A round towards a tolerance may double the samples, so a campaign that needs more has gone wrong.
MOST_ROUNDS = 100
CUT = (
    "The models ran slower than on the pilot, and the budget ended the round early. If their run time "
    "depends on their output, the estimates are not strictly unbiased. Declare the costs to avoid this."
)


class CampaignStudy:
    """A `Study`. Each decision sees samples fixed in advance, so the order of outcomes changes nothing.

    With `plan_only` it is done after the pilot, and its status holds the plan.
    """

    def __init__(self, campaign: Campaign, saved: Saved, workers: int = 1, plan_only: bool = False) -> None:
        self.campaign, self.workers, self.plan_only = campaign, workers, plan_only
        self.state, self._notes = CampaignState.from_json(saved.state), list(saved.notes)
        self._earlier, self._keeps_history = saved.final or {}, saved.lasting
        require_same_factors(self.state.factors, campaign.problem.inputs.factors, saved.samples)
        self.state.factors = campaign.problem.inputs.factors
        refuse_other_quantities(self.state, campaign, saved.samples)
        self._adopt_goal(finished=saved.final is not None and not plan_only)
        self._finished_before = self.state.phase is Phase.DONE
        self.accounts = Accounts(campaign, self.state, saved.samples)
        self.timings, self._asked = self.accounts.runs.timings, self.accounts.timings.evaluations()
        self._training = Training(self.accounts, self.state, saved.samples)
        self._existing = ExistingRuns(self.accounts, self.state, saved.samples)
        self._notes += campaign.existing.notes if campaign.existing else ()
        self._for_tails = self._tail_samples(whole_samples(saved.samples, self.state.factors))
        self._tail_estimates: tuple[object, TailEstimates] | None = None
        self._overlap = Overlap(self.accounts, 1 if plan_only else workers)
        starts_early = self._overlap.enabled and not (campaign.tails or campaign.scrambled)
        self._head_start = HeadStart(self.accounts, self.state, starts_early)
        self._trained = False
        self._steps: Iterator[list[Task]] = self._train()
        self._planner: Planner | None = None
        self._forecast: dict[str, Any] | None = None

    @property
    def shared(self) -> Shared:
        return self.accounts.shared

    @property
    def done(self) -> bool:
        return self.state.phase is Phase.DONE or self._forecast is not None

    def ask(self, pending: int) -> list[Task]:
        self._advance_head_start()
        new: list[Task] = []
        while not new and not self.done and not self._overlap.waiting(pending):
            if (tasks := next(self._steps, None)) is None:
                self._steps = self._next_phase()
            elif new := self._overlap.step(tasks):
                self._asked = [
                    count + sum(task.samples for task in tasks if model in task.models)
                    for model, count in enumerate(self.accounts.timings.evaluations())
                ]
            self._advance_head_start()
        filler = self._overlap.filler() if self._trained and not self.done else []
        return self.accounts.runs.tasks_for(new + filler)

    def _advance_head_start(self) -> None:
        if self.state.phase is Phase.PILOT:
            self._head_start.advance()

    def tell(self, outcome: Outcome) -> None:
        self._overlap.count(outcome)
        self._for_tails.add(self.accounts.add(outcome).batches)
        self._existing.add(outcome.batches)
        self._training.add(outcome.batches)

    def affordable(self, models: Group, running: Sequence[int]) -> float:
        return self.accounts.affordable(models, running)

    def _adopt_goal(self, finished: bool) -> None:
        state, campaign = self.state, self.campaign
        goal = campaign.settings.goal() | {"costs": [model.cost for model in campaign.problem.models]}
        earlier, state.goal = state.goal or goal, goal
        state.quantities = campaign.names
        if earlier["unbiased"] != goal["unbiased"]:
            raise InputError(
                "The campaign was begun with `unbiased` set otherwise. Choose another directory."
            )
        if earlier["costs"] != goal["costs"]:
            self._notes.append("The declared costs have changed. All samples are priced at the new ones.")
        if earlier != goal:
            state.ahead, state.lead = {}, Lead()
            state.phase, state.round, state.pilot_size = Phase.TRAINING, None, None
            state.tails = state.tails.for_new_goal()
        elif finished:
            state.phase = Phase.DONE
        elif state.phase is Phase.DONE:  # the last round makes up for any samples that were lost since
            state.phase = Phase.ROUNDS

    def _tail_samples(self, stored: Archive) -> TailSamples:
        outputs = outputs_for(self.campaign.tails, self.state.tails) if not self._finished_before else []
        return TailSamples(self.campaign.problem.layout, outputs, stored, self.campaign.settings.unbiased)

    def _next_phase(self) -> Steps[None]:
        if self.state.phase is Phase.PILOT:
            return self._pilot()
        return self._round() if self._planner else self._tails()

    def _train(self) -> Steps[None]:
        yield from self._training.steps()
        yield from self._existing.steps()
        self._trained = True
        if self.state.phase is Phase.TRAINING:
            self.state.phase = Phase.PILOT

    def _pilot(self) -> Steps[None]:
        state = self.state
        estimator, state.findings = yield from Pilot(self.accounts, state).steps()
        if state.estimator is None or state.estimator.active != estimator.active:
            state.round = None
        elif state.round is not None:  # a round of format 1 is in progress
            estimator = replace(estimator, method=state.estimator.method, chain=state.estimator.chain)
        state.estimator, state.phase = estimator, Phase.ROUNDS

    def _tails(self) -> Steps[None]:
        """Every job comes through here, and makes up for any picks that were lost."""
        state, campaign = self.state, self.campaign
        assert state.estimator is not None
        sampling = TailSampling(self.accounts, state.tails, self._for_tails)
        if campaign.tails and not self.plan_only:
            if state.tails.step is TailStep.SHARED:
                yield from self._even_out()
            yield from sampling.steps()
        picked = {tail.name for tail in sampling.targets if not (self.plan_only and tail.one_sided)}
        targets = [name for name in campaign.targets if name not in picked]
        planner = ScrambledPlanner if campaign.scrambled else Planner
        self._planner = planner(self.accounts, state.estimator, state.findings, targets)

    def _round(self) -> Steps[None]:
        """Sample the round in progress, and plan the next."""
        state, current, planner = self.state, self.state.round, self._planner
        assert state.estimator is not None and planner is not None
        if current is None or self.plan_only:
            yield from self._even_out()
        if self.plan_only:
            self._plan_all(planner)
        elif current is None:
            self._plan_round(planner, 0)
        elif (yield from self.accounts.sample(current.targets)) and not current.last:
            self._plan_round(planner, current.stage + 1)
        elif self.accounts.ahead:  # the budget ran out, and what has come of the promised samples counts
            self.accounts.see(self.accounts.ahead)
            state.round = current._replace(last=True)
        elif planner.analysis.has_estimate:
            if state.estimator.unbiased and self.accounts.ledger.missing(current.targets):
                state.findings = planner.findings = state.findings._replace(
                    notes=[*state.findings.notes, CUT]
                )
            state.phase = Phase.DONE
            self._note_history(planner)
        else:
            raise self.accounts.nothing_to_estimate_from()

    def _even_out(self) -> Steps[None]:
        """Complete the samples that a round planned for another goal had begun."""
        accounts, ledger, budget = self.accounts, self.accounts.ledger, self.campaign.budget
        begun = {stream: tally for stream, tally in ledger.tallies.items() if ledger.reach(stream)}
        usable = set(self.campaign.usable)
        targets = {stream: ledger.reach(stream) for stream in begun if usable >= set(begun[stream].group)}
        if budget is not None and accounts.spent() + accounts.cost_of(targets) > budget:
            targets = {}
        if begun:
            yield from accounts.sample({stream: tally.ready for stream, tally in begun.items()} | targets)

    def _plan_round(self, planner: Planner, stage: int) -> None:
        state, coming = self.state, planner.next_round(stage) if stage < MOST_ROUNDS else None
        self._note_history(planner)
        if planner.allocation is not None and (coming is not None or not state.plans):
            state.plans.append(plain(planner.allocation.to_dict()))
        coming = coming or Round(MOST_ROUNDS, {}, last=True)
        coming = self._overlap.staggered(coming, planner.further, planner.estimator.active[0])
        ready = {stream: tally.ready for stream, tally in self.accounts.ledger.tallies.items()}
        state.round, state.estimator = coming._replace(targets=ready | coming.targets), planner.estimator
        state.findings = planner.findings

    def _plan_all(self, planner: Planner) -> None:
        if not planner.analysis.has_covariance:
            raise InputError("Plain Monte Carlo with a budget has no pilot, so there is nothing to plan.")
        if planner.idle and self.campaign.budget is None:
            raise InputError(
                "Runs for a tail are planned as they go. Leave out --plan-only, or give a budget."
            )
        if self.campaign.tail_targets:
            self._notes.append(
                "Runs for tails are planned as they go, so this plan is not that of their picks."
            )
        if self.campaign.scrambled:
            self._notes.append(
                "The gain from scrambled points shows only as groups grow, so this plan's cost or error may "
                "be off by a factor of three or more. It is usually too high."
            )
        self._forecast = forecast(planner.whole_plan(), self.accounts, self.workers)
        if self.state.round is None:  # a round in progress keeps the levels that it was planned with
            self.state.estimator = planner.estimator

    def _note_history(self, planner: Planner) -> None:
        if self._keeps_history and planner.analysis.has_estimate:
            cost = self.accounts.seen_cost()
            found = estimates_of(planner.analysis, self.campaign.problem.model_names, cost)[0]
            left_out = {*found["pointwise"], *(tail.name for tail in self.campaign.tails)}
            scalars = {name: mean for name, mean in found["mean"].items() if name not in left_out}
            point = plain({"cost": cost, "mean": scalars, "stderr": found["stderr"], "dof": found["dof"]})
            self.state.history = [*(each for each in self.state.history if each["cost"] < cost), point]
            ready = {stream: tally.ready for stream, tally in self.accounts.ledger.tallies.items()}
            inputs, seed = self.campaign.problem.inputs, self.campaign.settings.seed
            self.state.kept_inputs = kept_inputs(inputs, seed, ready, self.state.phase is Phase.DONE)

    def _plan(self) -> dict[str, Any]:
        """The latest, unless it was made for another goal or there is only one model to sample."""
        state = self.state
        planned = state.round and state.plans and state.estimator and len(state.estimator.active) > 1
        return state.plans[-1] if planned else {}

    def outlook(self) -> Outlook:
        current, planned = self.state.round, self._plan().get("evaluations")
        wanted = (
            [planned.get(name, 0) for name in self.campaign.problem.model_names] if planned else self._asked
        )
        stage = "pilot" if current is None else f"round {max(current.stage, 0) + 1}"
        return Outlook(stage, *progress_of(self.accounts, wanted, self.workers))

    def status(self, **why: str) -> dict[str, Any]:
        if self._finished_before:
            unsaid = [note for note in self._notes if note not in self._earlier["warnings"]]
            return self._earlier | {"warnings": [*unsaid, *self._earlier["warnings"]], **why}
        planner, names = self._planner, self.campaign.problem.model_names
        spending, warnings = spending_of(self.accounts, self.state.estimator)
        analysis = planner.analysis if planner is not None and self.shared.features is not None else None
        estimates, caveats = estimates_of(analysis, names, spending["cost"])
        self._add_tails(estimates, caveats, spending["cost"], bool(why))
        state = "complete" if self.state.phase is Phase.DONE else "running"
        status = {"state": state, "method": self.campaign.settings.method, **estimates, **spending, **why}
        if self._forecast is not None:
            status |= {"state": "stopped", "stopped_by": "--plan-only", "plan": self._forecast}
        if planner is None:  # an extension shows the estimates that it began with until it has planned
            status |= {key: self._earlier[key] for key in estimates if key in self._earlier}
        else:
            warnings += self._add_planning(status, planner)
        # Format 1 fixed the key under which the warnings about the estimates are kept.
        return plain(status | {"warnings": [*self._notes, *warnings, *caveats], "doubts": caveats})

    def _add_tails(self, estimates: dict[str, Any], caveats: list[str], cost: float, stopping: bool) -> None:
        """They take long to compute, so a running campaign's are renewed only once a round."""
        state, campaign, moment = self.state, self.campaign, (self.state.phase, self.state.round, stopping)
        if campaign.tails and estimates["mean"]:
            if self._tail_estimates is None or self._tail_estimates[0] != moment:
                self._tail_estimates = moment, TailEstimates(self._for_tails, state)
            runs = cost / self.accounts.costs()[0]
            add_tails(estimates, caveats, campaign.tails, state.tails.streamed, self._tail_estimates[1], runs)
            estimates["mean"] = {name: estimates["mean"][name] for name in campaign.names}

    def _over_tolerance(self, planner: Planner) -> dict[str, float]:
        """Each target's standard error over its tolerance."""
        ratios = planner.over_tolerance()
        for tail in self.campaign.tail_targets:
            if tail.name not in self.state.tails.streamed and self._tail_estimates is not None:
                found = self._tail_estimates[1].of(tail)
                fit = self._tail_estimates[1].distribution(tail.output).estimator
                limit = tolerance_of(tail, found, fit, self.campaign.settings.tolerance)
                ratios |= {tail.name: found.stderr / limit} if limit else {}
        return ratios

    def _add_planning(self, status: dict[str, Any], planner: Planner) -> list[str]:
        """Returns the warnings that come of it."""
        plan = self._plan()
        status["method"] = "mc" if len(planner.estimator.active) == 1 else planner.estimator.method
        if "gap" in plan:
            status["gap"] = plan["gap"]
        if planner.findings.levels:
            status["multilevel"] = planner.findings.levels
        if planner.allocation is not None:
            ensemble = per_run(planner.allocation.ensemble, self.accounts.features)
            status.setdefault("statistics", statistics_of(ensemble))
        complete = status["state"] == "complete"
        ratios = self._over_tolerance(planner) if complete and self.campaign.budget is None else {}
        if complete:
            status |= advice_of(planner.analysis, self.accounts, planner.targets)
        if complete and len(self.campaign.targets) > 1:
            picked = [name for name in self.campaign.targets if name not in planner.targets]
            most = planner.idle or (picked and (self.state.tails.limit or 0) > status["cost"] / 2)
            status["costliest"] = costliest_of(picked if most else planner.targets, ratios, status["saving"])
        warnings = [
            f"The standard error of {name!r} is {ratio:.3g} times the tolerance. Ask for a smaller one."
            for name, ratio in ratios.items()
            if ratio > 1
        ]
        warnings += [
            f"The budget allowed {count:,} evaluations of {name!r}, fewer than `min_samples`. Raise it."
            for name, count in status["evaluations"].items()
            if complete and count < self.campaign.settings.min_samples.get(name, 0)
        ]
        notes = without_idle_indices(plan.get("notes", ()), self.campaign.quantities)
        return [*planner.findings.notes, *notes, *warnings]

    def result(self, status: dict[str, Any], samples: Any) -> Result:
        return Result(status, samples)
