"""The equations of docs/derivations.md, computed as written there, against the code."""

import numpy as np
import pytest

from hpcmf.allocation.solve import estimator_weights
from hpcmf.models.outputs import Layout
from hpcmf.statistics.agreement import unseen_variance
from hpcmf.statistics.covariance import Prior, cautious_root, fitted_covariance, pooled_covariance
from hpcmf.statistics.error_bars import bias_of, estimate_of, spreads, weighted_mean
from hpcmf.statistics.moments import GroupSamples, moments_of
from hpcmf.statistics.quantities import Features, quantities_of

COSTS = np.array([1, 0.1, 0.01])
TRUTH = np.array([[1, 0.95, 0.8], [0.95, 1, 0.85], [0.8, 0.85, 1]]) * np.outer([2, 1, 3], [2, 1, 3])
LAYOUT = Layout(("y",), [("y",)] * 3, {})
FEATURES = Features(LAYOUT, quantities_of(LAYOUT))


def draw(counts, seed=0):
    rng = np.random.default_rng(seed)
    return {group: rng.multivariate_normal([5, 4, 3], TRUTH, n)[:, group] for group, n in counts.items()}


def scatter(y):
    return (y - y.mean(axis=0)).T @ (y - y.mean(axis=0))


def sampled(draws):
    return [GroupSamples(g, moments_of(y.T[None], FEATURES), y.T[None, :, :1000]) for g, y in draws.items()]


def cautious(y):
    """(D3) to (D5), for models in order of falling cost."""
    nu, p, deviations = len(y) - 1, y.shape[1], y.std(axis=0, ddof=1)
    z = (y - y.mean(axis=0)) / deviations

    def fit(j, regressors):
        slopes = np.zeros(p)
        slopes[regressors] = np.linalg.lstsq(z[:, regressors], z[:, j])[0]
        return ((z[:, j] - z @ slopes) ** 2).sum() / nu, slopes, regressors

    A, d = np.zeros((p, p)), np.zeros(p)
    for j in range(p):
        path = [(1.0, np.zeros(p), [])]
        for _ in range(min(p - 1 - j, nu - 2)):
            used = path[-1][2]
            fits = [fit(j, [*used, i]) for i in range(j + 1, p) if i not in used]
            path.append(min(fits, key=lambda each: each[0]))
        r, q = np.array([each[0] for each in path]), np.arange(len(path))
        weights = np.exp(-(nu * np.log(r) + 3 * q * nu / (nu - q - 1)) / 2)
        A[j] = np.average([each[1] for each in path], axis=0, weights=weights)
        d[j] = np.average(r * nu / (nu - q) * (1 + q / (nu - q - 1)), weights=weights)
    root = np.diag(deviations) @ np.linalg.inv(np.eye(p) - A)
    return root @ np.diag(d) @ root.T


def corrected(C, group, y, m):
    """(D6) to (D8)"""
    block, p = C[np.ix_(group, group)], len(group)
    K = C[:, group] @ np.linalg.inv(block)
    G = (m * block + scatter(y)) / (m + len(y) - 1) if m else cautious(y)
    s = 1 + 5 * max(np.trace(np.linalg.solve(block, G)) - p, 0) / (m + p) if m else 1
    return s**2 * (C - K @ block @ K.T) + K @ G @ K.T


def pooled(draws, prior=None):
    scatters = [scatter(y)[None, None] for y in draws.values()]
    dofs = np.array([[len(y) - 1.0] for y in draws.values()])
    return pooled_covariance(list(draws), scatters, dofs, COSTS, prior)[0, 0]


@pytest.mark.parametrize(("count", "size"), [(5, 8), (10, 12), (40, 4)])
def test_the_covariance_of_one_group(count, size):
    rng = np.random.default_rng(count)
    y = rng.normal(size=(count, 1)) + 0.3 * rng.normal(size=(count, size)).cumsum(axis=1)
    root = cautious_root(scatter(y)[None], np.array([count - 1.0]), 0.5 ** np.arange(size))[0]
    assert root @ root.T == pytest.approx(cautious(y), rel=1e-8)


@pytest.mark.parametrize("width", [0.5, 2])
@pytest.mark.parametrize("known", [0, 100])
def test_pooling_nested_groups_whether_the_later_samples_are_narrower_or_wider(width, known):
    draws = draw({(2,): 300, (0, 1, 2): 12, (1, 2): 50})
    draws[1, 2] *= width
    C, m = TRUTH if known else np.eye(3), known
    for group in [(0, 1, 2), (1, 2), (2,)]:
        C, m = corrected(C, group, draws[group], m), m + len(draws[group]) - 1
    assert pooled(draws, Prior(TRUTH[None], known) if known else None) == pytest.approx(C, rel=1e-8)


def test_pooling_groups_that_only_overlap():
    draws = draw({(1, 2): 40, (0, 1): 15})
    C = corrected(corrected(np.eye(3), (0, 1), draws[0, 1], 0), (1, 2), draws[1, 2], 0)
    C[0, 2] = C[2, 0] = np.nan
    assert pooled(draws) == pytest.approx(C, rel=1e-8, nan_ok=True)


@pytest.mark.parametrize("few", [2, 3, 4])
@pytest.mark.parametrize("folded", [False, True])
def test_a_short_stream_of_the_same_group_does_not_spoil_a_close_surrogate(few, folded):
    steps = np.random.default_rng(0).normal(size=(few + 32, 3)) * [1e-3, 1e-2, 1]
    y = steps[:, ::-1].cumsum(axis=1)[:, ::-1]
    streams = sampled({(0, 1, 2): y[:few]}) + sampled({(0, 1, 2): y[few:]})
    covariances = fitted_covariance(streams, FEATURES, COSTS, None, folded)[:, 0]
    assert covariances @ [1, -1, 0] @ [1, -1, 0] == pytest.approx(1e-6, rel=0.6)


