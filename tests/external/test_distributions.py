import math

import pytest

from hpcmf.errors import InputError
from hpcmf.models.distributions import distribution_of


@pytest.mark.parametrize(
    ("name", "keys", "mean", "variance"),
    [
        ("uniform", {"low": 2, "high": 8}, 5, 3),
        ("uniform", {"loc": 2, "scale": 6}, 5, 3),
        ("Normal", {"Mean": 1, "std": "0,5"}, 1, 0.25),
        ("normal", {"mean": 0, "sd": 1, "low": 0}, math.sqrt(2 / math.pi), 1 - 2 / math.pi),
        ("log-normal", {"mean": 5, "sd": 2}, 5, 4),
        ("lognormal", {"mu": 0, "sigma": 1}, math.exp(0.5), math.e * (math.e - 1)),
        ("triangular", {"low": 0, "mode": 3, "high": 6}, 3, 1.5),
        ("gamma", {"a": 3, "scale": 2}, 6, 12),
        ("poisson", {"mu": 4}, 4, 4),
    ],
)
def test_moments_match_closed_forms(name, keys, mean, variance):
    distribution = distribution_of({"distribution": name, **keys})
    assert (distribution.mean(), distribution.var()) == pytest.approx((mean, variance))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (3, "Name its `distribution`"),
        ({"distribution": "nromal"}, "Did you mean 'normal'"),
        ({"distribution": "normal", "mean": 0}, "takes: mean, sd"),
        ({"distribution": "normal", "meen": 0, "sd": 1}, "Did you mean 'mean'"),
        ({"distribution": "uniform", "low": 2, "high": 1}, "low < high"),
        ({"distribution": "lognormal", "mean": 2, "sd": -1}, "must be positive"),
    ],
)
def test_mistakes_name_the_fix(table, message):
    with pytest.raises(InputError, match=message):
        distribution_of(table)
