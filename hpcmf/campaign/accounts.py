"""What a campaign has spent, what has failed, and what its plan will take."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcmf.allocation.result import Allocation
from hpcmf.arrays import Floats, Ints
from hpcmf.campaign.brief import Brief
from hpcmf.campaign.sampler import Sampler
from hpcmf.models.problem import Problem
from hpcmf.tasks import Failure

FAILURES_LISTED = 20


def accounts_of(brief: Brief, sampler: Sampler) -> tuple[dict[str, Any], list[str]]:
    """The keys on costs and failures, and warnings about them."""
    session, costs, names = sampler.session, sampler.costs, brief.problem.model_names
    cost, evaluations, warnings = costs.spent(), session.timings.evaluations(), []
    if brief.budget is not None and cost > brief.budget:
        if cost < brief.budget * (1 + 1e-12):
            cost = brief.budget
        else:
            warnings.append(
                f"The samples cost {cost:.6g}, which is more than the budget of {brief.budget:.6g}."
            )
    failures = list({(f.stream, f.model, f.index): f for f in session.failures}.values())
    unresolved = [f for f in failures if not f.dropped and not sampler.ledger.has(f.stream, f.model, f.index)]
    if session.failed:
        warnings.append(
            f"{session.failed:,} evaluations failed and their samples were dropped, so the estimates are "
            "conditional on success. Where failure depends on the inputs and differs between models, "
            "they are biased even as that, and the error bars do not cover the bias."
        )
    if session.retried:
        warnings.append(f"{session.retried:,} evaluations failed at first and succeeded when tried again.")
    listed = [*unresolved, *(f for f in failures if f.dropped)][:FAILURES_LISTED]
    accounts = {
        "cost": cost,
        "cost_unit": costs.unit,
        "budget": brief.budget,
        "training_cost": sampler.training_cost(),
        "core_seconds": session.timings.seconds().sum(),
        "evaluations": dict(zip(names, evaluations, strict=True)),
        "model_costs": dict(zip(names, costs.each(), strict=True)),
        "progress": sum(evaluations),
        "failed": session.failed + len(unresolved),
        "failures": [_described(failure, brief.problem) for failure in listed],
    }
    return accounts, warnings


def _described(failure: Failure, problem: Problem) -> dict[str, Any]:
    return {
        "model": problem.model_names[failure.model],
        "address": failure.address,
        "inputs": dict(zip(problem.inputs.names, failure.inputs, strict=True)),
        "attempts": failure.attempts,
        "message": failure.message,
        "traceback": failure.traceback,
    }


def forecast(allocation: Allocation, brief: Brief, sampler: Sampler) -> dict[str, Any]:
    """The allocation, with the core-hours and wall time that its new samples will take."""
    problem, rates, new = brief.problem, _rates(sampler), _still_to_run(allocation.evaluations, sampler)
    seconds = float(new[new > 0] @ rates[new > 0])
    longest = max((rates[i] / problem.models[i].ranks for i in np.flatnonzero(new)), default=0.0)
    wall = max(seconds / sampler.session.workers, longest)
    return allocation.to_dict() | {
        "core_hours": seconds / 3600,
        "wall_seconds": wall,
        "workers": sampler.session.workers,
    }


def outlook(sampler: Sampler, plan: dict[str, Any] | None) -> tuple[float, float | None]:
    """The share done and the seconds left: of the plan, or without one, of the work now queued."""
    session = sampler.session
    done = np.array(session.timings.evaluations())
    if plan is None:
        left = np.array(session.scheduler.pending)
        for task in session.scheduler.waiting():
            left[list(task.models)] += task.samples
    else:
        left = _still_to_run(plan["evaluations"], sampler)
    rates = _rates(sampler)
    spent, ahead = (
        float(done[done > 0] @ rates[done > 0]),
        float(left[left > 0] @ np.nan_to_num(rates[left > 0])),
    )
    return (spent / (spent + ahead), ahead / session.workers) if spent else (0.0, None)


def _still_to_run(planned: Mapping[str, float], sampler: Sampler) -> Ints:
    """Evaluations per model."""
    session = sampler.session
    wanted = np.array([planned.get(name, 0) for name in session.problem.model_names], dtype=int)
    return np.maximum(wanted - session.timings.evaluations(), 0)


def _rates(sampler: Sampler) -> Floats:
    """Core-seconds per evaluation. A model that has not run yet is judged by its declared cost."""
    each = sampler.costs.each()
    rates = np.array([sampler.session.timings.rate(model) or np.nan for model in range(len(each))])
    timed = ~np.isnan(rates)
    return np.where(timed, rates, each * rates[timed].sum() / each[timed].sum()) if timed.any() else rates
