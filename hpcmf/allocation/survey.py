"""Many allocations for one ensemble: every method, or every budget."""

from dataclasses import replace

import numpy as np

from hpcmf.allocation.ensemble import Ensemble, repaired
from hpcmf.allocation.methods import METHODS
from hpcmf.allocation.request import Request
from hpcmf.allocation.result import Allocation
from hpcmf.allocation.solve import solve
from hpcmf.allocation.specification import specify, whole
from hpcmf.errors import InputError

MAX_POINTS = 200


def compare(ensemble: Ensemble, request: Request) -> dict[str, Allocation | str]:
    """Each method's allocation, or why it has none."""
    results: dict[str, Allocation | str] = {}
    for name, method in METHODS.items():
        if method.one_round and request.budget is None:
            continue
        chain = request.chain if method.has_chain else None
        try:
            results[name] = solve(ensemble, replace(request, method=name, chain=chain))
        except InputError as error:
            results[name] = str(error)
    if all(isinstance(result, str) for result in results.values()):
        raise InputError(results[Request.method])
    return results


def pareto_front(ensemble: Ensemble, request: Request, points: int) -> list[Allocation]:
    """The best allocations at up to `points` costs in geometric steps, from the least up to the request's."""
    if whole(points, "The number of points on the front", least=2) > MAX_POINTS:
        raise InputError(f"The front can have up to {MAX_POINTS} points, not {points}.")
    last = solve(ensemble, request)
    if request.tolerance is not None:
        # Keep the outputs' errors in the proportions that their tolerances ask for.
        varies = ensemble.variance > 0
        weights = np.zeros(len(varies))
        weights[varies] = ensemble.variance[varies] / request.tolerance.absolute(ensemble)[varies] ** 2
        by_output = dict(zip(ensemble.outputs, weights.tolist(), strict=True)) if weights.any() else None
        request = replace(request, tolerance=None, budget=last.cost, output_weights=by_output)
    spec = specify(ensemble, repaired(ensemble)[0], request)
    least = METHODS[request.method].least_cost(spec)
    budgets = np.geomspace(least or last.cost, last.cost, points)[:-1]
    front = [solve(ensemble, replace(request, budget=budget)) for budget in budgets.tolist()]
    return list({allocation.cost: allocation for allocation in [*front, last]}.values())
