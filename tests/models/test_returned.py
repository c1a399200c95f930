"""What Python models and samplers return is read as it was meant, or refused."""

from collections import namedtuple
from dataclasses import make_dataclass
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpcmf
from hpcmf.models.addresses import Addresses
from hpcmf.models.inputs import Inputs

FORCES, WITH_FIELD = ["lift", "drag"], ["lift", hpcmf.Field("u", 2)]


def named(**values):
    return namedtuple("Named", values)(**values)


def records(**values):
    return np.rec.fromarrays(list(values.values()), names=list(values))[()]


def frame(**values):
    return pd.DataFrame({key: np.atleast_1d(value) for key, value in values.items()})


def dataclass(**values):
    return make_dataclass("Made", values)(**values)


def series(**values):
    return pd.Series(values)


def evaluated(function, outputs=FORCES, count=3, **options):
    problem = hpcmf.Problem({"a": stats.uniform()}, outputs, [hpcmf.Model("f", function, **options)])
    return problem.evaluate_batch(
        0, np.arange(count, dtype=float)[:, None], Addresses(0, 4, 0, count)
    ).tolist()


@pytest.mark.parametrize("kind", [dict, named, records, frame, series, dataclass, SimpleNamespace])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_labelled_values_are_matched_by_name(kind, count):
    def forces(x):
        a = x[..., 0][()]
        return kind(steps=a * 0, Drag=10 + a, lift=a)

    right = [[k, 10 + k] for k in range(count)]
    assert evaluated(forces, count=count) == right
    assert evaluated(lambda x: [forces(row) for row in x], count=count, vectorized=True) == right
    assert kind is series or evaluated(forces, count=count, vectorized=True) == right


@pytest.mark.parametrize("count", [1, 2, 3])
def test_pieces_that_carry_the_names_are_matched_by_name(count):
    def columns(x):
        table = frame(lift=x[:, 0], drag=10 + x[:, 0])
        return table["drag"], table["lift"]

    def derived(x):  # both columns are still called "lift"
        lift = frame(lift=x[:, 0])["lift"]
        return lift, 10 + lift

    right = [[k, 10 + k] for k in range(count)]
    assert evaluated(columns, count=count, vectorized=True) == right
    assert evaluated(derived, count=count, vectorized=True) == right
    assert evaluated(lambda x: (series(drag=10 + x[0]), series(lift=x[0])), count=count) == right


def test_only_a_sampler_may_give_one_number_for_all_rows():
    inputs = Inputs(["a", "g"], sampler=lambda rng, n: {"g": 9.81, "a": rng.random(n)})
    assert inputs.draw(Addresses(0, 4, 0, 3))[:, 1].tolist() == [9.81] * 3
    with pytest.raises(hpcmf.ModelError, match=r"shape \(\) for 'drag'"):
        evaluated(lambda x: {"lift": x[:, 0], "drag": x.mean()}, vectorized=True)


def test_a_model_may_label_outputs_that_it_does_not_give():
    models = [hpcmf.Model("f", sum), hpcmf.Model("g", lambda x: named(lift=1, drag=2), outputs=["drag"])]
    problem = hpcmf.Problem(
        {}, FORCES, [*models, hpcmf.Model("h", lambda x: named(lift=1), outputs=["drag"])]
    )
    assert problem.evaluate("g") == 2
    with pytest.raises(hpcmf.ModelError, match="none labelled 'drag'"):
        problem.evaluate("h")


def test_other_labels_are_taken_in_order_with_a_warning(caplog):
    assert evaluated(lambda x: pd.Series([1, 2])) == [[1, 2]] * 3 and not caplog.records
    assert evaluated(lambda x: named(cl=1, cd=2)) == [[1, 2]] * 3
    assert len(caplog.records) == 1 and "taken in this order" in caplog.text


@pytest.mark.parametrize(
    "returned, message",
    [
        ({"lift": 1, "darg": 2}, "If 'darg' is meant"),
        ({"cl": 1, "cd": 2}, "none labelled 'lift'"),
        (named(drag=1, cl=2), "none labelled 'lift'"),
        (named(drag_force=1, liftForce=2), "none labelled 'lift'"),
        (pd.Series([1, 2, 3], ["lift", "drag", "drag"]), "2 values labelled 'drag'"),
        ({"lift": [1, 2], "drag": 3}, r"shape \(2,\) for 'lift'"),
        ({"lift": 1, "drag": "high"}, "real numbers"),
        ((1, 2j), "real numbers"),
        ((Decimal(1), np.complex128(2j)), "real numbers"),
        (pd.Series({("wing", "drag"): 1, ("wing", "lift"): 2}), "none labelled 'lift'"),
    ],
)
def test_doubtful_values_are_refused(returned, message):
    with pytest.raises(hpcmf.ModelError, match=message):
        evaluated(lambda x: returned)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
