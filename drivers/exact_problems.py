"""Small problems whose means and covariances are known, from formulas or by quadrature.

The estimator's constants were chosen on `TUNING`, and those for scrambled points on `ROUGH` too.
For independent samples, nothing was chosen on `HELD_OUT`. The error bars for scrambled points were
widened in view of its `pareto`, `shock` and `barrier`.
"""

from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
from scipy import stats
from scipy.stats import qmc

import hpcmf

# Scrambled points for a reference value. Its error is then under a hundredth of any campaign's here.
QUADRATURE_POINTS = 2**20


@dataclass
class Exact:
    problem: hpcmf.Problem
    means: np.ndarray  # of the high-fidelity model, per output
    covariance: np.ndarray  # [output, model, model], without any fitted surrogate
    settings: dict = field(default_factory=dict)
    limit: float | None = None  # of ever finer levels

    def statistics(self):
        problem, known = self.problem, self.covariance.shape[-1]
        costs = [model.cost for model in problem.models[:known]]
        names = {"models": problem.model_names[:known], "outputs": problem.outputs}
        return names | {"costs": costs, "covariance": self.covariance, "means": self.means}


def _problem(inputs, outputs, functions, costs):
    pairs = enumerate(zip(functions, costs, strict=True))
    models = [hpcmf.Model(f"m{i}", function, cost, vectorized=True) for i, (function, cost) in pairs]
    return hpcmf.Problem(inputs, outputs, models)


