import math

import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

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
        ("exponnorm", {"K": 2}, 2, 5),
        ("exponnorm", {"k": 2}, 2, 5),
        ("hypergeom", {"M": 20, "n": 5, "N": 8}, 2, 18 / 19),
        ("nhypergeom", {"m": 20, "N": 7, "r": 2}, 1, 1.2),
        ("poisson_binom", {"p": [0.5, "0,2"]}, 0.7, 0.41),
        ("truncnorm", {"a": 0, "b": math.inf}, math.sqrt(2 / math.pi), 1 - 2 / math.pi),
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
        ({"distribution": "normal", "mean": 0, "sd": 1, "std": 2}, "mean the same"),
        ({"distribution": "normal", "mean": [0, 1], "sd": [1, 2, 3]}, "of one length"),
        ({"distribution": "dirichlet", "alpha": [1, 2]}, "with a `sampler`"),
        ({"distribution": "uniform", "low": 2, "high": 1}, "low < high"),
        ({"distribution": "lognormal", "mean": 2, "sd": -1}, "must be positive"),
    ],
)
def test_mistakes_name_the_fix(table, message):
    with pytest.raises(InputError, match=message):
        distribution_of(table)


def test_every_family_of_scipy_takes_its_own_names():
    examples = {name: shapes for name, shapes in (*distcont, *distdiscrete) if isinstance(name, str)}
    assert len(examples) > 120
    for name, shapes in examples.items():
        family = getattr(stats, name)
        keys = dict(zip((family.shapes or "").replace(",", " ").split(), shapes, strict=True))
        distribution = distribution_of({"distribution": name, **keys, "loc": 1})
        assert distribution.ppf(0.3) == family(*shapes, loc=1).ppf(0.3), name


def test_scipys_newer_families():
    assert distribution_of({"distribution": "Normal", "mu": 1, "sigma": 2}).variance() == 4
    assert distribution_of({"distribution": "Uniform", "a": 1, "b": 5}).mean() == 3
