"""Allocate for random ill-conditioned ensembles under random restrictions, and check every answer.

    python drivers/random_ensembles.py --count 1000

The checks use only the counts and weights returned, in extended precision.
"""

import argparse
import re
import sys
import warnings
from dataclasses import replace

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.request import Request, Tolerance
from hpcmf.allocation.solve import solve
from hpcmf.errors import InputError

RELAXED_GAP = 1e-4


def random_ensemble(rng, size=None, outputs=None):
    """Surrogates whose errors span six decades and nearly coincide, with costs over up to seven."""
    size, outputs = size or rng.integers(1, 11), outputs or rng.integers(1, 5)
    errors = np.sort(10 ** rng.uniform(rng.uniform(-6, -1), 0.3, size))
    costs = np.sort(10 ** rng.uniform(-rng.uniform(1, 7), 0, size))[::-1] * 10 ** rng.normal(0, 0.4, size)
    covariance = np.empty((outputs, size, size))
    for s in range(outputs):
        modes = rng.normal(size=(size, size + 1)) * 10 ** -np.sort(
            rng.uniform(0, rng.uniform(0, 4), size + 1)
        )
        loadings = modes * (errors * 10 ** rng.normal(0, 0.3, size))[:, None]
        loadings = np.column_stack(
            [np.ones(size), loadings.cumsum(axis=0) if rng.random() < 0.5 else loadings]
        )
        loadings *= rng.choice([1, 1, 1, -1], (size, 1)) * 10 ** rng.normal(0, 0.1, (size, 1))
        odd, fault = rng.integers(size), rng.integers(16)
        if odd and fault < 3:  # a copy, a constant, or a model of something else
            loadings[odd] = [loadings[rng.integers(size)], 0, np.eye(size + 2)[-1]][fault]
        covariance[s] = loadings @ loadings.T * 10 ** rng.uniform(-12, 12)
        if odd and fault == 3:
            covariance[s, odd] = covariance[s, :, odd] = np.nan
    models = tuple(f"m{i}" for i in range(size))
    return Ensemble(models, tuple(f"q{s}" for s in range(outputs)), costs, covariance)


def random_request(rng, ensemble):
    models, options = ensemble.models, {}
    if rng.random() < 0.3:
        options["taken"] = {models: int(rng.integers(1, 40))}
    spent = sum(options.get("taken", {}).values()) * ensemble.costs.sum()
    if rng.random() < 0.5:
        options["budget"] = spent + ensemble.costs[0] * 10 ** rng.uniform(0, 4)
        options["objective"] = rng.choice(["relative", "relative", "absolute", "sum", "norm"])
    else:
        options["tolerance"] = Tolerance.parse(f"{10 ** rng.uniform(-3.5, -0.5)}sd")
    if rng.random() < 0.4:
        options["max_group_size"] = int(rng.integers(2, 6))
    if rng.random() < 0.3:
        options["max_samples"] = {str(model): int(10 ** rng.uniform(0, 4)) for model in rng.choice(models, 2)}
    if rng.random() < 0.2 and len(models) > 2:
        options["uncoupled"] = [rng.choice(models, 2, replace=False).tolist()]
    return Request(**options)


def merit(allocation, request):
    """What the request minimises."""
    if request.budget is None:
        return allocation.cost
    if request.objective == "relative":
        return (allocation.variance / allocation.ensemble.variance).max()
    return np.linalg.norm(allocation.variance, {"absolute": np.inf, "sum": 1, "norm": 2}[request.objective])


def check(allocation, request):
    """The allocation is unbiased, has the variance and cost that it claims, and keeps every restriction."""
    ensemble, counts = allocation.ensemble, allocation.counts
    assert (counts > 0).all() and (request.relaxed or counts.dtype.kind == "i"), "counts"
    weights = allocation.weights.astype(np.longdouble)
    sizes = np.sqrt(
        np.nan_to_num(ensemble.covariance.diagonal(axis1=1, axis2=2) / ensemble.variance[:, None])
    )
    bias = weights.sum(axis=1) - np.eye(len(ensemble.models))[0]
    assert (abs(bias) <= 1e-14 * np.maximum(abs(weights).sum(axis=1), 1)).all(), "bias"
    terms = np.einsum("ski,sij,skj->sk", weights, np.nan_to_num(ensemble.covariance), weights)
    # The covariance itself is known only to round-off.
    noise = 1e-15 * (abs(weights) @ sizes[:, :, None])[..., 0] ** 2 @ (1 / counts) * ensemble.variance
    assert (abs(terms @ (1 / counts) - allocation.variance) <= 1e-9 * allocation.variance + noise).all(), (
        "variance"
    )
    cost = sum(
        n * ensemble.costs[list(group)].sum() for group, n in zip(allocation.groups, counts, strict=True)
    )
    assert abs(cost - allocation.cost) <= 1e-12 * cost, "cost"
    if request.budget is not None:
        assert allocation.cost <= request.budget, "budget"
    else:
        limits = request.tolerance.absolute(ensemble)
        assert (np.sqrt(allocation.variance) <= limits).all(), "tolerance"
    for model, cap in request.max_samples.items():
        before = sum(n for group, n in request.taken.items() if model in group)
        assert allocation.evaluations[model] <= max(cap, before) * (1 + 1e-12), "cap"
    for model, floor in request.min_samples.items():
        assert allocation.evaluations[model] >= floor * (1 - 1e-12), "floor"
    for k, (group, n) in enumerate(allocation.samples.items()):
        assert not np.delete(weights[:, k], allocation.groups[k], axis=1).any(), "weight outside the group"
        assert n >= request.taken.get(group, 0), "taken"
        if n > request.taken.get(group, 0):
            assert len(group) <= (request.max_group_size or len(group)), "group size"
            assert not any(set(pair) <= set(group) for pair in request.uncoupled), "uncoupled"


