"""From a task to a plan, for each method."""

from dataclasses import replace

import numpy as np

from hpcmf.allocation.acv import plan_acv
from hpcmf.allocation.groups import candidate_groups
from hpcmf.allocation.gruber import plan_gruber
from hpcmf.allocation.mlblue import plan_blue
from hpcmf.allocation.selection import plan_levels
from hpcmf.allocation.task import Plan, Task
from hpcmf.limits import MAX_SAMPLES


def plan(method: str, task: Task) -> Plan | None:
    """None if no new samples can meet the goal."""
    # A bound past this shows that a tolerance is out of reach.
    cutoff = task.goal.spent + 2 * MAX_SAMPLES * task.costs.sum() if task.goal.budget is None else 1e200
    if method == "mfmc-gruber":
        return plan_gruber(task)
    if method in ("mfmc", "mlmc", "mc"):
        return plan_levels(method, task, cutoff)
    members, notes = candidate_groups(task)
    if method == "acv-is":
        found = plan_acv(task, members, cutoff)
    else:
        found = _or_a_simpler_method(task, plan_blue(method, task, members, cutoff), cutoff)
    return found and found._replace(notes=notes + found.notes)


def _or_a_simpler_method(task: Task, best: Plan | None, cutoff: float) -> Plan | None:
    """MLBLUE's search has a work limit, and MFMC needs fewer covariances, so either other method might win."""
    varies = task.covariance.diagonal(axis1=1, axis2=2) > 0
    unknown = (np.isnan(task.covariance) & varies[:, :, None] & varies[:, None, :]).any(axis=0)
    bound = best.bound if best else None
    for method in ("mfmc", "mlmc"):
        if best and task.quick and not (method == "mfmc" and unknown.any()):
            continue
        rival = plan_levels(method, replace(task, chain=None), best.value if best else cutoff)
        if rival is None:
            continue
        if method == "mfmc" and unknown[np.ix_(rival.chain, rival.chain)].any():
            note = (
                "Covariances between surrogates are unknown, so this is MFMC, which needs only their "
                "correlations with the high-fidelity model. With the full covariance MLBLUE may do better."
            )
            best = rival._replace(notes=(note,))
        else:
            # The same samples with MLBLUE's weights can only do better.
            best = Plan("mlblue", rival.samples, rival.value, bound or 0.0)
    if best and best.method == "mlblue" and (unknown & task.allowed.coupled).any():
        note = "Some covariances are unknown, so only models whose covariances are known were grouped."
        best = best._replace(notes=(note,))
    return best
