"""A campaign's estimates, spending and forecast as JSON: what `status` shows and `results.h5` keeps."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.result import Allocation
from hpcmf.arrays import Floats
from hpcmf.campaign.accounts import Accounts
from hpcmf.campaign.analysis import Analysis, Estimator
from hpcmf.campaign.sobol import described, index_warnings, per_run
from hpcmf.models.problem import Problem
from hpcmf.statistics.error_bars import error_warnings
from hpcmf.statistics.sobol import KINDS
from hpcmf.tasks import Failure

FAILURES_LISTED = 20
# At 16 points a scramble, even a jump in two dimensions has a quarter of its variance. If such groups make
# two thirds of the error's variance, the whole is halved.
LARGE_GROUP, LARGE_SHARE = 128, 2 / 3
UNBALANCED = " The gaps also upset the balance of scrambled points, which costs precision."


def estimates_of(
    analysis: Analysis | None, names: Sequence[str], cost: float
) -> tuple[dict[str, Any], list[str]]:
    """The keys that come from the samples, and warnings about them."""
    summary: dict[str, Any] = {
        key: {} for key in ("mean", "stderr", "dof", "saving", "pointwise", "ends")
    } | {"groups": []}
    if analysis is None or not analysis.sampled:
        return summary, []
    active = analysis.estimator.active
    members = [tuple(names[active[position]] for position in group) for group in analysis.groups]
    samples: Counter[tuple[str, ...]] = Counter()
    for group, count in zip(members, analysis.counts, strict=True):
        samples[group] += int(count)
    ordered = sorted(
        samples, key=lambda group: (names.index(group[0]), -len(group), [names.index(n) for n in group])
    )
    summary["groups"] = [{"models": list(group), "samples": samples[group]} for group in ordered]
    if not analysis.has_estimate:
        return summary, []
    estimates, warnings = analysis.estimates(), []
    cost += analysis.free_cost  # a saving is the method's, so existing runs are priced like new ones
    ensemble = analysis.ensemble(names, analysis.values()) if analysis.has_covariance else None
    ensemble = ensemble and per_run(ensemble, analysis.features)
    labels = [f"[{', '.join(group)}]" for group in members]
    for index, quantity in enumerate(analysis.features.quantities):
        name, estimate = quantity.name, estimates[quantity.name]
        summary["mean"][name], summary["stderr"][name], summary["dof"][name] = (
            estimate.value,
            estimate.stderr,
            estimate.dof,
        )
        if estimate.pointwise is not None:
            summary["pointwise"][name] = estimate.pointwise
        if ensemble is not None and estimate.stderr > 0 and cost > 0:
            summary["saving"][name] = ensemble.variance[index] / estimate.stderr**2 * ensemble.costs[0] / cost
        warnings += error_warnings(quantity, estimate, labels) if quantity.kind not in KINDS else []
    warnings += index_warnings(analysis.features.quantities, estimates, labels)
    if ensemble is not None:
        summary["statistics"] = statistics_of(ensemble)
    return summary, warnings


def advice_of(analysis: Analysis, accounts: Accounts, targets: Sequence[str]) -> dict[str, str]:
    """The key `advice`, if most of each target's error is in groups that scrambled points would help."""
    campaign, problem = accounts.campaign, accounts.campaign.problem
    # Noise from a sample's own generator stays independent.
    unreached = problem.inputs.sampler is not None or any(
        model.stochastic and not model.vectorized for model in problem.models
    )
    if campaign.scrambled or unreached or campaign.tail_targets or not analysis.has_estimate:
        return {}
    estimates, large = analysis.estimates(), analysis.counts >= LARGE_GROUP
    if not all(estimates[name].shares[large].sum() > LARGE_SHARE for name in targets):
        return {}
    return {"advice": 'With sampling = "qmc", the same cost would likely give a much smaller error.'}


def costliest_of(
    targets: Sequence[str], over_tolerance: Mapping[str, float], savings: Mapping[str, float]
) -> str:
    """The target that is nearest to its tolerance, or that the cheap models help least."""
    return max(targets, key=lambda name: over_tolerance.get(name, -savings.get(name, 0)))


def statistics_of(ensemble: Ensemble) -> dict[str, Any]:
    return {key: getattr(ensemble, key) for key in ("models", "outputs", "costs", "covariance", "means")}


