"""Cost grows as 1/ε for a mean squared error ε (Peherstorfer, Gunzburger and Willcox 2018, section 4).

For each ε the pilot's bias estimates choose the finest level. Each method then runs repeated campaigns, whose
errors are measured against a quasi-Monte Carlo reference. As in the paper, the pilot is shared and free.
"""

import argparse
import logging
import time

import numpy as np
from coupled import pilot_values, statistics_of
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

import hpcmf
from hpcmf.models.addresses import Addresses
from hpcmf.problems import elliptic
from hpcmf.statistics.rates import Differences, choose_level, fit_rates, level_biases

METHODS = ("mfmc", "mlmc", "mlblue")
SCRAMBLES = 8


def reference_mean(problem, effort):
    """The limit of fine meshes and its standard error, by multilevel Sobol' sampling from level 3 up."""

    def mean(model, points):
        return problem.evaluate_batch(model, points, Addresses(0, 0, 0, len(points))).mean()

    base, totals = problem.index("level3"), np.zeros(SCRAMBLES)
    for scramble, model in np.ndindex(SCRAMBLES, base + 1):
        exponent = max(2, effort - round(2.5 * (base - model)))
        sobol = qmc.Sobol(len(problem.inputs), seed=np.random.default_rng([scramble, model]))
        points = problem.inputs.from_unit(sobol.random_base2(exponent))
        step = mean(model, points) - (mean(model + 1, points) if model < base else 0)
        # At second order, the steps beyond the finest level add up to a third of the last one.
        totals[scramble] += step * (4 / 3 if model == 0 else 1)
    return totals.mean(), totals.std(ddof=1) / np.sqrt(SCRAMBLES)


def seconds_per_sample(problem, model):
    addresses = Addresses(0, 0, 0, 4 * round(1 + 1e6 / problem.models[model].cost))
    points, start = problem.inputs.draw(addresses), time.process_time()
    problem.evaluate_batch(model, points, addresses)
    return (time.process_time() - start) / len(points)


def campaigns(problem, values, choice, method, seeds):
    """The estimates and the mean cost of campaigns whose finest level is the chosen one."""
    kept = hpcmf.Problem(problem.inputs.marginals, problem.outputs, problem.models[choice.level :])
    covariance = np.atleast_2d(np.cov(values[:, choice.level :].T))
    pilot = {"statistics": statistics_of(kept, [model.cost for model in kept.models], [covariance])}
    options = {"tolerance": choice.tolerance, "method": method, "pilot": pilot, "progress": False}
    results = [hpcmf.run(kept, seed=seed, verify=False, **options) for seed in seeds]
    return np.array([each.mean["u_norm"] for each in results]), np.mean([each.cost for each in results])


def study(finest, samples, smallest, most_runs):
    problem = elliptic.problem(range(1, finest + 1))
    h = np.array([model.fidelity for model in problem.models])
    (values,) = pilot_values(problem, samples, seed=1)
    differences = Differences.of(h, values)
    rates = fit_rates(h, [seconds_per_sample(problem, model) for model in range(finest)], differences)
    exact, error = reference_mean(problem, effort=10 + smallest)
    print("Rates against the number of unknowns:    α     β     γ   mean")
    print(f"{'published':<37}{1.06:5} {1.94:5} {1.06:5}   10.548 ± 0.031")
    print(f"{'ours':<37}{rates.alpha / 2:5.2f} {rates.beta / 2:5.2f} {rates.gamma / 2:5.2f}   ", end="")
    print(f"{exact:.4f} ± {error:.4f}\n\nCost in level-1 solves, and measured mean squared error over ε")
    print(f"{'ε':>5} {'finest':>7} {'runs':>5}" + "".join(f"{method:>18}" for method in METHODS))

    targets = 10.0 ** -np.arange(smallest + 1)
    spent = np.empty((len(targets), len(METHODS)))
    for row, target in enumerate(targets):
        choice = choose_level(h, level_biases(h, differences).expected, target)
        runs = most_runs if row < smallest else -(-most_runs // 4)
        line = f"{target:5.0e} {problem.model_names[choice.level]:>7} {runs:5}"
        for column, method in enumerate(METHODS):
            first = most_runs * (len(METHODS) * row + column)
            estimates, cost = campaigns(problem, values, choice, method, range(first, first + runs))
            line += f"{cost:12.3g}{np.mean((estimates - exact) ** 2) / target:6.2f}"
            spent[row, column] = cost
        print(line + ("" if choice.sufficient else "  the finest level is not enough"), flush=True)
    powers = np.polyfit(np.log(targets[-3:]), np.log(spent[-3:]), 1)[0]
    print(f"{'cost ∝ ε^, last 3':<19}" + "".join(f"{power:12.2f}{'':6}" for power in powers))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--finest", type=int, choices=range(4, 9), default=8, help="the finest level")
    parser.add_argument("--samples", type=int, default=200, help="in the pilot")
    parser.add_argument("--smallest", type=int, choices=range(2, 8), default=5, help="ε goes to 10^-this")
    parser.add_argument("--most-runs", type=int, default=20, help="per ε; a quarter of it at the smallest")
    parser.add_argument("--quick", action="store_true", help="six levels, ε down to 0.001, and 4 runs")
    arguments = vars(parser.parse_args())
    if arguments.pop("quick"):
        arguments |= {"finest": 6, "smallest": 3, "most_runs": 4}
    logging.getLogger("hpcmf").setLevel(logging.ERROR)  # loose targets take few samples, and warn of it
    with threadpool_limits(1):
        study(**arguments)
