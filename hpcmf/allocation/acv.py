"""ACV-IS: one group shared with the high-fidelity model, and more samples of each surrogate alone."""

from dataclasses import replace

import numpy as np

from hpcmf.allocation.mlblue import blue_program, plan_blue, relax_blue
from hpcmf.allocation.task import Plan, Task
from hpcmf.allocation.whitening import membership
from hpcmf.arrays import Bools

SHORTLIST = 12
QUICK_SHORTLIST = 3
FEW = 10


def plan_acv(task: Task, members: Bools, cutoff: float) -> Plan | None:
    """Rank the shared groups by what they gain when all may be mixed, then solve for the best few."""
    members = members[(members[:, 0] | (members.sum(axis=1) == 1)) & (members @ task.costs <= task.goal.left)]
    program = blue_program(task, members)
    if program is None:
        return None
    mixed = relax_blue(program, members, max(task.accuracy, 1e-3), cutoff)
    singles = members[~members[:, 0]]
    shared = np.flatnonzero(members[:, 0])
    if not len(shared):
        return plan_blue("acv-is", task, singles, cutoff)
    ranked = shared[np.lexsort((-mixed.gains[shared], -np.round(mixed.counts[shared], 1)))]
    shortlist = ranked[: QUICK_SHORTLIST if task.quick else SHORTLIST].tolist()
    favoured = list(task.allowed.taken)
    if not task.relaxed and mixed.counts[shared].sum() < FEW:
        # Fractions of a sample say little about which group deserves a whole one.
        whole = plan_blue("acv-is", replace(task, quick=True), members, cutoff)
        favoured += whole.samples if whole else ()
    shortlist += shared[
        (members[shared, None] == membership(favoured, len(task.costs))).all(axis=2).any(axis=1)
    ].tolist()
    best = None
    # The cheapest group is the last resort when the budget is tight.
    for k in dict.fromkeys([*shortlist, shared[program.costs[shared].argmin()]]):
        # No choice can beat the mixture.
        if best and best.value * (1 - 2 * task.accuracy) <= mixed.bound:
            break
        own = singles if task.allowed.taken else singles[(singles & members[k]).any(axis=1)]
        if plan := plan_blue("acv-is", task, np.vstack([own, members[k]]), cutoff):
            best, cutoff = plan, plan.value
    return best
