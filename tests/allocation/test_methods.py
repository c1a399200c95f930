"""Campaigns go by a method's traits, so each must be true of what the method does."""

import numpy as np
import pytest
from allocation.examples import noisy_copies

from hpcmf import InputError, allocate
from hpcmf.allocation.methods import METHODS
from hpcmf.allocation.solve import estimator_weights

STATISTICS = noisy_copies(1, 3)


def is_refused(**options):
    try:
        allocate(STATISTICS, **options)
    except InputError:
        return True
    return False


@pytest.mark.parametrize("name", METHODS)
def test_the_traits_describe_the_method(name):
    method, found = METHODS[name], allocate(STATISTICS, budget=200, method=name)
    assert found.method == name
    assert method.one_model == (found.groups == ((0,),))
    assert method.has_chain == bool(found.chain) != is_refused(budget=200, method=name, chain=["f1", "f3"])
    assert method.one_round == is_refused(tolerance="0.01sd", method=name)
    other = estimator_weights(name, found.chain, found.groups, found.counts, noisy_copies(2, 3)["covariance"])
    assert method.fits_weights != np.allclose(other, found.weights)
