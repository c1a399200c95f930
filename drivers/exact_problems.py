"""Four problems whose means and covariances are known exactly."""

from typing import NamedTuple

import numpy as np
from scipy import stats

import hpcmf


class Exact(NamedTuple):
    problem: hpcmf.Problem
    means: np.ndarray  # of the high-fidelity model, per output
    covariance: np.ndarray  # [output, model, model]

    def statistics(self):
        problem = self.problem
        costs = [model.cost for model in problem.models]
        names = {"models": problem.model_names, "outputs": problem.outputs}
        return names | {"costs": costs, "covariance": self.covariance, "means": self.means}


def _problem(inputs, outputs, functions, costs):
    pairs = enumerate(zip(functions, costs, strict=True))
    models = [hpcmf.Model(f"m{i}", function, cost, vectorized=True) for i, (function, cost) in pairs]
    return hpcmf.Problem(inputs, outputs, models)


def smooth():
    """The monomials x⁵ down to x of Gorodetsky et al. (2020), each ten times as cheap as the one before."""
    powers = np.arange(5, 0, -1)
    functions = [lambda x, power=power: x[:, 0] ** power for power in powers]
    covariance = 1 / (powers + powers[:, None] + 1) - 1 / np.outer(powers + 1, powers + 1)
    problem = _problem({"x": stats.uniform()}, ["y"], functions, [1.0, 0.1, 0.01, 0.001, 0.0001])
    return Exact(problem, np.array([1 / 6]), covariance[None])


def skewed():
    """Lognormal outputs of skewness 3.3, whose exponents lean ever further from the first model's."""
    leans = np.array([[1, 0, 0, 0], [1, 0.1, 0, 0], [1, 0.1, 0.25, 0], [1, 0.1, 0.25, 0.5]])
    slopes = 0.75 * leans / np.linalg.norm(leans, axis=1, keepdims=True)
    # Not `z @ slope`, whose last bit depends on the size of the batch.
    functions = [lambda z, slope=slope: np.exp((z * slope).sum(axis=1)) for slope in slopes]
    problem = _problem({f"z{i}": stats.norm() for i in range(4)}, ["y"], functions, [1.0, 0.1, 0.01, 0.001])
    return Exact(problem, np.exp([0.75**2 / 2]), np.exp(0.75**2) * np.expm1(slopes @ slopes.T)[None])


def collinear():
    """Twelve meshes: a shared error of size h, and one of each model's own. 1 - ρ starts at 10⁻⁶."""
    h = 0.002 * 1.6 ** np.arange(12)

    def model(level):
        def function(x):
            shared = np.sqrt(2) * np.cos(np.pi * x[:, 1])
            own = np.sqrt(2) * np.cos(np.pi * (level + 1) * x[:, 2])
            return 1 + np.sqrt(12) * (x[:, 0] - 0.5) + h[level] * (1 + shared + 0.3 * own)

        return function

    inputs = {f"x{i}": stats.uniform() for i in range(3)}
    problem = _problem(inputs, ["y"], map(model, range(12)), 2.0 ** -np.arange(12))
    return Exact(problem, 1 + h[:1], (1 + np.outer(h, h) + np.diag(0.3 * h) ** 2)[None])


def multi_output():
    """Three outputs of different sizes, each served best by a different surrogate. Moments by quadrature."""
    errors = np.array([[0, 0, 0], [0.03, 0.2, 0.05], [0.2, 0.08, 0.15], [0.4, 0.5, 0.2]])

    def model(level):
        def function(points):
            x, y = points.T
            exact = np.stack([np.exp(x) * y, np.sin(3 * x) + y**2, 1 / (1 + x + y)], axis=1)
            error = np.stack([np.cos((3 + level) * x + y), np.sin((4 + level) * y), x * y**level / 3], axis=1)
            return (exact + errors[level] * error) * [1, 100, 0.01]

        return function

    functions = [model(level) for level in range(4)]
    nodes, weights = np.polynomial.legendre.leggauss(40)
    points = np.stack(np.meshgrid(nodes / 2 + 0.5, nodes / 2 + 0.5), axis=-1).reshape(-1, 2)
    weights = np.outer(weights, weights).ravel() / 4
    values = np.array([function(points) for function in functions]).transpose(2, 0, 1)
    centred = values - (values @ weights)[..., None]
    inputs = {"x": stats.uniform(), "y": stats.uniform()}
    problem = _problem(inputs, ["a", "b", "c"], functions, [1.0, 0.1, 0.02, 0.002])
    return Exact(problem, values[:, 0] @ weights, centred * weights @ centred.mT)


PROBLEMS = {"smooth": smooth, "skewed": skewed, "collinear": collinear, "multi-output": multi_output}
