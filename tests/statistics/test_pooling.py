import numpy as np
import pytest

from hpcmf.statistics.covariance import cautious_root, pooled_covariance


def scatter(samples):
    return np.atleast_2d(np.cov(samples.T)) * (len(samples) - 1)


def pooled(truth, counts, seed=0):
    generator, size = np.random.default_rng(seed), len(truth)
    draws = {
        group: generator.multivariate_normal(np.zeros(size), truth, n)[:, group]
        for group, n in counts.items()
    }
    scatters = [scatter(each)[None, None] for each in draws.values()]
    dofs = np.array([[n - 1.0] for n in counts.values()])
    return pooled_covariance(list(counts), scatters, dofs, 0.1 ** np.arange(size), None)[0, 0], draws


def test_nested_groups_give_the_closed_form_of_anderson_1957():
    covariance, draws = pooled(np.array([[2.0, 1.2], [1.2, 1.0]]), {(0, 1): 20_000, (1,): 60_000})
    both = scatter(draws[0, 1])
    slope, variance = both[0, 1] / both[1, 1], (both[1, 1] + scatter(draws[1,])[0, 0]) / 79_998
    residual = (both[0, 0] - slope * both[0, 1]) / 19_999
    expected = [[residual + slope**2 * variance, slope * variance], [slope * variance, variance]]
    np.testing.assert_allclose(covariance, expected, rtol=1e-5)


def test_overlapping_groups_keep_tiny_differences_and_unknown_pairs_stay_unknown():
    steps = np.tril(np.ones((3, 3))) * [1, 1e-4, 1e-2]
    covariance, _ = pooled(steps @ steps.T, {(0, 1): 4000, (1, 2): 9000})
    assert covariance[0, 0] - 2 * covariance[0, 1] + covariance[1, 1] == pytest.approx(1e-8, rel=0.1)
    assert covariance[1, 1] - 2 * covariance[1, 2] + covariance[2, 2] == pytest.approx(1e-4, rel=0.1)
    assert np.isnan(covariance[0, 2])


def test_ten_samples_of_twelve_models_promise_about_what_they_deliver():
    generator, promised, delivered = np.random.default_rng(3), [], []
    truth = 1 + 0.01 * np.eye(12)
    for _ in range(200):
        samples = generator.multivariate_normal(np.zeros(12), truth, 10)
        root = cautious_root(scatter(samples)[None], np.array([9.0]), 0.5 ** np.arange(12))[0]
        weights = np.linalg.inv(root @ root.T)[0]
        promised.append(1 / weights[0])
        delivered.append(weights @ truth @ weights / weights[0] ** 2)
    # The sample covariance would promise zero.
    assert 0.15 < np.median(promised) / np.median(delivered) < 2
    assert np.median(delivered) < 3 / np.linalg.inv(truth)[0, 0]
