import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from hpcmf.sequential.initial import nested_hypercube


@pytest.mark.parametrize(
    ("sizes", "dimension"), [([3, 6], 1), ([0, 5, 10, 20, 60, 180], 2), ([90, 30, 10], 8)]
)
def test_every_level_is_latin(sizes, dimension):
    points = nested_hypercube(sizes, dimension, np.random.default_rng(0))
    assert points.shape == (max(sizes), dimension)
    for size in sizes:
        assert (np.sort((points[:size] * size).astype(int), axis=0) == np.arange(size)[:, None]).all()


def test_sizes_that_do_not_divide_fill_empty_strata():
    points = nested_hypercube([4, 7], 3, np.random.default_rng(0))
    for strata in (points * 7).astype(int).T:
        assert len(set(strata)) == len(set(strata[:4])) + 3


def test_each_level_is_spread_more_than_nine_in_ten_plain_hypercubes():
    points = nested_hypercube([10, 40], 3, np.random.default_rng(0))
    for size in 10, 40:
        plain = [pdist(qmc.LatinHypercube(3, seed=seed).random(size)).min() for seed in range(100)]
        assert pdist(points[:size]).min() > np.quantile(plain, 0.9)
