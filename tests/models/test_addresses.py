import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hpcmf
from hpcmf.models.addresses import Addresses, Purpose, group_of, purpose_of, stream_of
from hpcmf.models.inputs import Inputs

MARGINALS = {"a": stats.norm(1, 2), "b": stats.uniform(-1, 3), "c": stats.gamma(2.5), "d": stats.poisson(3)}
KINDS = [
    Inputs(MARGINALS),
    Inputs(MARGINALS, transform=lambda x: np.cumsum(x, axis=1)),
    Inputs(MARGINALS, rank_correlation=0.3 + 0.7 * np.eye(4)),
    Inputs({"k": stats.multivariate_normal(np.arange(9), 0.3 + np.eye(9)), "v": stats.gamma([1, 2])}),
    Inputs(["a", "b"], sampler=lambda generator, n: generator.normal(size=(n, 2))),
]


@given(st.sampled_from(KINDS), st.integers(0, 10**11), st.integers(1, 600), st.data())
def test_a_sample_does_not_depend_on_its_batch(inputs, start, count, data):
    row = data.draw(st.integers(0, count - 1))
    batch, alone = Addresses(5, 12, start, count), Addresses(5, 12, start + row, 1)
    assert np.array_equal(inputs.draw(batch)[row], inputs.draw(alone)[0])
    assert np.array_equal(batch.normal(3, channel=1)[row], alone.normal(3, channel=1)[0])


def test_draws_follow_their_distributions_and_streams_are_independent():
    first, second = (Inputs(MARGINALS).draw(Addresses(0, stream, 0, 20_000)) for stream in (4, 5))
    for column, name in enumerate("abc"):
        assert stats.kstest(first[:, column], MARGINALS[name].cdf).pvalue > 0.001
    assert np.abs(np.corrcoef(first.T, second.T) - np.eye(8)).max() < 4 / np.sqrt(20_000)


@given(st.sets(st.integers(0, 47), min_size=1), st.sampled_from(Purpose))
def test_a_stream_names_its_group_and_purpose(models, purpose):
    stream = stream_of(tuple(models), purpose)
    assert (group_of(stream), purpose_of(stream)) == (tuple(sorted(models)), purpose)


def test_a_model_that_writes_into_its_argument_disturbs_no_other():
    def vandal(x):
        value, x[:] = x[:, 0].copy(), 0
        return value

    models = [hpcmf.Model(name, vandal, cost, vectorized=True) for name, cost in (("a", 10), ("b", 1))]
    result = hpcmf.run(hpcmf.Problem({"x": stats.uniform()}, ["y"], models), budget=2000, pilot=10)
    assert result.evaluations["b"] > 1000


ONE = hpcmf.Model("one", sum)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: hpcmf.Problem({"x": None}, ["y"], [ONE]), "frozen univariate SciPy distribution"),
        (lambda: hpcmf.Problem({"x": stats.norm(0, -1)}, ["y"], [ONE]), "invalid parameters"),
        (lambda: hpcmf.Problem(MARGINALS, "y", [ONE]), "as a list"),
        (lambda: hpcmf.Problem(MARGINALS, ["y"], [ONE, ONE]), "Two models are named 'one'"),
        (
            lambda: hpcmf.Problem(MARGINALS, ["y"], [hpcmf.Model(f"m{i}", sum) for i in range(49)]),
            "limit is 48",
        ),
        (
            lambda: hpcmf.Problem(MARGINALS, ["y", "z"], [hpcmf.Model("m", sum, outputs=["y"])]),
            "every output",
        ),
        (lambda: hpcmf.Problem(["x"], ["y"], [ONE], sampler=lambda _, n: np.random.rand(n)), "drawn twice"),
        (lambda: hpcmf.Model("m", sum, cost=0), "positive number"),
        (lambda: hpcmf.Field("u", 2, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: hpcmf.Field("u", 2, [1, -1]), "positive weights"),
        (lambda: hpcmf.Problem(MARGINALS, ["y"], [ONE]).evaluate("on", [0] * 4), "Did you mean 'one'"),
    ],
)
def test_mistakes_in_a_problem_are_named(build, message):
    with pytest.raises(hpcmf.InputError, match=message):
        build()
