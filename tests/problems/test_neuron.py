import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import exprel

from hpcmf.errors import ModelError
from hpcmf.models.addresses import Addresses
from hpcmf.problems.neuron import problem

pytest.importorskip("mpi4py.MPI", reason="needs MPI")
pytest.importorskip("dolfinx", reason="needs FEniCSx")

from hpcmf.problems.neuron.cable import Cable

REST = -67.38614
POINT = np.array([1.2, 0.3, 40.0])


def gate_rates(v):
    u = v - REST
    opening = [0.1 / exprel(1 - u / 10), 1 / exprel(2.5 - u / 10), 0.07 * np.exp(-u / 20)]
    closing = [np.exp(-u / 80) / 8, 4 * np.exp(-u / 18), 1 / (1 + np.exp(3 - u / 10))]
    return np.array(opening), np.array(closing)


def reference(reduced, cells, point):
    """The paper's equations by finite differences, with SciPy in time. The last four states are charges."""
    c, epsilon, iota = point
    opening, closing = gate_rates(np.full(cells + 1, REST))
    resting = opening / (opening + closing)

    def slope(_, state):
        v, *gates = state[:-4].reshape(4, -1)
        opening, closing = gate_rates(v)
        n, m, h = gates
        if reduced:
            m, h = opening[1] / (opening[1] + closing[1]), resting[0] + resting[2] - n
        membrane = iota + epsilon * cells**2 * np.diff(np.pad(v, 1, "reflect"), 2)
        currents = np.array([membrane, 120 * m**3 * h * (56 - v), 36 * n**4 * (-77 - v), 0.3 * (-60 - v)])
        if cells:
            currents[0, -1] = -currents[1:, -1].sum()  # the right end stays at rest
        totals = np.trapezoid(currents, dx=1 / cells) if cells else currents[:, 0]
        return np.concatenate([currents.sum(axis=0) / c, *(opening - (opening + closing) * gates), totals])

    start = np.concatenate([np.full(cells + 1, REST), *resting, np.zeros(4)])
    path = solve_ivp(slope, (0, 20), start, "LSODA", np.linspace(0, 20, 40_001), rtol=1e-9, atol=1e-9).y
    return np.array([path[: cells + 1].max(), *path[-4:, -1]])


def outputs(reduced, cells, steps):
    return Cable(reduced, cells, steps)(POINT[None])[0]


@pytest.fixture(scope="module")
def neuron():
    return problem()


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize("cells", [0, 8])
def test_time_stepping_converges_at_first_order_to_scipys_solution(reduced, cells):
    exact = reference(reduced, cells, POINT)
    coarse, fine = (outputs(reduced, cells, steps) for steps in (100_000, 200_000))
    assert 2 * fine - coarse == pytest.approx(exact, rel=2e-5)
    currents = slice(2, None)
    assert np.log2((coarse - exact)[currents] / (fine - exact)[currents]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("reduced", [False, True])
def test_space_converges_at_second_order(reduced):
    coarse, fine = np.diff([outputs(reduced, cells, 3200) for cells in (512, 1024, 2048)], axis=0)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("name", "reduced", "cells", "steps"),
    [
        ("hh-pde-fine", False, 128, 6400),
        ("fn-pde-medium", True, 32, 1600),
        ("hh-ode-coarse", False, 0, 400),
        ("fn-ode-fine", True, 0, 6400),
    ],
)
def test_models_have_the_papers_resolutions(neuron, name, reduced, cells, steps):
    assert np.array_equal(neuron.evaluate(name, POINT), outputs(reduced, cells, steps))


def test_without_current_every_model_stays_at_rest(neuron):
    assert (len(neuron.models), neuron.model_names[0]) == (12, "hh-pde-fine")
    for name in neuron.model_names:
        assert neuron.evaluate(name, [1, 0.3, 0])[:2] == pytest.approx([REST, 0], abs=1e-3)


def test_inputs_have_the_papers_distributions(neuron):
    c, epsilon, iota = neuron.inputs.marginals.values()
    assert (c.support()[0], c.mean(), c.var()) == pytest.approx((1, 1.2, 0.08))
    assert (epsilon.mean(), epsilon.std()) == pytest.approx((0.33616, 0.2 * 0.33616))
    assert iota.ppf([0, 0.25, 1]) == pytest.approx(33.6 * 5 ** np.array([-1, -0.5, 1]))


def test_the_coarsest_steps_are_stable_in_the_tails_of_the_inputs(neuron):
    corners = neuron.inputs.from_unit(np.abs(np.indices((2, 2, 2)).reshape(3, -1).T - 1e-12))
    for name in [name for name in neuron.model_names if name.endswith("coarse")]:
        peaks = np.array([neuron.evaluate(name, corner)[0] for corner in corners])
        assert np.all((peaks > REST) & (peaks < 70))


@pytest.mark.parametrize("name", ["hh-pde-coarse", "fn-pde-coarse", "hh-ode-medium", "fn-ode-coarse"])
def test_a_value_does_not_depend_on_its_batch(neuron, name):
    addresses = Addresses(1, 0, 0, 79)
    points = neuron.inputs.draw(addresses)
    together = neuron.evaluate_batch(neuron.index(name), points, addresses)
    assert np.array_equal(together, [neuron.evaluate(name, point) for point in points])


@pytest.mark.parametrize(("point", "message"), [([1, -0.3, 30], "negative"), ([1, 0.3, 1e6], "360 mV")])
def test_inputs_beyond_the_models_range_are_reported(neuron, point, message):
    with pytest.raises(ModelError, match=message):
        neuron.evaluate("hh-pde-coarse", point)