@pytest.mark.parametrize(
    "function, vectorized",
    [
        (lambda x: (x[0], x + [1, 2]), False),
        (lambda x: [x, [x[0] + 1, x[0] + 2]], False),
        (lambda x: {"u": x + [1, 2], "lift": x[0]}, False),
        (lambda x: pd.Series({"u[1]": x[0] + 2, "lift": x[0], "u[0]": x[0] + 1}), False),
        (lambda x: (x[:, 0], x + [1, 2]), True),
        (lambda x: {"u": x + [1, 2], "lift": x[:, 0]}, True),
        (lambda x: [(row[0], row + [1, 2]) for row in x], True),
    ],
)
def test_a_scalar_may_stand_beside_an_array(function, vectorized, count):
    assert evaluated(function, WITH_FIELD, count, vectorized=vectorized) == [
        [k, k + 1, k + 2] for k in range(count)
    ]


def test_pieces_in_the_wrong_order_are_refused():
    with pytest.raises(hpcmf.ModelError, match=r"shape \(2,\) for 'lift'"):
        evaluated(lambda x: (np.ones(2), 3.0), WITH_FIELD)


def test_a_square_batch_is_not_transposed():
    right = [[0, 10], [1, 11]]
    assert evaluated(lambda x: (x[:, 0], 10 + x[:, 0]), count=2, vectorized=True) == right
    assert evaluated(lambda x: [(a, 10 + a) for a in x[:, 0]], count=2, vectorized=True) == right
    with pytest.raises(hpcmf.ModelError, match="returned shape"):
        evaluated(lambda x: np.array([x[:, 0], 10 + x[:, 0]]), count=2, vectorized=True)


def test_a_split_batch_keeps_each_samples_noise():
    def noisy(x, noise):
        return noise.normal(2)

    options = {"vectorized": True, "stochastic": True}
    assert evaluated(noisy, count=2, **options) == evaluated(noisy, count=3, **options)[:2]


def masked(a):
    return np.ma.masked_equal(np.where(a < 0.9, a, -9999), -9999)


@pytest.mark.parametrize(
    "function, vectorized",
    [
        (masked, False),
        (lambda x: masked(x)[0], False),
        (lambda x: [masked(x)[0]], False),
        (lambda x: [masked(x)], False),
        (lambda x: {"y": masked(x).mean()}, False),
        (lambda x: masked(x).view([("y", float)])[0], False),
        (lambda x: pd.Series([x[0] if x[0] < 0.9 else pd.NA], dtype="Float64"), False),
        (masked, True),
        (lambda x: [masked(row) for row in x], True),
        (lambda x: masked(x[:, 0]).view([("y", float)]), True),
    ],
)
def test_a_masked_value_is_a_failed_sample(function, vectorized):
    def run(function, vectorized):
        model = hpcmf.Model("f", function, 1, vectorized=vectorized)
        return hpcmf.run(hpcmf.Problem({"a": stats.uniform()}, ["y"], [model]), budget=100, on_failure="drop")

    result, plain = run(function, vectorized), run(lambda x: x[0] if x[0] < 0.9 else np.nan, False)
    assert result.failed == plain.failed > 0 and result.mean == plain.mean


@pytest.mark.parametrize("kind", [dict, named, records, frame])
def test_samplers_and_transforms_are_matched_by_name(kind):
    def sampler(generator, n):
        return kind(b=100 + generator.random(n), a=generator.random(n))

    marginals = dict.fromkeys("ab", stats.uniform())
    for inputs in (
        Inputs(["a", "b"], sampler=sampler),
        Inputs(marginals, transform=lambda z: kind(b=100 + z[:, 1], a=z[:, 0])),
    ):
        assert np.floor(inputs.draw(Addresses(0, 4, 255, 2))).tolist() == [[0, 100]] * 2
