"""MLBLUE (Croci, Willcox and Wright 2023), and ACV-IS as one choice of its groups."""

from dataclasses import replace

import numpy as np

from hpcmf.allocation.blue_variance import blue_variance
from hpcmf.allocation.branching import QUICK_GAP, QUICK_STEPS, Search, core_groups
from hpcmf.allocation.columns import relax_all
from hpcmf.allocation.groups import as_group
from hpcmf.allocation.interior import Relaxed
from hpcmf.allocation.program import Program
from hpcmf.allocation.rescaling import settle
from hpcmf.allocation.rounding import QUICK, THOROUGH, prune
from hpcmf.allocation.task import Plan, Task
from hpcmf.arrays import Bools, Floats

# Newton steps for branch and bound per unit of gap left by rounding, and in all.
STEPS_PER_GAP = 1e5
MAX_STEPS = 3000


def plan_blue(method: str, task: Task, members: Bools, cutoff: float) -> Plan | None:
    """The best plan over these groups, if there is one that beats `cutoff`."""
    members = affordable(task, members)
    program = blue_program(task, members)
    if program is None:
        return None
    real = relax_blue(program, members, task.accuracy, cutoff)
    if real.bound >= cutoff:
        return None
    if task.relaxed:
        (counts, value), bound = _real_counts(program, real), real.bound
    else:
        counts, value, bound = _whole_counts(task, program, members, real, cutoff)
    if not value < cutoff:
        return None
    return Plan(method, {as_group(members[k]): counts[k] for k in np.flatnonzero(counts)}, value, bound)


def affordable(task: Task, members: Bools) -> Bools:
    return members[(members @ task.costs) * (1e-9 if task.relaxed else 1) <= task.goal.left]


def blue_program(task: Task, members: Bools) -> Program | None:
    """None if these groups cannot give the high-fidelity sample that every estimate needs."""
    costs = members @ task.costs
    rows, limits = task.allowed.cap_rows(members)
    if not task.allowed.has_high_fidelity:
        if not (costs[members[:, 0]] <= task.goal.left).any():
            return None
        rows, limits = np.vstack([rows, -1.0 * members[:, 0]]), np.append(limits, -1)
    return Program(blue_variance(task, members), costs, rows, limits, task.goal) if len(members) else None


def relax_blue(program: Program, members: Bools, accuracy: float, cutoff: float) -> Relaxed:
    widened = replace(
        program, limits=np.where(program.limits < 0, program.limits * (1 - 1e-9), program.limits)
    )
    return relax_all(widened, core_groups(program, members), accuracy, cutoff)


def _real_counts(program: Program, real: Relaxed) -> tuple[Floats, float]:
    for support in (prune(program, real.counts, real.gains, 1e-7), np.flatnonzero(real.counts)):
        counts = np.zeros(len(real.counts))
        counts[support], value = settle(program.restricted(support), real.counts[support])
        if value <= real.value * (1 + 1e-6):
            break
    return counts, value


def _whole_counts(
    task: Task, program: Program, members: Bools, real: Relaxed, cutoff: float
) -> tuple[Floats, float, float]:
    search = Search(program, members, task.costs, 0 * real.counts, cutoff)
    search.round(real, QUICK if task.quick else THOROUGH)
    gap = 1 - real.bound / search.value
    if task.quick:
        bound = search.branch(real.counts, real.bound, QUICK_GAP, QUICK_STEPS)
    else:
        bound = search.branch(real.counts, real.bound, 1e-6, min(STEPS_PER_GAP * (gap - 2e-4), MAX_STEPS))
    return search.counts, search.value, bound