def test_a_fit_flatters_itself_as_much_as_d9_says():
    """4 regressors on 13 samples. Fewer would leave the error on new samples too noisy to measure."""
    z = np.random.default_rng(0).normal(size=(20_000, 13, 5))
    z -= z.mean(axis=1, keepdims=True)
    x, y = z[..., 1:], z[..., :1]
    slopes = np.linalg.solve(x.mT @ x, x.mT @ y)
    assert ((y - x @ slopes) ** 2).sum(axis=1).mean() / 12 == pytest.approx(8 / 12, rel=0.02)
    assert 1 + (slopes**2).sum(axis=1).mean() == pytest.approx(1 + 4 / 7, rel=0.02)


def test_the_folds_give_the_standard_error_and_its_degrees_of_freedom():
    draws = draw({(0, 1, 2): 23, (1, 2): 57, (2,): 1500})
    groups, counts = list(draws), np.array([len(y) for y in draws.values()])
    covariances = fitted_covariance(sampled(draws), FEATURES, COSTS, None, folded=True)
    for f in range(10):
        rest = {g: np.delete(y, np.arange(f, min(len(y), 1000), 10), axis=0) for g, y in draws.items()}
        assert covariances[f, 0] == pytest.approx(pooled(rest), rel=1e-8)

    folds = estimator_weights("mlblue", (), groups, counts, covariances)
    v, seen, kurtoses = np.zeros((3, 3))
    for k, group in enumerate(groups):
        beta = folds[:, 0, k][:, group]
        # The groups are nested, so a small one borrows from those before it.
        sources = [draws[g][:, -len(group) :] for g in (groups[: k + 1] if counts[k] < 200 else [group])]
        centre = np.vstack(sources).mean(axis=0)
        r = np.array([beta[i % 10] @ (y[i] - centre) for y in sources for i in range(min(len(y), 1000))])
        beyond = np.concatenate([(y[1000:] - centre) @ beta.mean(axis=0) for y in sources])
        seen[k], kurtoses[k] = len(r) + len(beyond), len(r) * (r**4).sum() / (r @ r) ** 2
        v[k] = (r @ r + beyond @ beyond) / (seen[k] - 1)
    nu = np.minimum(seen - 1, 2 * seen / (np.maximum(kurtoses, kurtoses[2]) - 1))
    shares = v / counts / (v / counts).sum()

    weights = estimator_weights("mlblue", (), groups, counts, pooled(draws)[None])
    means = weighted_mean(sampled(draws), weights, FEATURES)
    found = estimate_of(
        FEATURES.quantities[0],
        means,
        spreads(sampled(draws), folds, FEATURES, None, np.zeros((1, 3))),
        FEATURES,
    )
    assert found.value == pytest.approx(
        sum(weights[0, k, g] @ draws[g].mean(axis=0) for k, g in enumerate(groups))
    )
    assert found.stderr**2 == pytest.approx((v / counts).sum(), rel=1e-8)
    assert found.dof == pytest.approx(1 / (shares**2 / nu).sum(), rel=1e-8)


@pytest.mark.parametrize(("jumps", "size"), [(0, 0), (1, 0.1), (3, 9)])
def test_the_credit_for_exact_agreement(jumps, size):
    y = np.tile(np.random.default_rng(0).normal(size=(30, 1)), 2)
    y[:jumps, 0] += size
    credit = unseen_variance(sampled({(0, 1): y}), 3, FEATURES)[0]
    assert credit == pytest.approx([0.5 * max(4 * y[:, 0].var() / 2**jumps, size**2) / 30, 0, 0])


def test_the_jackknife_finds_the_bias_of_a_fitted_slope():
    """For `y = x²` and a standard exponential `x` of known mean, the slope leaves a bias of about -4 / n."""
    n, found = 200, []
    for x in np.random.default_rng(0).exponential(size=(2000, n)):
        y = np.c_[x**2, x]
        slopes = [np.polyfit(*np.delete(y, np.s_[f::10], axis=0).T[::-1], 1)[0] for f in range(10)]
        weights = np.array([[[[1, -slope, 0]]] for slope in slopes])
        found.append(bias_of(sampled({(0, 1): y}), weights, FEATURES)[0])
    assert np.mean(found) == pytest.approx(-4 / n, rel=0.25)


def test_contradicting_groups_cannot_blow_up_a_variance():
    rng = np.random.default_rng(0)
    pilot = rng.normal(size=(12, 1)) + 1e-6 * rng.normal(size=(12, 1)) * [1e4, 1, 0]
    assert (
        pooled({(0, 1, 2): pilot, (1, 2): rng.normal(size=(500, 2))})[0, 0]
        < 10 * pilot[:, 0].var(ddof=1) + 10
    )


def test_stopping_on_a_measured_variance_makes_it_as_small_as_d14_says():
    """Each run stops at the first `n` over 100 times its variance."""
    n = np.arange(1, 201)
    variances = (np.random.default_rng(0).normal(size=(20_000, 200)) ** 2).cumsum(axis=1) / n
    stop = ((100 * variances <= n) & (n >= 20)).argmax(axis=1)
    assert variances[np.arange(20_000), stop].mean() - 1 == pytest.approx(-2 / 100, rel=0.25)
