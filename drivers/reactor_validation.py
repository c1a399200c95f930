"""The figures of docs/problems/reactor.md: the onset of oscillation, and where the surrogates hold."""

import numpy as np
from scipy.optimize import bisect
from threadpoolctl import threadpool_limits

from hpcmf.models.surrogates.fitting import train_in_process
from hpcmf.problems import reactor


def onset(problem, model):
    return bisect(lambda d: (problem.evaluate(model, d)[0] > 0) - 0.5, 0.164, 0.166, xtol=2e-5)


def main(samples=60):
    problem = reactor.problem()
    train_in_process(problem)
    print("Onset of oscillation:", *(f"{name} {onset(problem, name):.4f}" for name in ("f1", "f2", "f3")))
    numbers = problem.inputs.from_unit((np.arange(samples)[:, None] + 0.5) / samples)[:, 0]
    values = np.array([[problem.evaluate(name, d)[0] for d in numbers] for name in problem.model_names])
    inside = numbers <= reactor.TRAINING_RANGE[1]
    print(f"Correlation with f1 at {samples} quantiles, and at the {inside.sum()} up to 0.17")
    correlations = (np.corrcoef(each)[0] for each in (values, values[:, inside]))
    for name, everywhere, within in zip(problem.model_names, *correlations, strict=True):
        print(f"{name} {everywhere:.7f} {within:.7f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
