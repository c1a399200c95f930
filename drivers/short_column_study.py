"""The short column's exact mean and correlations (Peherstorfer, Willcox and Gunzburger 2016, section 4.3).

Every campaign pays for its own pilot.
"""

import argparse
import logging
import tempfile

import numpy as np

import hpcmf
from hpcmf.problems import short_column
from hpcmf.store.reading import stored_statistics

MEAN = 0.98141362
PUBLISHED = {"f2": 0.9905, "f3": 0.8251, "f4": 0.7183}


def large_campaign(problem, pilot=1_000_000):
    """Returns the variance of the exact model."""
    with tempfile.TemporaryDirectory() as directory:
        result = hpcmf.run(problem, directory, budget=2 * pilot, pilot=pilot, seed=1, progress=False)
        covariance = np.array(stored_statistics(directory)["covariance"][0])
    mean, stderr = result.mean["limit_state"], result.stderr["limit_state"]
    print(f"At a budget of {2 * pilot:,}: {mean:.7f} ± {stderr:.7f}, against the exact {MEAN}")
    correlations = covariance[0] / np.sqrt(covariance[0, 0] * np.diag(covariance))
    for (name, published), ours in zip(PUBLISHED.items(), correlations[1:], strict=True):
        print(f"Correlation of {name}: {ours:.4f}, published {published}")
    return covariance[0, 0]


def replicated(problem, variance, campaigns, budget=1000):
    print(f"\n{campaigns} campaigns at a budget of {budget}")
    print("method  mean error / its stderr  squared error  reported  saving  95% intervals that hold")
    for method in ("mc", "mfmc", "mlblue"):
        results = [
            hpcmf.run(problem, budget=budget, method=method, seed=seed, progress=False)
            for seed in range(campaigns)
        ]
        errors = np.array([result.mean["limit_state"] for result in results]) - MEAN
        reported = np.mean([result.stderr["limit_state"] ** 2 for result in results])
        covered = np.mean(
            [low <= MEAN <= high for low, high in (r.interval()["limit_state"] for r in results)]
        )
        print(
            f"{method:8}{errors.mean() / errors.std() * np.sqrt(campaigns):23.1f}{np.mean(errors**2):15.2e}",
            f"{reported:9.2e}{variance / budget / np.mean(errors**2):8.1f}  {covered:.1%}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=300, help="for each method")
    campaigns = max(parser.parse_args().campaigns, 2)
    logging.getLogger("hpcmf").setLevel(logging.ERROR)
    problem = short_column.problem()
    replicated(problem, large_campaign(problem), campaigns)


if __name__ == "__main__":
    main()
