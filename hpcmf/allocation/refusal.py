"""Why a request cannot be met, and the least that would work."""

from dataclasses import replace
from decimal import ROUND_CEILING, Context

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.gruber import gruber_chain
from hpcmf.allocation.methods.plans import plan
from hpcmf.allocation.program import Goal
from hpcmf.allocation.request import Request
from hpcmf.allocation.task import Task
from hpcmf.errors import InputError

# This many times the cost of reaching every cap counts as no limit on cost.
AMPLE = 1e5


def least_cost(method: str, task: Task) -> float | None:
    """The smallest budget that gives an estimate. None if the restrictions allow none."""
    if task.allowed.has_high_fidelity:
        return task.goal.spent
    if method == "mfmc-gruber":
        method, task = "mfmc", replace(task, chain=task.chain or gruber_chain(task))
    # Any one sample meets this tolerance, so the cheapest plan for it is the cheapest there is.
    tiny = task.covariance / (1e3 * np.nanmax(abs(task.covariance)))
    cheapest = plan(method, replace(task, covariance=tiny, goal=Goal(None, task.goal.spent), relaxed=False))
    return cheapest.value if cheapest else None


def refusal(ensemble: Ensemble, request: Request, task: Task) -> InputError:
    method, spent = request.method, task.goal.spent
    cheapest = least_cost(method, task)
    if cheapest is None:
        return InputError(
            f"The restrictions leave {request.method} no way to sample the high-fidelity model, "
            f"{ensemble.models[0]!r}, as it must. Loosen the caps, the groups or the couplings."
        )
    if task.goal.budget is not None:
        return InputError(
            f"A budget of {task.goal.budget:g} is too small for {request.method}. "
            f"The least that would work is {_at_least(cheapest, 6)}."
        )

    room = task.allowed.room
    ample = AMPLE * float(spent + task.costs @ np.where(np.isfinite(room), room + 1, 1))
    closest = plan(method, replace(task, goal=Goal(ample, spent)))
    message = "The tolerance cannot be reached under the caps and restrictions."
    if closest is None or request.tolerance is None:
        return InputError(f"{message} Loosen them.")
    factor = np.sqrt(closest.value) * 1.001
    limits = zip(ensemble.outputs, request.tolerance.absolute(ensemble), strict=True)
    least = ", ".join(
        f"{output}={_at_least(limit * factor, 3)}" for output, limit in limits if 0 < limit < np.inf
    )
    return InputError(
        f"{message} Raise the caps, or allow {_at_least(factor, 3)} times as much: "
        f"the least that would work is {least}."
    )


def _at_least(number: float, digits: int) -> str:
    rounded = Context(prec=digits, rounding=ROUND_CEILING).create_decimal(f"{number:.14e}")
    return f"{float(rounded):.{digits}g}"
