"""POD and DEIM against their theorems."""

import numpy as np
import pytest
from scipy.linalg import lu

from hpcmf import InputError
from hpcmf.models.surrogates.projection import deim, pod_basis

X = np.linspace(-1, 1, 100)
SNAPSHOTS = np.array(
    [(1 - X) * np.cos(3 * np.pi * m * (X + 1)) * np.exp(-(1 + X) * m) for m in np.linspace(1, 3, 51)]
)


@pytest.mark.parametrize("snapshots", [SNAPSHOTS, SNAPSHOTS.T])
def test_pod_attains_the_eckart_young_bound(snapshots):
    basis = pod_basis(snapshots, 6)
    np.testing.assert_allclose(basis.T @ basis, np.eye(6), atol=1e-13)
    discarded = np.linalg.svd(snapshots, compute_uv=False)[6:]
    assert np.linalg.norm(snapshots - snapshots @ basis @ basis.T) == pytest.approx(np.linalg.norm(discarded))


def test_deim_picks_the_pivots_of_gaussian_elimination_and_is_exact_on_its_basis():
    basis = pod_basis(SNAPSHOTS, 10)
    entries, lift = deim(basis)
    np.testing.assert_array_equal(entries, lu(basis)[0].argmax(axis=0)[:10])
    np.testing.assert_allclose(lift @ basis[entries], basis, atol=1e-12)


def test_too_few_snapshots_are_refused():
    with pytest.raises(InputError, match="span 1 dimensions"):
        pod_basis([X, 2 * X], 2)
    with pytest.raises(InputError, match="independent"):
        deim(np.ones((4, 2)))
