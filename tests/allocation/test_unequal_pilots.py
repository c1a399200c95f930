"""Pilots in which the models did not all run on the same samples."""

import numpy as np
import pytest
from allocation.examples import noisy_copies
from scipy.optimize import minimize

from hpcmf import InputError, allocate
from hpcmf.allocation.solve import estimator_variance
from hpcmf.statistics.missing import estimate_with_gaps

TRUTH = noisy_copies(0, 6, 1, 3)


def drawn(seed, count, size=6):
    rng = np.random.default_rng(seed)
    return 50 + rng.normal(size=(count, size)) @ np.linalg.cholesky(TRUTH["covariance"][0, :size, :size]).T


def written(path, values):
    rows = [["sample", *"abcdef"[: values.shape[1]]], ["cost", *TRUTH["costs"][: values.shape[1]]]]
    rows += [[n, *("" if np.isnan(value) else value for value in row)] for n, row in enumerate(values)]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


@pytest.mark.parametrize(("few", "many", "closeness"), [(32, 128, 1), (10, 100_000, 1), (32, 128, 1e-5)])
def test_nested_pilots_extend_the_large_one_by_regression(few, many, closeness):
    values = drawn(0, many)
    values[:, :5] = values[:, 5:] + closeness * (values[:, :5] - values[:, 5:])
    values[few:, :3] = np.nan
    means, covariance = estimate_with_gaps(values)

    dear, cheap = values[:few, :3], values[:, 3:]
    slopes = np.linalg.lstsq(cheap[:few] - cheap[:few].mean(axis=0), dear - dear.mean(axis=0))[0]
    residuals = np.cov((dear - cheap[:few] @ slopes).T)
    loadings = np.hstack([slopes, np.eye(3)])
    expected = loadings.T @ np.cov(cheap.T) @ loadings + np.pad(residuals, (0, 3))
    assert covariance == pytest.approx(expected, rel=1e-6)
    shift = cheap.mean(axis=0) - cheap[:few].mean(axis=0)
    assert means[:3] == pytest.approx(dear.mean(axis=0) + shift @ slopes, rel=1e-8)
    # What the allocation depends on: the little that the cheap models leave unexplained.
    unexplained = np.append(np.eye(3)[0], -slopes[:, 0])
    assert unexplained @ covariance @ unexplained == pytest.approx(residuals[0, 0], rel=0.02, abs=0)


def test_scattered_gaps_give_the_greatest_restricted_likelihood():
    values = drawn(1, 25, 3) - 50
    values[np.random.default_rng(1).random(values.shape) < 0.3] = np.nan
    samples, models = np.nonzero(~np.isnan(values))
    observed, design = values[samples, models], np.eye(3)[models]

    def covariance_of(entries):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = entries
        return root @ root.T

    def deviance(entries):
        """Of all the values as one normal vector, as in any linear mixed model."""
        joint = covariance_of(entries)[np.ix_(models, models)] * (samples == samples[:, None])
        weighted = np.linalg.solve(joint, design)
        residuals = observed - design @ np.linalg.solve(design.T @ weighted, weighted.T @ observed)
        volume = np.linalg.slogdet(joint)[1] + np.linalg.slogdet(design.T @ weighted)[1]
        return volume + residuals @ np.linalg.solve(joint, residuals)

    best = minimize(deviance, np.linalg.cholesky(TRUTH["covariance"][0, :3, :3])[np.tril_indices(3)])
    found = estimate_with_gaps(values)[1]
    assert found == pytest.approx(covariance_of(best.x), rel=1e-3)
    assert deviance(np.linalg.cholesky(found)[np.tril_indices(3)]) <= best.fun + 1e-7


def test_copies_constants_and_models_that_never_meet():
    values = drawn(2, 90, 5)
    values[:, 3], values[:, 4] = values[:, 1], 7
    values[30:, 0] = values[:30, 2] = np.nan
    means, covariance = estimate_with_gaps(values)
    assert np.argwhere(np.isnan(covariance)).tolist() == [[0, 2], [2, 0]]
    assert means[4] == 7 and not covariance[4].any()
    assert covariance[np.ix_([1, 3], [1, 3])] == pytest.approx(np.full((2, 2), values[:, 1].var(ddof=1)))
    slope = np.polyfit(values[:30, 1], values[:30, 0], 1)[0]
    assert covariance[0, 1] / covariance[1, 1] == pytest.approx(slope)


def test_all_samples_give_a_lower_true_variance_than_the_common_ones(tmp_path):
    variances = []
    for seed in range(60):
        values = drawn(seed, 128)
        values[32:, :3] = np.nan
        found = [
            allocate(written(tmp_path / "pilot.csv", pilot), budget=1000, relaxed=True)
            for pilot in (values, values[:32])
        ]
        variances.append([estimator_variance(a.counts, TRUTH["covariance"], a.weights)[0] for a in found])
    gains = -np.diff(np.log(variances)[:, ::-1])[:, 0]
    assert gains.mean() > 3 * gains.std() / np.sqrt(len(gains))


def test_models_that_share_too_few_samples_are_named(tmp_path):
    values = drawn(3, 40, 3)
    values[21:, 0] = values[:19, 2] = np.nan
    with pytest.raises(InputError, match="has 2 samples that give 'output' for 'a', 'b', 'c' together"):
        allocate(written(tmp_path / "pilot.csv", values), budget=100)
