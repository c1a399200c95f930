import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcmf.errors import InputError
from hpcmf.statistics.richardson import extrapolate_covariance

H = 2.0 ** -np.arange(7, 0, -1)


def hierarchy(samples, seed=0):
    """Second order: part of the error follows the output, part is shared, and part is each level's own."""
    limit, shared, *own = np.random.default_rng(seed).normal(size=(9, samples))
    return limit[:, None] + H**2 * (0.3 * limit + shared + 0.5 * np.array(own)).T


def without_finest(values, scarce=2):
    return np.where(np.arange(values.shape[1]) < scarce, np.nan, values)


def variance_between(covariance, i, j):
    return covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]


@pytest.mark.parametrize("reach", [1, 2, 3, 4])
@pytest.mark.parametrize("order", [2, None])
def test_extrapolation_gives_the_exact_variances_of_differences(reach, order):
    covariance = extrapolate_covariance(H, without_finest(hierarchy(100_000)), reach, order)
    for i in (0, 1):
        assert covariance[i, i] - covariance[2, 2] == pytest.approx(0.6 * (H[i] ** 2 - H[2] ** 2), rel=0.05)
        for j in range(i + 1, i + 1 + reach):
            exact = 1.09 * (H[i] ** 2 - H[j] ** 2) ** 2 + 0.25 * (H[i] ** 4 + H[j] ** 4)
            assert variance_between(covariance, i, j) == pytest.approx(exact, rel=0.04)


@settings(max_examples=40)
@given(samples=st.integers(6, 30), reach=st.integers(1, 3), scarce=st.integers(0, 3), seed=st.integers(0, 99))
def test_small_pilots_give_valid_covariances_that_keep_what_was_measured(samples, reach, scarce, seed):
    values = hierarchy(samples, seed)
    covariance = extrapolate_covariance(H, without_finest(values, scarce), reach)
    assert covariance[scarce:, scarce:] == pytest.approx(np.cov(values[:, scarce:].T), rel=1e-12)
    assert np.linalg.eigvalsh(covariance)[0] > -1e-14
    shuffle = np.random.default_rng(seed).permutation(7)
    shuffled = extrapolate_covariance(H[shuffle], without_finest(values, scarce)[:, shuffle], reach)
    assert shuffled == pytest.approx(covariance[np.ix_(shuffle, shuffle)], rel=1e-12)


def test_equal_levels_stay_equal():
    values = without_finest(np.tile(np.arange(5.0)[:, None], 7))
    assert extrapolate_covariance(H, values) == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("values", "reach", "message"),
    [
        (without_finest(hierarchy(9))[:, ::-1], 2, "Only the finest"),
        (without_finest(hierarchy(9), 5), 1, "at least 3 coarser levels"),
        (without_finest(hierarchy(3)), 2, "needs 4 shared samples"),
        (without_finest(hierarchy(9)[:, ::-1]), 2, "do not converge"),
        (without_finest(hierarchy(9)), 0, "1 or more"),
        (hierarchy(9)[:, 2:], 2, "shape"),
    ],
)
def test_what_cannot_be_extrapolated_is_refused(values, reach, message):
    with pytest.raises(InputError, match=message):
        extrapolate_covariance(H, values, reach)
