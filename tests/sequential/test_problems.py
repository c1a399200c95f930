import numpy as np
import pytest
from scipy.linalg import expm

from hpcmf.problems import forrester, oscillator


def test_forrester_has_its_known_minimum_and_relation():
    u = np.linspace(0, 1, 100_001)[:, None]
    assert forrester.high(u).min() - 10 == pytest.approx(-6.02074, abs=1e-5)
    assert u[forrester.high(u).argmin(), 0] == pytest.approx(0.75725, abs=1e-5)
    np.testing.assert_allclose(forrester.high(u), 2 * forrester.low(u) - 20 * (u[:, 0] - 1))


@pytest.mark.parametrize(("omega", "zeta", "step"), [(12, 0.3, 0.01), (30, 1, 1), (0, 0, 0.25)])
def test_the_filter_is_the_exponential_euler_scheme(omega, zeta, step):
    normals = np.random.default_rng(0).standard_normal(200)
    propagator = expm(step * np.array([[0, 1], [-(omega**2), -2 * zeta * omega]]))
    state, path = np.zeros(2), []
    for normal in normals:
        state = propagator @ (state + [0, np.sqrt(2 * np.pi * step) * normal])
        path.append(state[0])
    found = oscillator.displacements(omega, zeta, step, normals)
    np.testing.assert_allclose(found, path, atol=1e-9 * np.abs(path).max())


def test_the_oscillator_has_the_stationary_variance_of_theory():
    paths = oscillator.displacements(10, 0.4, 0.01, np.random.default_rng(0).standard_normal((300, 3000)))
    assert paths[:, 500:].var() == pytest.approx(np.pi / (2 * 0.4 * 10**3), rel=0.02)


def test_the_oscillator_costs_are_the_published_ones():
    inverses = [1 / model.cost for model in reversed(oscillator.problem.models)]
    np.testing.assert_allclose(inverses, [32.7, 24.8, 19.9, 16.7, 14.3, 12.6, 8.4, 4.6, 2, 1], atol=0.051)
