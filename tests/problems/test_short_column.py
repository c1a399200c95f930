"""The short column against its exact mean and the papers' correlations, by Gauss quadrature."""

from functools import reduce

import numpy as np
import pytest
from scipy.special import ndtr, roots_hermitenorm, roots_legendre

from hpcmf import InputError
from hpcmf.problems import short_column


def moments(problem):
    uniform, normal, stress = roots_legendre(16), roots_hermitenorm(5), roots_hermitenorm(14)
    levels = [(uniform[0] + 1) / 2] * 2 + [ndtr(stress[0])] + [ndtr(normal[0])] * 2
    weights = reduce(
        np.multiply.outer, [rule[1] for rule in (uniform, uniform, stress, normal, normal)]
    ).ravel()
    points = problem.inputs.from_unit(np.stack(np.meshgrid(*levels, indexing="ij"), -1).reshape(-1, 5))
    values = np.array([model.function(points) for model in problem.models])
    covariance = np.cov(values, aweights=weights, ddof=0)
    correlations = covariance[0] / np.sqrt(covariance[0, 0] * np.diag(covariance))
    return np.average(values[0], weights=weights), correlations


@pytest.mark.parametrize("variant", ["2016", "2016-cheap"])
def test_the_exact_mean_and_the_2016_correlations(variant):
    mean, correlations = moments(short_column.problem(variant))
    assert mean == pytest.approx(0.98141362, abs=5e-9)
    # The paper's come from 100 samples.
    assert correlations == pytest.approx([1, 0.9905, 0.8251, 0.7183], abs=0.005)


def test_grubers_models_are_the_printed_formulas():
    z1, z2, z3, z4, z5 = z = (7.0, 21.0, 130.0, 2500.0, 430.0)
    bending, axial = z4 / (z1 * z2**2 * z3), z5 / (z1 * z2 * z3)
    printed = {
        "f1": 1 - 4 * bending - axial**2,
        "f2": 1 - 3.8 * bending - (axial * (1 + (z4 - 2000) / 4000)) ** 2,
        "f3": 1 - bending - (z5 * (1 + z4) / (z2 * z3)) ** 2,
        "f4": 1 - bending - (axial * (1 + z4)) ** 2,
        "f5": 1 - bending - axial**2,
    }
    problem = short_column.gruber()
    assert {name: problem.evaluate(name, z)[0] for name in problem.model_names} == pytest.approx(printed)


def test_an_unknown_variant_is_refused():
    with pytest.raises(InputError, match="Did you mean 'gruber'"):
        short_column.problem("Grubber")
