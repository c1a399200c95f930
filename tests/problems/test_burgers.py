"""Burgers flow against its conservation law, the shock speed and a plain Galerkin loop."""

import numpy as np
import pytest

from hpcmf.models.addresses import Addresses
from hpcmf.problems import burgers

PROBLEM = burgers.problem()
SAMPLES = Addresses(1, 0, 0, 1000)


def test_the_mean_follows_from_conservation():
    # With a uniform source the outlet, which no wave reaches, rises as 1 + 0.02 t.
    inflow, outlet = 3.0, 1 + 0.02 * np.arange(100) / 10
    total = 100 * 1.2 + 10 * inflow**2 / 2 - np.sum(outlet**2) / 20
    assert PROBLEM.evaluate("f1", [inflow, 0])[0] == pytest.approx((inflow + total * 2.56) / 257, rel=1e-12)


def test_the_shock_moves_at_the_rankine_hugoniot_speed():
    *_, w = burgers.states(np.array([[3.0, 0.0]]))
    position = 0.0
    for t in np.arange(0, 10, 0.001):
        position += 0.001 * (np.sqrt(9 + 0.04 * position) + 1 + 0.02 * t) / 2
    assert burgers.X[np.argmin(np.diff(w[:, 0]))] == pytest.approx(position, abs=burgers.DX)


def test_the_precomputed_reduced_model_is_the_galerkin_projection():
    inflow, growth = 2.75, 1.5e-3
    value = PROBLEM.evaluate("f3", [inflow, growth])[0]
    basis, w = PROBLEM.models[2].function.basis, np.ones(256)
    for _ in range(100):
        rate = 0.02 * np.exp(growth * burgers.X) - np.diff(np.append(inflow, w) ** 2) / (2 * burgers.DX)
        w += 0.1 * basis @ (basis.T @ rate)
    assert basis.shape == (256, 5)
    assert value == pytest.approx(np.append(inflow, w).mean(), rel=1e-12)


def test_correlations_rise_with_the_dimension():
    points = PROBLEM.inputs.draw(SAMPLES)
    correlations = np.corrcoef([PROBLEM.evaluate_batch(k, points, SAMPLES)[:, 0] for k in range(5)])[0, 1:]
    assert np.all(np.diff(correlations) > 0)
    assert correlations[0] == pytest.approx(0.99766585, abs=0.001)
    assert correlations[2:] == pytest.approx([0.99999507, 0.99999882], abs=5e-6)


@pytest.mark.parametrize("model", [0, 4])
def test_a_value_does_not_depend_on_its_batch(model):
    points = PROBLEM.inputs.draw(SAMPLES)
    alone = PROBLEM.evaluate(PROBLEM.model_names[model], points[700])
    assert PROBLEM.evaluate_batch(model, points, SAMPLES)[700] == pytest.approx(alone, rel=1e-13)