def solved(ensemble, request):
    """None for a refusal, once the least that it says would work has been seen to work."""
    try:
        allocation = solve(ensemble, request)
    except InputError as error:
        if factor := re.search(r"allow (\S+) times", str(error)):
            assert float(factor[1]) > 1, "a reachable tolerance was refused"
            looser = request.tolerance.limits[None].size * float(factor[1])
            request = replace(request, tolerance=Tolerance.parse(f"{looser}sd"))
            check(solve(ensemble, request), request)
        elif "samples in one group" not in str(error):
            raise
        return None
    check(allocation, request)
    return allocation


def second_round(rng, first, request, quick):
    """Take part of a plan and solve again, as a campaign does. The rest of that plan is still on offer."""
    share = rng.choice([rng.uniform(0, 1), 1 - 10 ** rng.uniform(-4, -1)])
    taken = {group: max(int(share * n), request.taken.get(group, 0)) for group, n in first.samples.items()}
    chain = [first.ensemble.models[i] for i in first.chain] or None
    request = replace(request, method=first.method, taken=taken, chain=chain, quick=quick)
    second = solve(first.ensemble, request)
    check(second, request)
    return excess(second, first, request)


def excess(allocation, best, request):
    """Variances this far below the high-fidelity model's are round-off, so they count as equal."""
    if (allocation.variance <= 1e-13 * best.ensemble.variance).all() and request.budget:
        return 0
    return merit(allocation, request) / merit(best, request) - 1


def trial(seed):
    """Solve one random case with every method. Returns the gaps, and raises if anything is wrong."""
    rng = np.random.default_rng(seed)
    ensemble = random_ensemble(rng)
    request = random_request(rng, ensemble)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        best = solved(ensemble, request)
        real = solved(ensemble, replace(request, relaxed=True))
        quick = solved(ensemble, replace(request, quick=True))
        others = [solved(ensemble, replace(request, method=m)) for m in ("mfmc", "mlmc", "mc", "acv-is")]
        plans = filter(None, [best, *others])
        again = max((second_round(rng, plan, request, quick=seed % 4 > 0) for plan in plans), default=0)
    assert real is None or real.gap <= RELAXED_GAP, f"relaxed gap {real.gap:.1e}"
    for other in filter(None, others[:3]):
        assert best and merit(best, request) <= merit(other, request) * (1 + 1e-6) + 1e-13, (
            f"{other.method} wins"
        )
    if not (best and real and quick):
        return None
    return real.gap, best.gap, excess(quick, best, request), again


def trial_with_floors(seed):
    """Raise some models' evaluations above their best, and check that every method can pay for them."""
    rng = np.random.default_rng(seed)
    ensemble = random_ensemble(rng)
    request = replace(random_request(rng, ensemble), max_samples={})
    free = solve(ensemble, request)
    floors = {
        str(model): min(int((free.evaluations[model] + 1) * 10 ** rng.uniform(0, 1)), 10**9)
        for model in rng.choice(ensemble.models, 2)
    }
    request, found = replace(request, min_samples=floors), {}
    variants = {name: {"method": name} for name in ("mlblue", "mfmc", "mlmc", "acv-is")}
    for name, options in (variants | {"real": {"relaxed": True}, "quick": {"quick": True}}).items():
        asked = replace(request, **options)
        try:
            found[name] = solve(ensemble, asked)
        except InputError as error:
            if least := re.search(r"would work is (\S+)\.$", str(error)):
                assert float(least[1]) > request.budget, f"{name} refused a budget that suffices"
                asked = replace(asked, budget=float(least[1]))
                check(solve(ensemble, asked), asked)
            elif name not in ("mfmc", "mlmc") or "has no way" not in str(error):
                raise
        else:
            check(found[name], asked)
    for name in found.keys() & {"mfmc", "mlmc"}:
        assert excess(found["mlblue"], found[name], request) <= 1e-6, f"{name} wins under floors"
    assert "real" not in found or found["real"].gap <= RELAXED_GAP, "relaxed gap under floors"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    figures, failures = [], 0
    for seed in range(options.first_seed, options.first_seed + options.count):
        try:
            figures.append(trial(seed))
            trial_with_floors(seed)
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(f"{options.count} ensembles, {failures} failures, {figures.count(None)} refused as out of reach")
    names = ("gap with real counts", "gap with whole counts", "excess when quick", "excess of a second round")
    for name, values in zip(names, np.transpose(list(filter(None, figures))), strict=True):
        median, most, worst = np.quantile(values, [0.5, 0.95, 1])
        print(f"{name}: median {median:.1e}, 95% below {most:.1e}, largest {worst:.1e}")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