def spending_of(accounts: Accounts, estimator: Estimator | None) -> tuple[dict[str, Any], list[str]]:
    """The keys on costs and failures, and warnings about them."""
    campaign, names = accounts.campaign, accounts.campaign.problem.model_names
    cost, evaluations, warnings = accounts.spent(), accounts.runs.timings.evaluations(), []
    if campaign.budget is not None and cost > campaign.budget:
        if cost < campaign.budget * (1 + 1e-12):
            cost = campaign.budget
        else:
            warnings.append(
                f"The samples cost {cost:.6g}, which is more than the budget of {campaign.budget:.6g}."
            )
    failures = list({(f.stream, f.model, f.index): f for f in accounts.failures}.values())
    unresolved = [f for f in failures if not f.dropped and not accounts.has_run(f.stream, f.model, f.index)]
    if accounts.failed[0]:
        warnings.append(
            f"{accounts.failed[0]:,} evaluations failed in the high-fidelity model and their samples were "
            "dropped, so the estimates are conditional on success. Where failure depends on the inputs, they "
            "are biased even as that, and the error bars do not cover the bias."
            + UNBALANCED
            * campaign.scrambled
        )
    for model in np.flatnonzero(accounts.failed[1:]) + 1:
        effect = "costs some efficiency and does not bias the estimates"
        if estimator is not None and model == estimator.active[0]:
            effect = "biases the estimates, as this is the finest level in use"
        warnings.append(
            f"{accounts.failed[model]:,} evaluations failed in {names[model]!r}. A fixed value stands in for "
            f"each, which {effect}."
        )
    if accounts.retried:
        warnings.append(f"{accounts.retried:,} evaluations failed at first and succeeded when tried again.")
    listed = [*unresolved, *(f for f in failures if f.dropped)][:FAILURES_LISTED]
    spending = {
        "cost": cost,
        "cost_unit": accounts.unit,
        "budget": campaign.budget,
        "training_cost": accounts.training_cost(),
        "core_seconds": accounts.timings.seconds().sum(),
        "evaluations": dict(zip(names, evaluations, strict=True)),
        **({"existing": dict(zip(names, accounts.ledger.free, strict=True))} if campaign.existing else {}),
        "model_costs": dict(zip(names, accounts.run_costs(), strict=True)),
        "progress": sum(evaluations),
        "failed": accounts.failed.sum() + len(unresolved),
        "failures": [_described(failure, campaign.problem) for failure in listed],
    }
    return spending | described(campaign.problem), warnings


def _described(failure: Failure, problem: Problem) -> dict[str, Any]:
    return {
        "model": problem.model_names[failure.model],
        "address": failure.address,
        "inputs": dict(zip(problem.inputs.names, failure.inputs, strict=True)),
        "attempts": failure.attempts,
        "message": failure.message,
        "traceback": failure.traceback,
    }


def forecast(allocation: Allocation, accounts: Accounts, workers: int) -> dict[str, Any]:
    """The allocation, with the core-hours and wall time that its new samples will take."""
    problem, rates = accounts.campaign.problem, _rates(accounts)
    wanted = np.array([allocation.evaluations.get(name, 0) for name in problem.model_names], dtype=int)
    wanted -= (free := accounts.ledger.free)
    new = np.maximum(wanted - accounts.timings.evaluations(), 0)
    seconds = float(new[new > 0] @ rates[new > 0])
    longest = max((rates[i] / problem.models[i].ranks for i in np.flatnonzero(new)), default=0.0)
    wall = max(seconds / workers, longest / accounts.runs.size)
    runs = {name: count * accounts.runs.size for name, count in allocation.evaluations.items()}
    plan = allocation.to_dict() | {
        "evaluations": runs,
        "cost": allocation.cost - float(free @ np.nan_to_num(accounts.costs())),
    }
    return plan | {"core_hours": seconds / 3600, "wall_seconds": wall, "workers": workers}


def progress_of(accounts: Accounts, wanted: Sequence[int], workers: int) -> tuple[float, float | None]:
    """The share done and the seconds left, on the way to these evaluations per model."""
    done, rates = np.array(accounts.timings.evaluations()), np.nan_to_num(_rates(accounts))
    spent, ahead = float(done @ rates), float(np.maximum(wanted - done - accounts.ledger.free, 0) @ rates)
    return (spent / (spent + ahead), ahead / workers) if spent else (0.0, None)


def _rates(accounts: Accounts) -> Floats:
    """Core-seconds per evaluation. A model that has not run yet is judged by its declared cost."""
    each = accounts.costs()
    rates = np.array([accounts.timings.rate(model) or np.nan for model in range(len(each))])
    timed = ~np.isnan(rates)
    return np.where(timed, rates, each * rates[timed].sum() / each[timed].sum()) if timed.any() else rates
