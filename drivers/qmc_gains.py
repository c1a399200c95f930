"""What scrambled points gain on a campaign file, by the error bars and by the scatter of repeated runs.

A gain is the variance with independent points, from one campaign's error bar, over that with scrambled ones.
"""

import argparse
import logging

import numpy as np
from scipy import stats

import hpcmf
from hpcmf.config.file import read_campaign

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--budget", type=float, help="in place of the file's")
    parser.add_argument("--runs", type=int, default=16, help="campaigns with scrambled points")
    options = parser.parse_args()
    logging.disable()
    source = read_campaign(options.file)
    problem = source.problem()

    def run(sampling, seed):
        given = {"sampling": sampling, "seed": seed, "budget": options.budget or source.options["budget"]}
        return hpcmf.run(problem, progress=False, **source.options | given)

    usual, results = run("random", 0), [run("qmc", 1 + seed) for seed in range(options.runs)]
    chi_squares = stats.chi2.ppf([0.025, 0.975], options.runs - 1) / (options.runs - 1)
    header = "| output | stderr, random | stderr, qmc | scatter"
    print(f"{header} | gain by stderr | by scatter | its 95% interval | apart |\n" + "| --- " * 8 + "|")
    for name, before in usual.stderr.items():
        means, errors = np.array([(result.mean[name], result.stderr[name]) for result in results]).T
        reported, scatter = np.sqrt(np.mean(errors**2)), means.std(ddof=1)
        low, high = (before / scatter) ** 2 * chi_squares
        apart = (means.mean() - usual.mean[name]) / before  # the two kinds of sampling must agree
        cells = [name, *(f"{each:.2g}" for each in (before, reported, scatter))]
        cells += [f"{(before / each) ** 2:.3g}" for each in (reported, scatter)]
        print("| " + " | ".join([*cells, f"{low:.2g} to {high:.2g}", f"{apart:+.1f}"]) + " |")
