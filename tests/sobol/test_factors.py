"""What counts as a factor, and the runs of a pick-freeze sample."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hpcmf
from hpcmf.models.addresses import PICK_FREEZE, Addresses
from hpcmf.models.factors import factors_of
from hpcmf.models.inputs import Inputs

U = stats.uniform()
THREE = {"a": U, "b": U, "c": U}
STREAM = PICK_FREEZE | 12


def columns(inputs, groups=None, stochastic=False, **options):
    return factors_of(Inputs(inputs, **options), groups or {}, stochastic).columns


def test_a_vector_is_one_factor_and_a_constant_is_none():
    inputs = {"a": U, "k": stats.norm([0, 1, 2]), "g": 9.81, "noise": U}
    assert columns(inputs) == {"a": [0], "k": [1, 2, 3], "noise": [5]}
    assert columns(inputs, {"mixed": ["k[1]", "a", "model noise"]}, stochastic=True) == {
        "mixed": [-1, 0, 2],
        **{"k[0]": [1], "k[2]": [3], "noise": [5]},
    }


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"g": ["a", "B"]}, "Did you mean 'b'"),
        ({"g": ["a"], "h": ["a", "b"]}, "'a' is in the groups 'g' and 'h'"),
        ({"c": ["a", "b"]}, "name of an input outside it"),
        ({"all": ["a", "b", "c"]}, "there is only 'all'"),
        ({"g": ["a", "noise"]}, "Unknown input in the group 'g'"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises(hpcmf.InputError, match=message):
        columns(THREE, groups)


def tied(kind, folder):
    """Inputs of which the first two depend on each other."""
    (folder / "d.csv").write_text("a,b\n1,2\n2,5\n3,3\n")
    data = {"distribution": "data", "file": str(folder / "d.csv")}
    return {
        "rank_correlation": (
            THREE,
            {"rank_correlation": {"inputs": ["b", "a"], "matrix": [[1, 0.3], [0.3, 1]]}},
        ),
        "data file": ({"a": data, "b": data, "c": U}, {}),
        "transform": (
            THREE,
            {"transform": lambda x: np.column_stack([x[:, 0], x[:, 0] + x[:, 1], x[:, 2] ** 2])},
        ),
    }[kind]


@pytest.mark.parametrize("kind", ["rank_correlation", "data file", "transform"])
def test_dependent_inputs_are_refused_unless_they_share_a_group(kind, tmp_path):
    inputs, options = tied(kind, tmp_path)
    for groups in ({}, {"g": ["a", "c"]}):
        with pytest.raises(hpcmf.InputError, match=rf'independent.*{kind}.*together = \["a", "b"'):
            columns(inputs, groups, **options)
    assert columns(inputs, {"g": ["a", "b"]}, **options) == {"g": [0, 1], "c": [2]}


def test_a_correlated_vector_splits_only_between_its_blocks():
    inputs = {"k": stats.multivariate_normal([0, 0, 0], [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])}
    assert columns(inputs, {"g": ["k[0]", "k[1]"]}) == {"g": [0, 1], "k[2]": [2]}
    with pytest.raises(hpcmf.InputError, match="correlated by their covariance"):
        columns(inputs, {"g": ["k[0]", "k[2]"]})


def test_a_sampler_is_one_factor_beside_the_noise():
    options = {"sampler": lambda generator, n: generator.random((n, 2))}
    with pytest.raises(hpcmf.InputError, match="`sampler`.*give each its distribution"):
        columns(["a", "b"], **options)
    inputs = Inputs(["a", "b"], **options)
    factors = factors_of(inputs, {"both": ["a", "b"]}, True)
    a, b, picked, frozen = (
        factors.points(inputs, Addresses(0, STREAM, 400, 800)).reshape(200, 4, 2).swapaxes(0, 1)
    )
    assert (picked == a).all() and (frozen == b).all() and len(np.unique([a, b])) == 800


def drawn(start, count):
    """For each run its inputs, two numbers of a noise channel, and one of its generator."""
    inputs = Inputs(THREE)
    inputs.factors = factors = factors_of(inputs, {"g": ["a", "c"]}, True)
    noise = factors.noise(Addresses(5, STREAM, 0, start + count)).part(start, start + count)
    points = inputs.draw(Addresses(5, STREAM, start, count))
    return np.column_stack([points, noise.normal(2, channel=3), [each.random() for each in noise]])


def test_each_run_picks_one_factor_from_a_and_freezes_the_rest_at_b():
    a, b, *picks = drawn(0, 50).reshape(10, 5, 6).swapaxes(0, 1)
    assert len(np.unique([a, b])) == 120
    for pick, own in zip(picks, ([0, 2], [1], [3, 4, 5]), strict=True):
        assert (pick == np.where(np.isin(range(6), own), a, b)).all()


@settings(max_examples=30)
@given(st.integers(0, 30), st.integers(1, 20))
def test_a_run_does_not_depend_on_its_batch(start, count):
    assert (drawn(start, count) == drawn(0, 50)[start : start + count]).all()
