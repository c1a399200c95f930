import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcmf.errors import ModelError
from hpcmf.problems.fem.cholesky import AffineSystem


def system_of(matrices):
    terms, rows, columns = np.nonzero(matrices)
    return AffineSystem(rows, columns, terms, matrices[terms, rows, columns], matrices.shape[1::-1])


@settings(max_examples=60)
@given(size=st.integers(1, 60), density=st.floats(0, 0.3), samples=st.integers(1, 9), seed=st.integers(0, 99))
def test_any_pattern_gives_lapacks_solution_in_any_batch(size, density, samples, seed):
    random = np.random.default_rng(seed)
    roots = random.normal(size=(2, size, size)) * (random.random((2, size, size)) < density)
    matrices = roots @ roots.mT + np.eye(size)
    coefficients, loads = random.uniform(0.1, 2, (2, samples)), random.normal(size=(size, samples))
    system = system_of(matrices)
    together = system.solve(coefficients, loads)
    for s in range(samples):
        expected = np.linalg.solve(np.tensordot(coefficients[:, s], matrices, 1), loads[:, s])
        assert together[:, s] == pytest.approx(expected, abs=1e-11)
        assert np.array_equal(system.solve(coefficients[:, [s]], loads[:, [s]])[:, 0], together[:, s])


@pytest.mark.parametrize("bad", [-1.0, 0.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_reported_and_leaves_no_trace(bad):
    system = system_of(np.array([[[2.0, 1], [1, 2]]]))
    with pytest.raises(ModelError, match="not positive definite"):
        system.solve(np.array([[1, 1, bad, 1]]), np.ones((2, 1)))
    assert system.solve(np.ones((1, 4)), np.ones((2, 1))) == pytest.approx(1 / 3)
