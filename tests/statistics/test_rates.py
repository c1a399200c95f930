import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcmf.errors import InputError
from hpcmf.statistics import rates as fitting
from hpcmf.statistics.rates import Differences, choose_level, fidelity_needed

HALVING = 2.0 ** -np.arange(1, 7)


def fit_rates(h, costs, values):
    return fitting.fit_rates(h, costs, Differences.of(h, values))


def level_biases(h, values):
    return fitting.level_biases(h, Differences.of(h, values)).expected


def hierarchy(h, alpha, beta, samples=50, spread=1e-6, seed=0):
    """Levels whose bias is `3 h^alpha`."""
    limit, error = np.random.default_rng(seed).normal(size=(2, samples, 1))
    return limit + 3 * h**alpha + spread * error * h ** (beta / 2)


@settings(max_examples=30)
@given(
    alpha=st.floats(0.5, 2),
    beta=st.floats(1, 4),
    ratios=st.lists(st.floats(1.3, 3), min_size=3, max_size=6),
    seed=st.integers(0, 99),
)
def test_power_laws_are_recovered_on_uneven_levels_in_any_order(alpha, beta, ratios, seed):
    h = np.random.default_rng(seed).permutation(1 / np.cumprod(ratios))
    values = hierarchy(h, alpha, beta)
    rates = fit_rates(h, 7 * h**-2.5, values)
    assert (rates.alpha, rates.beta, rates.gamma) == pytest.approx((alpha, beta, 2.5), rel=1e-3)
    assert level_biases(h, values) == pytest.approx(3 * h**alpha, rel=1e-3)


def test_rates_ignore_the_coarsest_levels_of_a_long_hierarchy():
    values = hierarchy(HALVING, 2, 4)
    values[:, 0] = 100
    assert fit_rates(HALVING, 1 / HALVING, values).alpha == pytest.approx(2, rel=1e-4)


def test_bias_from_a_noisy_pilot_errs_on_the_high_side():
    pilots = (hierarchy(HALVING, 2, 4, samples=10, spread=3, seed=seed) for seed in range(200))
    found = [fitting.level_biases(HALVING, Differences.of(HALVING, pilot)) for pilot in pilots]
    ratios = np.array([each.size + each.stderr for each in found]) / (3 * HALVING**2)
    assert np.mean(ratios >= 1) > 0.75
    assert np.median(ratios) < 1.5
    assert (np.mean([each.expected**2 for each in found], axis=0) > (3 * HALVING**2) ** 2).all()


def test_a_step_that_is_small_by_chance_does_not_hide_the_bias():
    values = hierarchy(HALVING, 1, 2)
    values[:, -1] = values[:, -2] - 0.01
    assert level_biases(HALVING, values)[-1] > 0.01


def test_a_step_lost_in_noise_is_predicted_from_the_coarser_ones():
    steps = np.diff(3 * HALVING[::-1])
    noisy = Differences(np.r_[0, steps[1:]], np.r_[10, 1e-6 * steps[1:]], steps)
    size, stderr = fitting.level_biases(HALVING, noisy)
    assert size[-1] == pytest.approx(3 * HALVING[-1], rel=1e-3)
    assert stderr[-1] == pytest.approx(fitting.IRREGULARITY * size[-1], rel=1e-3)


def test_the_coarsest_sufficient_level_is_chosen_and_the_variance_gets_the_rest():
    choice = choose_level([0.25, 1, 0.5], [0.01, 0.16, 0.04], 0.01)
    assert (choice.level, choice.bias, choice.sufficient) == (2, 0.04, True)
    assert choice.tolerance**2 + choice.bias**2 == pytest.approx(0.01)


def test_a_coarse_level_that_is_right_by_chance_is_not_chosen():
    assert choose_level([0.25, 0.5, 1], [0.01, 0.5, 0.001], 0.01).level == 0


def test_when_no_level_is_enough_it_is_said_with_the_mesh_size_needed():
    choice = choose_level(HALVING, 3 * HALVING**2, 1e-8)
    assert (choice.level, choice.sufficient) == (5, False)
    assert choice.tolerance**2 == pytest.approx(0.5e-8)
    assert (3 * fidelity_needed(HALVING[5], choice.bias, 2, 1e-8) ** 2) ** 2 == pytest.approx(0.5e-8)


@pytest.mark.parametrize("means", [1 / HALVING, np.arange(6.0), np.array([0, 0, 0, 0, 0, 1.0])])
def test_levels_that_do_not_converge_have_infinite_bias(means):
    biases = level_biases(HALVING, np.tile(means, (5, 1)))
    assert np.isinf(biases).all()
    assert not choose_level(HALVING, biases, 1e6).sufficient
    assert fidelity_needed(HALVING[-1], math.inf, 0, 1) == 0


def test_equal_levels_have_no_bias():
    assert not level_biases(HALVING, np.tile([[1.0], [2.0]], 6)).any()


@pytest.mark.parametrize(
    ("h", "costs", "values", "message"),
    [
        ([1, 0.5], [1, 2], np.ones((5, 2)), "at least three"),
        ([1, 0.5, 0.5], [1, 2, 3], np.ones((5, 3)), "its own positive"),
        ([1, 0.5, None], [1, 2, 3], np.ones((5, 3)), "fidelity"),
        ([1, 0.5, 0.25], [1, 2, 0], np.ones((5, 3)), "positive cost"),
        ([1, 0.5, 0.25], [1, 2, 3], np.ones((1, 3)), "two shared samples"),
        ([1, 0.5, 0.25], [1, 2, 3], np.full((5, 3), np.nan), "finite values"),
    ],
)
def test_bad_hierarchies_are_refused(h, costs, values, message):
    with pytest.raises(InputError, match=message):
        fit_rates(h, costs, values)
