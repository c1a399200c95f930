"""From a task to a plan, for each method."""

from dataclasses import replace

import numpy as np

from hpcmf.allocation.acv import plan_acv
from hpcmf.allocation.groups import candidate_groups
from hpcmf.allocation.gruber import plan_gruber
from hpcmf.allocation.levels import varying_part
from hpcmf.allocation.mlblue import affordable, plan_blue
from hpcmf.allocation.selection import plan_levels
from hpcmf.allocation.task import Plan, Task
from hpcmf.allocation.whitening import membership
from hpcmf.arrays import Bools
from hpcmf.limits import MAX_SAMPLES

_ONLY_CORRELATIONS = (
    "Covariances between surrogates are unknown, so this is MFMC, which needs only their "
    "correlations with the high-fidelity model. With the full covariance MLBLUE may do better."
)
_SOME_UNKNOWN = "Some covariances are unknown, so only models whose covariances are known were grouped."


def plan(method: str, task: Task) -> Plan | None:
    """None if no new samples can meet the goal."""
    # A bound past this shows that a tolerance is out of reach.
    cutoff = (
        task.goal.spent + 2 * MAX_SAMPLES * float(task.costs.sum()) if task.goal.budget is None else 1e200
    )
    if method == "mfmc-gruber":
        return plan_gruber(task)
    if method in ("mfmc", "mlmc", "mc"):
        return plan_levels(method, task, cutoff)
    members, notes = candidate_groups(task)
    if method == "acv-is":
        found = plan_acv(task, members, cutoff)
        # Plain Monte Carlo is one choice of groups, and its variance needs no margin for round-off.
        if found and list(found.samples) == [(0,)] and not task.allowed.taken:
            plain = plan_levels("mc", replace(task, chain=(0,)), found.value)
            found = found._replace(samples=plain.samples, value=plain.value) if plain else found
    else:
        found = _blue_or_simpler(task, members, cutoff, size_was_limited=bool(notes))
    return found and found._replace(notes=notes + found.notes)


def _blue_or_simpler(task: Task, members: Bools, cutoff: float, size_was_limited: bool) -> Plan | None:
    """MLBLUE's search has a work limit and MFMC needs fewer covariances, so another method might win."""
    unknown = np.isnan(varying_part(task.covariance)).any(axis=0)
    hurried = task.quick and not unknown.any()
    rivals = [] if hurried else _rivals(task, cutoff)
    if size_was_limited:
        theirs = [group for rival in rivals for group in rival.samples if task.allowed.allow(group)]
        large = [group for group in theirs if len(group) > members.sum(axis=1).max()]
        members = np.concatenate([members, membership(large, len(task.costs))])
    best = plan_blue("mlblue", task, members, cutoff)
    if hurried and best is None:
        rivals = _rivals(task, cutoff)

    # With no group left to sample, the samples taken are the optimum. Otherwise nothing has been proved.
    bound = best.bound if best else 0.0 if len(affordable(task, members)) else np.inf
    for rival in rivals:
        if best and best.value <= rival.value:
            continue
        if rival.method == "mfmc" and unknown[np.ix_(rival.chain, rival.chain)].any():
            best = rival._replace(notes=(_ONLY_CORRELATIONS,))
        else:
            # The same samples with MLBLUE's weights can only do better.
            best = Plan("mlblue", rival.samples, rival.value, bound)
    if best and best.method == "mlblue" and (unknown & task.allowed.coupled).any():
        best = best._replace(notes=(_SOME_UNKNOWN,))
    return best


def _rivals(task: Task, cutoff: float) -> list[Plan]:
    return [found for method in ("mfmc", "mlmc") if (found := plan_levels(method, task, cutoff))]