def at_sobol_points(laws, function, points=QUADRATURE_POINTS):
    """`function` maps `[point, input]` to `[..., point]`."""
    engine, step = qmc.Sobol(len(laws), seed=0), 2**14
    batches = (engine.random(step) + 2.0**-31 for _ in range(points // step))
    return np.hstack(
        [
            function(np.column_stack([law.ppf(u) for law, u in zip(laws, each.T, strict=True)]))
            for each in batches
        ]
    )


def _integrated(laws, functions, costs, mean=None, points=QUADRATURE_POINTS):
    values = at_sobol_points(laws, lambda x: np.array([function(x) for function in functions]), points)
    problem = _problem({f"x{i}": law for i, law in enumerate(laws)}, ["y"], functions, costs)
    means = np.array([values[0].mean() if mean is None else mean])
    return Exact(problem, means, np.atleast_2d(np.cov(values))[None])


def _between(*ranges):
    return [stats.uniform(low, high - low) for low, high in ranges]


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


def _ishigami_models():
    return [
        lambda z: np.sin(z[:, 0]) + 5 * np.sin(z[:, 1]) ** 2 + 0.1 * (z[:, 2] ** 2) ** 2 * np.sin(z[:, 0]),
        lambda z: np.sin(z[:, 0]) + 4.75 * np.sin(z[:, 1]) ** 2 + 0.1 * (z[:, 2] ** 2) ** 2 * np.sin(z[:, 0]),
        lambda z: np.sin(z[:, 0]) + 3 * np.sin(z[:, 1]) ** 2 + 0.9 * z[:, 2] ** 2 * np.sin(z[:, 0]),
    ]


def ishigami():
    """The three models and costs of Qian et al. (2018)."""
    return _integrated(_between(*[(-np.pi, np.pi)] * 3), _ishigami_models(), [1, 0.05, 0.001], 2.5)


def fragile():
    """Ishigami's cheapest model fails on a twentieth of the inputs, where the output is largest."""
    *sound, cheapest = _ishigami_models()
    exact = _integrated(_between(*[(-np.pi, np.pi)] * 3), sound, [1, 0.05], 2.5)
    failing = hpcmf.Model(
        "m2",
        lambda z: np.where((z[:, 0] > 0) & (abs(z[:, 2]) > 0.9 * np.pi), np.nan, cheapest(z)),
        0.001,
        vectorized=True,
    )
    return Exact(exact.problem.with_models([failing]), exact.means, exact.covariance, {"on_failure": "drop"})


def borehole():
    """Water flow through a borehole, and the simpler formula of Xiong, Qian and Wu (2013)."""

    def flow(x, factor=2 * np.pi, resistance=1.0):
        radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
        shape = np.log(reach / radius)
        losses = shape * (resistance + upper / lower) + 2 * length * upper / (radius**2 * conductivity)
        return factor * upper * (upper_head - lower_head) / losses

    laws = _between((0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820))
    laws += _between((1120, 1680), (9855, 12045))
    return _integrated(laws, [flow, partial(flow, factor=5, resistance=1.5)], [1, 0.01])


def switch(error=0.0):
    """The surrogate misses a jump of 3.5 deviations on 2% of the inputs, and is otherwise off by `error`."""
    functions = [
        lambda x: np.exp(x[:, 0]) + x[:, 1] ** 2 + np.where(x[:, 2] > 0.98, 2, 0),
        lambda x: np.exp(x[:, 0]) + x[:, 1] ** 2 + error * np.sin(7 * x[:, 0] + 5 * x[:, 1]),
    ]
    return _integrated([stats.uniform()] * 3, functions, [1, 0.01], np.e - 2 / 3 + 0.04)


def _option(payoff, limit=None, finest=6):
    """Euler paths of a share at 100, with 5% interest and 20% volatility for a year (Giles 2008).

    The input is the end of the Brownian path, and noise channel `k` its 2ᵏ midpoints of the next level.
    """

    def price(normals):
        motion = np.column_stack([0 * normals[:, 0], normals[:, 0]])
        while (steps := motion.shape[1] - 1) < normals.shape[1]:
            middles = (motion[:, 1:] + motion[:, :-1]) / 2 + normals[:, steps : 2 * steps] / (2 * steps**0.5)
            motion = np.insert(motion, range(1, steps + 1), middles, axis=1)
        return np.exp(-0.05) * payoff(100 * np.cumprod(1 + 0.05 / steps + 0.2 * np.diff(motion), axis=1))

    def model(level):
        def function(x, noise):
            return price(np.hstack([x, *(noise.normal(2**k, channel=k) for k in range(level))]))

        cost = 2.0 ** (level - finest)
        return hpcmf.Model(
            f"n{2**level}", function, cost, vectorized=True, stochastic=True, fidelity=2.0**-level
        )

    levels = range(finest, -1, -1)
    values = at_sobol_points(
        [stats.norm()] * 2**finest, lambda z: [price(z[:, : 2**k]) for k in levels], 2**18
    )
    problem = hpcmf.Problem({"w": stats.norm()}, ["y"], [model(level) for level in levels])
    return Exact(problem, values[:1].mean(axis=1), np.cov(values)[None], limit=limit)


def european():
    """A call option: a kink. The limit is the formula of Black and Scholes."""
    limit = 100 * (stats.norm.cdf(0.35) - np.exp(-0.05) * stats.norm.cdf(0.15))
    return _option(lambda path: np.maximum(path[:, -1] - 100, 0), limit)


def digital():
    """All or nothing: two levels agree exactly on most paths."""
    return _option(lambda path: 100.0 * (path[:, -1] > 100), 100 * np.exp(-0.05) * stats.norm.cdf(0.15))


def asian():
    """A call on the path's average."""
    return _option(lambda path: np.maximum(path.mean(axis=1) - 100, 0), finest=5)


def barrier():
    """A call that is void once the share has fallen to 90. Coarse paths step over the barrier."""
    return _option(lambda path: np.maximum(path[:, -1] - 100, 0) * (path.min(axis=1) > 90), finest=5)


def contact():
    """A spring meets a stop ten times as stiff under 4% of the loads. The surrogate has no stop."""

    def free(x):
        return x[:, 0] / x[:, 1]

    def stopped(x):
        return np.minimum(free(x), (x[:, 0] + 10 * 1.45) / (x[:, 1] + 10))

    return _integrated([stats.norm(1, 0.2), stats.uniform(0.8, 0.4)], [stopped, free], [1, 0.01])


def shock():
    """Every model jumps at a front, which the coarser ones put in slightly wrong places."""

    def model(error):
        return lambda x: (
            (1 + error) * np.sin(2 * x[:, 0]) + (x[:, 0] + x[:, 1] > 1.2 + error * np.cos(5 * x[:, 1]))
        )

    return _integrated([stats.uniform()] * 2, [model(error) for error in (0, 0.03, 0.15)], [1, 0.1, 0.005])


def pareto():
    """Fatigue damage with a tail of index 4.5, whose fifth moment is infinite."""

    def model(power, ripple):
        return lambda x: x[:, 0] ** power * (1 + ripple * np.cos(6 * x[:, 1]))

    functions = [model(1, 0.1), model(0.95, 0.08), model(0.7, 0)]
    return _integrated(
        [stats.pareto(4.5), stats.uniform()], functions, [1, 0.1, 0.002], (1 + np.sin(6) / 60) * 9 / 7
    )


def resonance():
    """A forced oscillator near its peak. The surrogates have too much damping and the wrong mass."""

    def model(damping, mass):
        return lambda x: 1 / np.hypot(1 - mass * x[:, 0] ** 2, 2 * damping * x[:, 1] * x[:, 0])

    functions = [model(1, 1), model(1.1, 1.01), model(1.6, 1.05)]
    return _integrated([stats.norm(0.8, 0.12), stats.uniform(0.05, 0.1)], functions, [1, 0.05, 0.002])


def _circuit(x):
    """The midpoint voltage of a push-pull circuit (Ben-Ari and Steinberg 2007)."""
    first, second, feedback, collector, emitter, gain = x.T
    base, load = 12 * second / (first + second), gain * (emitter + 9)
    return ((base + 0.74) * load + 11.35 * feedback + 0.74 * feedback * load / collector) / (load + feedback)


_CIRCUIT = (50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)


def circuit():
    """Smooth, with an infinite gain and a bare voltage divider as surrogates."""
    functions = [
        _circuit,
        lambda x: _circuit(x * [1, 1, 1, 1, 1, 1e9]),
        lambda x: x[:, 1] / (x[:, 0] + x[:, 1]),
    ]
    return _integrated(_between(*_CIRCUIT), functions, [1, 0.05, 0.001])


def fitted():
    """The circuit alone, with a polynomial that each campaign trains for itself."""
    exact = _integrated(_between(*_CIRCUIT), [_circuit], [1])
    polynomial = hpcmf.surrogate("m1", of="m0", kind="polynomial", cost=0.001)
    return Exact(exact.problem.with_models([polynomial]), exact.means, exact.covariance)


def many_inputs():
    """A lognormal permeability with 100 modes, of which the surrogates keep 20 and 4."""
    sizes = 0.4 / np.arange(1, 101)
    kept = np.array([sizes * (np.arange(100) < modes) for modes in (100, 20, 4)])
    functions = [lambda z, size=size: np.exp((z * size).sum(axis=1)) for size in kept]
    means = np.exp((kept**2).sum(axis=1) / 2)
    problem = _problem({f"z{i}": stats.norm() for i in range(100)}, ["y"], functions, [1, 0.05, 0.002])
    return Exact(problem, means[:1], (np.outer(means, means) * np.expm1(kept @ kept.T))[None])


def beam(cost=0.01):
    """A cantilever's deflection under a random load. The coarse mesh is 5% too stiff and misses a ripple."""
    scatter = np.sqrt(np.log1p((15 / 210) ** 2))
    laws = [
        stats.lognorm(scatter, scale=210e3 * np.exp(-(scatter**2) / 2)),
        stats.norm(0.1, 0.02),
        stats.uniform(),
    ]

    def model(factor, ripple):
        return lambda x: factor * 1.1928e7 * x[:, 1] / x[:, 0] * (1 + ripple * np.sin(9 * x[:, 2]))

    return _integrated(laws, [model(1, 0.02), model(0.95, 0)], [1, cost])


def unrelated():
    """The surrogate knows nothing of the output."""
    return _integrated([stats.norm()] * 2, [lambda z: np.exp(z[:, 0] / 3), lambda z: z[:, 1]], [1, 0.01])


def half_blind():
    """Two ways to fail, about equally likely at 1%. The surrogate has no sign of the second."""
    functions = [
        lambda z: z[:, 0] + 0.05 * z[:, 2] + 8.0 * (z[:, 1] > 2.576),
        lambda z: z[:, 0],
    ]
    return _integrated([stats.norm()] * 3, functions, [1, 0.01], 8 * stats.norm.sf(2.576))


def wide():
    """A lognormal output of skewness 6.2, and surrogates that flatten its tail."""

    def model(slope, lean):
        return lambda z: np.exp(slope * z[:, 0] + lean * z[:, 1])

    functions = [model(0.96, 0.28), model(0.9, 0.25), model(0.7, 0)]
    return _integrated([stats.norm()] * 2, functions, [1, 0.05, 0.002], np.exp(0.5))


def notch():
    """A stress that is infinite at an edge of the inputs, which coarse meshes round off."""

    def model(radius):
        return lambda x: (x[:, 0] + radius) ** -0.2 * (1 + 0.3 * x[:, 1] + radius * np.sin(4 * x[:, 2]))

    return _integrated([stats.uniform()] * 3, [model(r) for r in (0, 0.001, 0.05)], [1, 0.1, 0.004], 1.4375)


def cracked():
    """A part loses a third of its stiffness outside a circle, whose radius the surrogates misjudge."""

    def model(error):
        return lambda x: (1 + x[:, 2] + error * x[:, 0]) * (1 + 0.5 * (np.hypot(*x.T[:2]) > 0.8 + error))

    functions = [model(error) for error in (0, 0.015, -0.08)]
    return _integrated([stats.uniform()] * 3, functions, [1, 0.08, 0.003], 1.5 * (1.5 - 0.08 * np.pi))


def capped():
    """A put that is void once the share has risen to 112."""
    return _option(lambda path: np.maximum(100 - path[:, -1], 0) * (path.max(axis=1) < 112), finest=4)


def _by_name(*problems):
    return {problem.__name__.replace("_", "-"): cache(problem) for problem in problems}


TUNING = _by_name(smooth, skewed, collinear, multi_output, ishigami, borehole, switch, european, digital)
ROUGH = _by_name(wide, notch, cracked, capped)
HELD_OUT = _by_name(circuit, many_inputs, fitted, resonance, pareto, asian, contact, shock, barrier)
PROBLEMS = (
    TUNING
    | ROUGH
    | HELD_OUT
    | _by_name(fragile, beam, unrelated, half_blind)
    | {"switch-inexact": cache(partial(switch, 0.02))}
)
