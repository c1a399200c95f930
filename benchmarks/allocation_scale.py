"""Allocation over 20 models.

python benchmarks/allocation_scale.py
"""

import resource
import sys
import time

import numpy as np
from allocation_hierarchy import hierarchy
from threadpoolctl import threadpool_limits

from hpcmf.allocation.request import Request, Tolerance
from hpcmf.allocation.solve import solve

GOALS = {
    "tolerance 0.001sd": {"tolerance": Tolerance.parse("0.001sd")},
    "budget 10,000": {"budget": 1e4},
    "budget 5": {"budget": 5},
}


def timed(task, *arguments, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        answer = task(*arguments)
        times.append(time.process_time() - start)
    return answer, np.median(times)


def report(case, value, target, unit, remark=""):
    verdict = "met" if value <= target else "MISSED"
    print(
        f"{case:<60}{value:>9.3g} {unit:<2}{value / target:>7.3f} of {target:g} {unit:<3}{verdict}  {remark}"
    )
    return value <= target


def every_subset(method, ensemble):
    """One output's least variance times cost with real counts, from all subsets of the surrogates."""
    covariance, costs = ensemble.covariance[0], ensemble.costs
    variances = covariance.diagonal()
    explained = covariance[0] ** 2 / variances
    if method == "mfmc":
        order, ends = np.argsort(-explained), np.sqrt(explained * costs)
        steps = np.sqrt(abs(explained[:, None] - explained) * costs[:, None])
    else:
        order, ends = np.argsort(-costs), np.sqrt(variances * costs)
        steps = np.sqrt(abs(variances[:, None] + variances - 2 * covariance) * (costs[:, None] + costs))
    last, total = np.zeros(1, dtype=int), np.zeros(1)
    for model in order[1:]:
        total = np.append(total, total + steps[last, model])
        last = np.append(last, np.full(len(last), model))
    return (total + ends[last]).min() ** 2


def twenty_models():
    three, one = hierarchy(20, 3), hierarchy(20, 1)
    for name, goal in GOALS.items():
        allocation, seconds = timed(solve, three, Request(max_group_size=5, **goal))
        case = f"mlblue, 20 models, 3 outputs, groups ≤ 5, {name}"
        yield report(case, seconds, 10, "s", f"gap {allocation.gap:.0e}")
    yield report("peak memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, 1, "GB")
    for method in ("mfmc", "mlmc"):
        for name, goal in GOALS.items():
            _, seconds = timed(solve, three, Request(method, **goal))
            yield report(f"{method}, 20 models, 3 outputs, {name}", seconds, 1, "s")
        allocation, seconds = timed(solve, one, Request(method, budget=1e4, relaxed=True), repeats=5)
        least, slow = timed(every_subset, method, one)
        ratio = allocation.variance[0] * allocation.cost / least
        remark = f"{slow / seconds:.0f} times as fast as all subsets; {ratio:.6f} of their least variance"
        yield (
            report(f"{method}, 20 models, 1 output, real counts", seconds, 1, "s", remark)
            and ratio < 1 + 1e-6
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(not all(list(twenty_models())))
