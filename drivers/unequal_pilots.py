"""What the cheap models' extra pilot samples are worth, on pilots drawn from a known covariance.

    python drivers/unequal_pilots.py STATISTICS [PILOTS]

The costlier half of the models has 32 samples and the rest 128. Each allocation, with its weights, is judged
by its variance under the true covariance, over that of the best allocation.
"""

import sys

import numpy as np

import hpcmf
from hpcmf.allocation.solve import estimator_variance
from hpcmf.config.statistics import load_ensemble
from hpcmf.statistics.missing import estimate_with_gaps

FEW, MANY = 32, 128


def main(path, pilots):
    ensemble, rng = load_ensemble(path), np.random.default_rng(0)
    truth, costs = ensemble.covariance[:1], ensemble.costs
    options = {"budget": 1000 * costs[0], "relaxed": True, "max_group_size": 4}

    def true_variance(covariance):
        found = hpcmf.allocate({"costs": costs, "covariance": covariance}, **options)
        return estimator_variance(found.counts, truth, found.weights)[0]

    variances = []
    for _ in range(pilots):
        values = rng.multivariate_normal(np.zeros(len(costs)), truth[0], MANY)
        values[FEW:, np.argsort(-costs)[: len(costs) // 2]] = np.nan
        variances.append([true_variance(estimate_with_gaps(each)[1]) for each in (values, values[:FEW])])
    every, common = np.transpose(variances) / true_variance(truth)
    print(
        f"all samples {every.mean():.3f}, the common ones {common.mean():.3f}; difference "
        f"{np.mean(common - every):.3f} ± {np.std(common - every) / pilots**0.5:.3f}, "
        f"lower in {np.mean(every < common):.0%} of {pilots} pilots"
    )


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 200)
