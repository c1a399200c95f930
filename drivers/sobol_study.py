"""Coverage and error of Sobol' indices over repeated campaigns, against closed forms.

Every campaign pays for its own pilot. The baseline is `scipy.stats.sobol_indices` on the high-fidelity model
alone, with independent points, and the same campaign with `method = "mc"`.
"""

import argparse
import logging

import numpy as np
import sobol_problems
from scipy import stats

import hpcmf


def campaigns(known, count, **settings):
    """The errors `[campaign, index]`, whether each interval held, and the mean cost."""
    errors, held, costs = [], [], []
    for seed in range(count):
        result = hpcmf.run(known.problem, quantities=["sobol(y)"], seed=seed, progress=False, **settings)
        intervals = result.interval()
        errors.append([result.mean[key] - value for key, value in known.indices.items()])
        held.append([intervals[key][0] <= value <= intervals[key][1] for key, value in known.indices.items()])
        costs.append(result.cost)
    return np.array(errors), np.array(held), np.mean(costs)


def by_scipy(problem, samples, generator):
    """First-order, then total indices. SciPy is given the values, since its own points are scrambled."""
    laws, function = list(problem.inputs.marginals.values()), problem.models[0].function
    a, b = (np.column_stack([law.rvs(samples, generator) for law in laws]) for _ in range(2))
    mixed = [function(np.where(np.arange(len(laws)) == j, b, a)) for j in range(len(laws))]
    values = {"f_A": function(a)[None], "f_B": function(b)[None], "f_AB": np.array(mixed)[:, None]}
    found = stats.sobol_indices(func=values, n=samples)
    return np.concatenate([found.first_order, found.total_order])


def scipy_error(known, cost, count=1000):
    """Its summed squared error. SciPy takes only powers of two, so that of the next is scaled to the cost."""
    affordable, generator = cost / (len(known.problem.inputs) + 2), np.random.default_rng(0)
    samples = 2 ** int(np.ceil(np.log2(affordable)))
    found = np.array([by_scipy(known.problem, samples, generator) for _ in range(count)])
    return ((found - list(known.indices.values())) ** 2).sum(axis=1).mean() * samples / affordable


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=["ishigami", "g_function", "lognormal"])
    parser.add_argument("--budget", type=float, nargs="*", default=[], help="in high-fidelity runs")
    parser.add_argument("--tolerance", type=float, nargs="*", default=[], help="on each index")
    parser.add_argument("--campaigns", type=int, default=500)
    parser.add_argument("--method", default="mlblue")
    parser.add_argument("--sampling")
    arguments = parser.parse_args()
    logging.getLogger("hpcmf").setLevel(logging.ERROR)
    known = getattr(sobol_problems, arguments.problem)()
    goals = [{"budget": each} for each in arguments.budget]
    for goal in goals + [{"tolerance": {"sobol(y)": each}} for each in arguments.tolerance]:
        options = {"method": arguments.method, "sampling": arguments.sampling}
        errors, held, cost = campaigns(known, arguments.campaigns, **goal, **options)
        alone = campaigns(known, arguments.campaigns, budget=cost, method="mc")[0]
        summed, covered = (errors**2).sum(axis=1).mean(), 100 * held.mean(axis=0)
        print(f"{goal}: cost {cost:,.0f}, summed squared error {summed:.3g}")
        print(f"  below mc {(alone**2).sum(axis=1).mean() / summed:.1f}×", end=", ")
        print(f"below SciPy {scipy_error(known, cost) / summed:.1f}×")
        print(f"  covered % {covered.min():.1f} to {covered.max():.1f}, mean {covered.mean():.1f}", end="")
        print(f": {np.round(covered, 1)}" if len(covered) <= 8 else "")
        print(f"  largest root mean square error {np.sqrt((errors**2).mean(axis=0)).max():.3g}", end=", ")
        bias = np.abs(errors.mean(axis=0)) / np.maximum(errors.std(axis=0), 1e-300)
        print(f"largest bias over the scatter {bias.max():.2f}", flush=True)


if __name__ == "__main__":
    main()
