"""The reactor against its published onset of oscillation and a tight independent integration."""

import numpy as np
import pytest
from scipy.integrate import odeint, solve_ivp

from hpcmf.problems import reactor
from hpcmf.problems.reactor import cycle, equations

PROBLEM = reactor.problem()


@pytest.mark.parametrize("model", ["f1", "f2", "f3"])
def test_oscillation_sets_in_near_0_165(model):
    assert PROBLEM.evaluate(model, 0.1649)[0] == 0
    assert PROBLEM.evaluate(model, 0.1651)[0] > 0.01


def ghost_node_rate(_, state, damkohler, h):
    """The equations written afresh, with unknowns on the boundary too."""
    u = state.reshape(-1, 2)
    padded = np.vstack([u[1] - 2 * h * 5 * (u[0] - 1), u, u[-2]])
    rate = np.diff(padded, 2, axis=0) / (5 * h**2) - (padded[2:] - padded[:-2]) / (2 * h)
    g = damkohler * u[:, 0] * np.exp(25 - 25 / u[:, 1])
    return (rate + np.column_stack([-g, 0.5 * g - 2.5 * (u[:, 1] - 1)])).ravel()


@pytest.mark.parametrize("damkohler", [0.167, 0.175])
def test_the_amplitude_agrees_with_another_discretisation(damkohler):
    solution = solve_ivp(
        ghost_node_rate, (0, 60), np.ones(302), "LSODA", np.arange(45, 60, 0.005),
        args=(damkohler, 1 / 150), rtol=1e-8, atol=1e-10, lband=2, uband=2,
    )  # fmt: skip
    assert PROBLEM.evaluate("f1", damkohler)[0] == pytest.approx(np.ptp(solution.y[-1]) / 2, rel=0.005)


def test_the_amplitude_of_a_known_limit_cycle():
    def hopf(state, _):
        x, y = state + [0.01, 0]
        pull = 0.3 - x * x - y * y
        return np.array([pull * x - 7 * y, pull * y + 7 * x])

    def advance(state):
        return odeint(hopf, state, cycle.TIMES)

    found = cycle.amplitude(states[:, 0] for states in cycle.windows(advance, 2))
    assert found == pytest.approx(np.sqrt(0.3), rel=2e-5)


@pytest.mark.parametrize("model", ["f2", "f3"])
def test_reduced_models_follow_the_full_one(model):
    for damkohler in (0.1663, 0.1688):
        assert PROBLEM.evaluate(model, damkohler) == pytest.approx(
            PROBLEM.evaluate("f1", damkohler), rel=0.05
        )


@pytest.mark.parametrize("damkohler", [0.167, 0.185])
def test_the_compiled_steps_solve_the_galerkin_equations(damkohler):
    PROBLEM.prepare(1)
    reduced = PROBLEM.models[1].function
    basis = reduced.at_nodes  # without DEIM, the whole basis

    def rate(a, time):
        return basis.T @ equations.full_rate(basis @ a, time, damkohler)

    expected = odeint(rate, np.zeros(10), cycle.TIMES, rtol=1e-10, atol=1e-12)[1:]
    np.testing.assert_allclose(next(reduced.states(damkohler)), expected, atol=0.01 * np.abs(expected).max())
