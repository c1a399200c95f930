"""ACV-IS: one group shared with the high-fidelity model, and further independent samples of each surrogate."""

import numpy as np

from hpcmf.allocation.mlblue import blue_program, plan_blue, relax_blue
from hpcmf.allocation.task import Plan, Task
from hpcmf.arrays import Bools

SHORTLIST = 12


def plan_acv(task: Task, members: Bools, cutoff: float) -> Plan | None:
    """Rank the possible shared groups by what they gain when all may be mixed, then solve for the best few."""
    members = members[(members[:, 0] | (members.sum(axis=1) == 1)) & (members @ task.costs <= task.goal.left)]
    program = blue_program(task, members)
    if program is None:
        return None
    mixed = relax_blue(program, members, 1e-3, cutoff)
    singles = members[~members[:, 0]]
    shared = np.flatnonzero(members[:, 0])
    if not len(shared):
        return plan_blue("acv-is", task, singles, cutoff)
    ranked = shared[np.lexsort((-mixed.gains[shared], -np.round(mixed.counts[shared], 1)))]
    # The cheapest group is the last resort when the budget is tight.
    shortlist = dict.fromkeys(
        [*ranked[: 3 if task.quick else SHORTLIST], shared[program.costs[shared].argmin()]]
    )
    best = None
    for k in shortlist:
        own = singles if task.allowed.taken else singles[(singles & members[k]).any(axis=1)]
        if plan := plan_blue("acv-is", task, np.vstack([own, members[k]]), cutoff):
            best, cutoff = plan, plan.value
    return best
