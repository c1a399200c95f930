"""The kinds of input, against their closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpcmf
from hpcmf.config.file import read_campaign
from hpcmf.models.addresses import Addresses
from hpcmf.models.inputs import Inputs

MANY = Addresses(1, 4, 0, 40_000)
MATERIAL = {"distribution": "choice", "values": ["steel", "alu"], "weights": [3, 1]}
NORMALS = dict.fromkeys("abc", stats.norm())


def estimate(inputs, function, vectorized=False, **options):
    model = hpcmf.Model("f", function, 1, vectorized=vectorized)
    result = hpcmf.run(hpcmf.Problem(inputs, ["y"], [model], **options), budget=4000)
    return pytest.approx(result.mean["y"], abs=4 * result.stderr["y"])


def declared(folder, text, above=""):
    model = f'[[models]]\nname = "m"\ncommand = "echo {{{text.split()[0]}}}"'
    (folder / "c.toml").write_text(f'outputs = ["y"]\n{above}\n[inputs]\n{text}\n{model}')
    return read_campaign(folder / "c.toml").problem().inputs


def test_constants_and_vectors_fill_their_columns():
    assert estimate({"a": stats.uniform(), "g": 9.81}, lambda x: x[0] + x[1]) == 10.31
    assert estimate({"k": stats.norm([0, 1], [1, 1])}, lambda x: x.sum()) == 1
    inputs = Inputs({"g": np.array([0, -9.81]), "k": [stats.uniform(5, 1), 2], "n": 3})
    assert inputs.names == ("g[0]", "g[1]", "k[0]", "k[1]", "n")
    assert inputs.from_unit(np.full((1, 5), 0.25)).tolist() == [[0, -9.81, 5.25, 2, 3]]


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_python_model_is_given_the_word(vectorized):
    def strength(x):
        return (x[..., 0] == "steel") * x[..., 1]

    assert estimate({"material": MATERIAL, "a": stats.uniform(0, 2)}, strength, vectorized) == 0.75


def test_one_evaluation_takes_words_and_names():
    model = hpcmf.Model("f", lambda x: len(x[0]) + 10 * x[1] + 100 * x[2])
    problem = hpcmf.Problem({"material": MATERIAL, "k": stats.norm([0, 0])}, ["y"], [model])
    assert (
        problem.evaluate("f", ["alu", 1, 2]) == problem.evaluate("f", {"k": [1, 2], "material": "alu"}) == 213
    )
    with pytest.raises(hpcmf.InputError, match="Did you mean 'steel'"):
        problem.evaluate("f", ["stel", 1, 2])
    plain = hpcmf.Problem(NORMALS, ["y"], [hpcmf.Model("f", lambda x: x[0])])
    assert plain.evaluate("f", pd.Series({"c": 3, "b": 2, "a": 1})) == 1


def test_a_program_is_given_whole_numbers_as_integers():
    inputs = Inputs(
        {
            "die": stats.randint(1, 7),
            "half": stats.poisson(3, loc=0.5),
            "listed": stats.rv_discrete(values=([1, 2, 2.5], [0.1, 0.8, 0.1])),
            "cells": {"distribution": "choice", "values": [8, 16]},
            "steps": 100,
            "length": 100.0,
            "load": stats.uniform(0, 2),
            "k": stats.binom([2, 4], 0.5),
            "material": MATERIAL,
        }
    )
    given = inputs.values(inputs.from_unit(np.full((1, 10), 0.5))[0])
    assert " ".join(map(repr, given.values())) == "3 3.5 2.0 16 100 100.0 1.0 [1, 2] 'steel'"
    sampled = Inputs(["n", "x"], sampler=lambda rng, n: np.c_[rng.integers(9, size=n), rng.random(n)])
    assert repr(sampled.values([4.0, 0.0])) == "{'n': 4, 'x': 0.0}"


def test_a_campaign_file_declares_every_kind(tmp_path):
    inputs = declared(
        tmp_path,
        """
        g = 9.81
        solver = { distribution = "constant", value = "cg" }
        axis = { distribution = "constant", value = [0, 1] }
        k = { distribution = "lognormal", mean = [1, 5], sd = 0.5 }
        z = { distribution = "uniform", low = 0, high = 6, size = 2 }
        w = { distribution = "multivariate_normal", mean = [1, 2], cov = [[4, -1], [-1, 1]] }
        n = { distribution = "Choice", values = [4, 1, 9], weights = [0.5, 0.5, 0] }
        """,
    )
    draws = inputs.draw(MANY)
    assert inputs.values(draws[0])["solver"] == "cg"
    assert draws.mean(axis=0) == pytest.approx([9.81, 0, 0, 1, 1, 5, 3, 3, 1, 2, 2.5], abs=0.04)
    covariance = np.diag([0, 0, 0, 0, 0.25, 0.25, 3, 3, 4, 1, 2.25])
    covariance[8, 9] = covariance[9, 8] = -1
    assert np.cov(draws.T) == pytest.approx(covariance, abs=0.1)
    again = Inputs.from_description(json.loads(json.dumps(inputs.description())))
    assert np.array_equal(again.draw(MANY), draws) and again.fingerprint == inputs.fingerprint


@pytest.mark.parametrize(
    "text",
    [
        "site,Wind,Hs,storms\nnorth,12.5,3.25,4\nsouth,7.5,1.5,0\neast,7.5,2.75,1\n",
        "\ufeffMeasured in 2020\r\nsite;wind;Hs;storms\r\n"
        "north;12,5;3,25;4\r\n\r\nsouth;7,5;1,5;0\r\neast;7,5;2,75;1",
    ],
)
def test_the_columns_of_a_data_file_keep_to_one_row(tmp_path, text):
    (tmp_path / "sea.csv").write_text(text, newline="")
    inputs = declared(
        tmp_path,
        """
        wind = { distribution = "data", file = "sea.csv" }
        other = { distribution = "uniform", low = 0, high = 1 }
        site = { distribution = "data", file = "./sea.csv" }
        sea = { distribution = "data", file = "sea.csv", column = ["Hs", "storms"] }
        """,
    )
    draws = inputs.draw(MANY)
    rows, counts = np.unique([repr(row[:1] + row[2:]) for row in inputs.cells(draws)], return_counts=True)
    assert list(rows) == ["[12.5, 'north', 3.25, 4]", "[7.5, 'east', 2.75, 1]", "[7.5, 'south', 1.5, 0]"]
    assert stats.chisquare(counts).pvalue > 0.001 and abs(np.corrcoef(draws[:, :2].T)[0, 1]) < 0.02


@pytest.mark.parametrize("cell, message", [("NA", "line 3, column 'a'"), ("1.2x", "line 3"), ("", "empty")])
def test_a_bad_cell_does_not_turn_a_column_into_words(tmp_path, cell, message):
    (tmp_path / "d.csv").write_text(f"b,a\n1,1.5\n2,{cell}\n3,2.5\n")
    with pytest.raises(hpcmf.InputError, match=message):
        declared(tmp_path, 'a = { distribution = "data", file = "d.csv" }')


def test_rank_correlation_is_spearmans_and_keeps_the_marginals():
    marginals = {"a": stats.lognorm(2), "free": stats.norm(), "b": stats.uniform(), "c": stats.gamma(0.5)}
    matrix = np.array([[1, 0.6, -0.5], [0.6, 1, 0], [-0.5, 0, 1]])
    inputs = Inputs(marginals, rank_correlation={"inputs": ["c", "a", "b"], "matrix": matrix})
    draws = inputs.draw(Addresses(1, 4, 0, 200_000))
    # Taking the matrix as the copula's own would be 0.018 off.
    assert stats.spearmanr(draws[:, [3, 0, 2]]).statistic == pytest.approx(matrix, abs=0.007)
    for column, marginal in enumerate(marginals.values()):
        assert stats.kstest(draws[:, column], marginal.cdf).pvalue > 0.001
    assert np.array_equal(draws[:9, 1], Inputs(marginals).draw(Addresses(1, 4, 0, 9))[:, 1])
    frame = pd.DataFrame(matrix, list("cab"), list("cab")).loc[list("abc")]
    assert Inputs(marginals, rank_correlation=frame).fingerprint == inputs.fingerprint


def test_rank_correlation_in_a_campaign_file_may_be_perfect(tmp_path):
    text = "\n".join(f'{name} = {{ distribution = "uniform", low = 0, high = 1 }}' for name in "abc")
    draws = declared(tmp_path, text, "rank_correlation = [[1, -1, 0.5], [-1, 1, -0.5], [0.5, -0.5, 1]]").draw(
        MANY
    )
    assert draws[:, 0] + draws[:, 1] == pytest.approx(1)
    assert np.corrcoef(draws.T)[0, 2] == pytest.approx(0.5, abs=0.015)


def test_even_points_of_the_cube_give_even_inputs():
    inputs = Inputs({"m": MATERIAL, "g": 2, **NORMALS}, rank_correlation=pair(0.5))
    points = inputs.from_unit(stats.qmc.Sobol(5, seed=0).random_base2(14))
    assert points[:, 0].mean() == 0.25
    assert (points[:, 2] * points[:, 3]).mean() == pytest.approx(2 * np.sin(np.pi / 12), abs=1e-3)


def pair(value, names="ab"):
    return {"inputs": list(names), "matrix": [[1, value], [value, 1]]}


def test_a_changed_input_is_not_resumed(tmp_path):
    def run(last=999, words=("a", "b"), rank=0.5, g=1e-30):
        (tmp_path / "d.csv").write_text("\n".join(map(str, ["d", *range(999), last])))
        inputs = {
            "d": {"distribution": "data", "file": tmp_path / "d.csv"},
            "w": {"distribution": "choice", "values": words},
            "g": g,
            **dict.fromkeys("ab", stats.bernoulli(0.5)),
        }
        model = hpcmf.Model("f", lambda x: x[0], 1)
        problem = hpcmf.Problem(inputs, ["y"], [model], rank_correlation=pair(rank))
        return hpcmf.run(problem, tmp_path / "run", budget=20).mean

    assert run() == run()
    for name, change in {
        "d": {"last": 1e3 + 1},
        "w": {"words": ("b", "a")},
        "g": {"g": 2e-30},
        "b": {"rank": 0.501},
    }.items():
        with pytest.raises(hpcmf.InputError, match=f"input '{name}' has changed"):
            run(**change)


@pytest.mark.parametrize("kind", ["polynomial", "linear"])
def test_a_surrogate_spends_no_runs_on_constants(kind):
    models = [hpcmf.Model("f", lambda x: x[0] * x[1] + x[2], 100), hpcmf.surrogate("s", "f", kind, cost=1)]
    inputs = {"g": 3, "a": stats.uniform(), "b": stats.uniform()}
    result = hpcmf.run(hpcmf.Problem(inputs, ["y"], models, rank_correlation=pair(0.5)), budget=2e4)
    assert result.mean["y"] == pytest.approx(2, abs=0.04) and result.evaluations["s"] > 5000


@pytest.mark.parametrize(
    "inputs, correlation, message",
    [
        ({"a": (0, 1)}, None, "a range, a choice or a fixed vector"),
        ({"a": "normal"}, None, "not a distribution"),
        ({"a": True}, None, "a finite number"),
        ({"a": np.nan}, None, "a finite number"),
        ({"a": 2**53 + 1}, None, "more digits"),
        ({"a": stats.dirichlet([1, 2])}, None, "`sampler`"),
        ({"a": {"distribution": "norm", "size": 10**9}}, None, "from 1 to 10,000"),
        ({"a": {"distribution": "norm", "loc": [0, 1], "size": 3}}, None, "one for each entry"),
        ({"a": {"distribution": "choise"}}, None, "Did you mean 'choice'"),
        ({"a": {"distribution": "choice", "value": [1]}}, None, "Did you mean 'values'"),
        ({"a": MATERIAL | {"weights": [1]}}, None, "Give 2 `weights`"),
        ({"a": stats.norm([0, 1]), "a[0]": 1}, None, "Two inputs are named"),
        (NORMALS, np.eye(2), "3 rows of 3"),
        (NORMALS, pair(1.2), "between -1 and 1"),
        (NORMALS, pair(0.5, "ax"), "Unknown input"),
        (NORMALS, pair(0.5, "aa"), "twice"),
        (NORMALS, np.tril(np.ones((3, 3))), "row 1, column 2.*symmetric"),
        (NORMALS, 4 * np.eye(3), "ones on its diagonal"),
        (NORMALS, 1.9 * np.eye(3) - 0.9, "contradict"),
        ({"a": MATERIAL, "b": stats.norm()}, pair(0.5), "'a' cannot have a rank correlation"),
    ],
)
def test_mistakes_name_the_fix(inputs, correlation, message):
    with pytest.raises(hpcmf.InputError, match=message):
        Inputs(inputs, rank_correlation=correlation)


def test_a_setting_below_the_inputs_is_not_taken_for_a_constant(tmp_path):
    with pytest.raises(hpcmf.InputError, match=r"'seed' is inside \[inputs\]"):
        declared(tmp_path, "g = 9.81\nseed = 3")


def test_a_vector_is_correlated_whole_or_by_entry():
    inputs, matrix = {"k": stats.uniform([0, 5]), "a": stats.uniform()}, [[1, 0.5], [0.5, 1]]
    for names, columns in ((["k"], [0, 1]), (["k[1]", "a"], [1, 2])):
        draws = Inputs(inputs, rank_correlation={"inputs": names, "matrix": matrix}).draw(MANY)
        assert np.corrcoef(draws[:, columns].T)[0, 1] == pytest.approx(0.5, abs=0.015)
