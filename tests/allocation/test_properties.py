from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_ensembles import merit, random_ensemble, trial

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.request import Request, Tolerance
from hpcmf.allocation.solve import solve

repeatable = settings(max_examples=40)


@st.composite
def cases(draw, budgets_only=False):
    """Ill-conditioned, but not so much that the round-off of rescaling would itself move the optimum."""
    size, outputs = draw(st.integers(1, 6)), draw(st.integers(1, 3))
    ensemble = random_ensemble(np.random.default_rng(draw(st.integers(0, 10**6))), size, outputs)
    ensemble = replace(ensemble, covariance=ensemble.covariance * (1 + 1e-9 * np.eye(size)))
    if budgets_only or draw(st.booleans()):
        goal = {"budget": ensemble.costs[0] * draw(st.floats(1.01, 10) | st.floats(10, 1e4))}
    else:
        goal = {"tolerance": Tolerance.parse(f"{draw(st.floats(1e-3, 0.1))}sd")}
    method = draw(st.sampled_from(["mlblue", "mlblue", "acv-is", "mfmc", "mlmc"]))
    return ensemble, Request(method, relaxed=draw(st.booleans()), **goal)


def slack(request, *allocations):
    """Whole counts are optimal only to within their gap, or the 0.01% at which a chain's search stops."""
    return 1e-5 + (0 if request.relaxed else max(1e-4 if a.gap is None else a.gap for a in allocations))


def assert_same_optimum(case, changed, cost_factor=1):
    ensemble, request = case
    rescaled = replace(request, budget=request.budget and request.budget * cost_factor)
    before, after = solve(ensemble, request), solve(changed, rescaled)
    expected = merit(before, request) * (1 if request.budget else cost_factor)
    assert merit(after, rescaled) == pytest.approx(expected, rel=slack(request, before, after), abs=0)


@repeatable
@given(cases(), st.lists(st.sampled_from([1e-12, 1, 1e12]), min_size=3, max_size=3))
def test_the_outputs_units_do_not_matter(case, factors):
    ensemble = case[0]
    squares = np.square(factors)[: len(ensemble.outputs), None, None]
    assert_same_optimum(case, replace(ensemble, covariance=ensemble.covariance * squares))


@repeatable
@given(cases(), st.sampled_from([1e-8, 1e8]))
def test_the_cost_unit_does_not_matter(case, factor):
    assert_same_optimum(case, replace(case[0], costs=case[0].costs * factor), factor)


@repeatable
@given(cases(), st.data())
def test_the_surrogates_order_does_not_matter(case, data):
    ensemble = case[0]
    order = [0, *data.draw(st.permutations(range(1, len(ensemble.models))))]
    models, covariance = tuple(ensemble.models[i] for i in order), ensemble.covariance[:, order][:, :, order]
    assert_same_optimum(case, Ensemble(models, ensemble.outputs, ensemble.costs[order], covariance))


@repeatable
@given(cases(budgets_only=True), st.floats(1.01, 3))
def test_more_budget_never_does_worse(case, factor):
    ensemble, request = case
    less, more = (solve(ensemble, replace(request, budget=request.budget * f)) for f in (1, factor))
    assert merit(more, request) <= merit(less, request) * (1 + 1e-9)


# From 26 on: hard cases for rounding, for later rounds and for MFMC with several outputs.
@pytest.mark.parametrize("seed", [*range(12), 26, 29, 150, 168, 185, 193, 217, 309, 890])
def test_random_ill_conditioned_ensembles(seed):
    if figures := trial(seed):
        *_, when_quick, in_a_second_round = figures
        assert max(when_quick, in_a_second_round) < 0.03
