"""Reading tables of finished runs, and doubting their inputs."""

import numpy as np
import pytest
from existing.finished import PROBLEM, points, run, table, written
from scipy import stats
from scipy.stats import qmc

import hpcmf
from hpcmf.campaign.existing_samples import ExistingSamples
from hpcmf.config.settings import Settings
from hpcmf.models.addresses import Addresses
from hpcmf.statistics.conformity import departures

MIXED = hpcmf.Problem(
    {
        "r": stats.uniform(),
        "R": stats.uniform(),
        "g": 9.81,
        "steel": {"distribution": "choice", "values": ["=mild", "Hard"]},
    },
    ["y", hpcmf.Field("p", 2)],
    [hpcmf.Model("fine", cost=1, offline=True), hpcmf.Model("coarse", cost=0.1, offline=True, outputs=["y"])],
)


def read(tmp_path, text, problem=MIXED, **keys):
    (tmp_path / "runs.txt").write_text(text)
    return ExistingSamples(
        problem, Settings(budget=1, existing=[{"file": tmp_path / "runs.txt", "random": True} | keys])
    )


@pytest.mark.parametrize(
    "text",
    [
        "r,R,steel,y,p[0],p[1]\n0.25,0.5,Hard,1,2,3\n0.75,0.5,=mild,4,5,6\n",
        "Runs of May\n\nY;P_2;P_1;Steel;R;r;g;remark\n1;3;2;hard;0,5;0,25;9,81;\n"
        "4;6;5;'=mild;0,5;0,75;9,81;slow\n",
        "%eval_id interface r R steel y p_1 p_2\n1 FE 0.25 0.5 Hard 1 2 3\n2 FE 0.75 0.5 =mild 4 5 6\n",
        "run,r,R,steel,y,p[0],p[1]\n1,0.25,0.5,Hard,1,2,3\n2,0.75,0.5,=mild,4,5,6\nMean,0.5,0.5,,2.5,3.5,4.5\n",
    ],
)
def test_forms(tmp_path, text):
    found = read(tmp_path, text)
    assert found.points.tolist() == [[0.25, 0.5, 9.81, 1], [0.75, 0.5, 9.81, 0]]
    assert found.values[0].tolist() == [[1, 2, 3], [4, 5, 6]]


def test_a_column_may_name_each_rows_model(tmp_path):
    text = "model,r,R,steel,y,p[0],p[1]\nfine,0.2,0.5,Hard,1,2,3\n"
    text += "Coarse,0.2,0.5,Hard,7,,\ncoarse,0.3,0.5,Hard,8,,\n"
    assert read(tmp_path, text).given_in.tolist() == [[0, 0], [1, 0]]
    assert read(tmp_path, text, model="fine").given_in.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("r,steel,y,p[0],p[1]\n0.2,Hard,1,2,3\n", "no column for the input 'R'"),
        ("r,R,steel,y,p[0]\n0.2,0.5,Hard,1,2\n", r"no column for the output 'p\[1\]'"),
        ("r,R,steel,y,p[0],p[1]\n0.2,0.5,Hart,1,2,3\n", "line 2: .* Did you mean 'Hard'"),
        ("r,R,steel,y,p[0],p[1]\n0.2,,Hard,1,2,3\n", "line 2, column 'R'"),
        ("r,R,steel,y,p[0],p[1]\n0.2,0.5,Hard,1,,3\n", "only some of the outputs"),
        ("interface,r,R,steel,y\nLF,0.2,0.5,Hard,1\nHF,0.3,0.5,Hard,1\n", "Unknown interface 'LF'"),
        ("r,R,steel,y,p[0],p[1]\n0.2,0.5,Hard,,,\n", "holds no result"),
        ("0.2 0.5 1\n0.3 0.5 2\n", "Add a header"),
    ],
)
def test_faults(tmp_path, text, message):
    with pytest.raises(hpcmf.InputError, match=message):
        read(tmp_path, text)


def test_discrete_inputs_repeat_by_right_but_not_from_our_own_seed(tmp_path):
    dice = hpcmf.Problem({"n": stats.randint(1, 7)}, ["y"], [hpcmf.Model("m", lambda x: x[0], 1)])
    throws = np.random.default_rng(0).integers(1, 7, 60)
    given = {"file": written(tmp_path / "r.csv", np.c_[throws, throws].tolist(), ["n", "y"]), "random": True}
    result = run(given, problem=dice, max_samples={"m": 0})
    assert (result.mean["y"], result.warnings) == (pytest.approx(throws.mean()), [])
    written(given["file"], np.tile(dice.inputs.draw(Addresses(0, 4, 0, 60)), 2).tolist(), ["n", "y"])
    with pytest.raises(hpcmf.InputError, match="draw them again"):
        run(given, problem=dice)


X = points(40)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (X * [0.6, 1], "'a' runs from"),
        (X + [0, 1.2], "'b' runs from"),
        (X * [1, 0.3], "'b' "),
        (X * [1, 4], "'b' is spread too widely"),
        (np.sort(X, axis=0), "'a' and 'b' have a rank correlation"),
        (np.vstack([X, [1.2, 0]]), "'a' cannot be 1.2, as it is in line 42"),
        (np.c_[np.tile([0.1, 0.3, 0.5, 0.7, 0.9], 8), X[:, 1]], "'a' takes only 5 values"),
    ],
)
def test_inputs_that_plainly_follow_other_distributions(tmp_path, x, message):
    for random in (True, False):
        given = [table(tmp_path / "runs.csv", x, random=random)]
        notes = ExistingSamples(PROBLEM, Settings(budget=1, existing=given)).notes
        assert [message in note for note in notes] == [True] * random


def test_fair_draws_and_latin_hypercubes_are_hardly_ever_doubted():
    laws = {"a": stats.lognorm(1), "b": stats.norm(), "n": stats.poisson(2), "c": stats.bernoulli(0.1)}
    correlated = {"inputs": ["a", "b"], "matrix": [[1, 0.8], [0.8, 1]]}
    inputs = hpcmf.Problem(laws, ["y"], PROBLEM.models[:1], rank_correlation=correlated).inputs
    reference, rng, doubts = inputs.draw(Addresses(0, 0, 0, 4096)), np.random.default_rng(0), 0
    for count in [6, 15, 40, 200] * 25:
        for unit in (rng.random((count, 4)), qmc.LatinHypercube(4, seed=rng).random(count)):
            doubts += bool(departures(inputs.from_unit(unit), reference, inputs.names))
    assert doubts <= 1
