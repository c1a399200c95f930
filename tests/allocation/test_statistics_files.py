import json
import unicodedata

import numpy as np
import pytest

from hpcmf import InputError
from hpcmf.config.statistics import load_ensemble

MODELS, COSTS = ("fine", "médium", "coarse"), [100, 10, 1]
_rng = np.random.default_rng(0)
VALUES = (5 + _rng.normal(size=(12, 1, 2)) + 0.2 * _rng.normal(size=(12, 3, 2))).round(5)
COVARIANCE = np.array([np.cov(VALUES[:, :, s].T) for s in range(2)])
WIDE = [
    ["sample", *(f"{model}:{output}" for model in MODELS for output in ("lift", "drag"))],
    ["cost", *np.repeat(COSTS, 2)],
    *([n, *row.ravel()] for n, row in enumerate(VALUES)),
]
LONG = [
    ["sample", "model", "cost", "lift", "drag"],
    *([n, MODELS[i], COSTS[i], *VALUES[n, i]] for n in range(12) for i in range(3)),
]


def csv(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def read(text, name="statistics.csv", encoding="utf-8", **costs):
        (tmp_path / name).write_text(text, encoding)
        return load_ensemble(tmp_path / name, costs)

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        pytest.param(csv(WIDE), "utf-8", id="wide"),
        pytest.param(csv(LONG), "utf-8-sig", id="long"),
        pytest.param(csv(WIDE, ";").replace(".", ","), "cp1252", id="decimal commas"),
        pytest.param("Pilot of 3 May\n\n" + csv(LONG, "\t"), "utf-16", id="title"),
        pytest.param(csv([*row[1:], row[0]] for row in WIDE), "utf-8", id="labels last"),
        pytest.param(csv([*WIDE, ["Total", *VALUES.sum(axis=0).ravel()]]), "utf-8", id="totals"),
        pytest.param(csv([*LONG, ["Mean", "", "", 5, 5]]), "utf-8", id="means"),
        pytest.param(
            csv([*row, "checked" if n else "note"] for n, row in enumerate(LONG)), "utf-8", id="remarks"
        ),
        pytest.param(
            csv(LONG[:9]) + unicodedata.normalize("NFD", csv(LONG[9:])), "utf-8", id="mixed accents"
        ),
    ],
)
def test_pilot_outputs_give_their_sample_covariance(read, text, encoding):
    ensemble = read(text, encoding=encoding)
    assert (ensemble.models, ensemble.outputs, list(ensemble.costs)) == (MODELS, ("lift", "drag"), COSTS)
    assert ensemble.covariance == pytest.approx(COVARIANCE)
    assert ensemble.means == pytest.approx(VALUES[:, 0].mean(axis=0))


def test_a_gap_in_a_pilot_costs_only_the_missing_value(read):
    rows = [[*row[:4], "" if row[1] == "coarse" else row[4]] for row in LONG]
    rows[2][3] = "NaN"
    ensemble = read(csv(rows))
    assert ensemble.covariance[0, ::2, ::2] == pytest.approx(COVARIANCE[0, ::2, ::2])
    assert ensemble.covariance[0] == pytest.approx(COVARIANCE[0], rel=0.1)
    assert ensemble.covariance[1, :2, :2] == pytest.approx(COVARIANCE[1, :2, :2])
    assert np.isnan(ensemble.covariance[1, 2]).all()


def test_a_cheap_model_in_the_first_column_is_pointed_out(read, caplog):
    assert read(csv(row[::-1] for row in WIDE)).models[0] == "coarse"
    assert "taken as the high-fidelity model" in caplog.text


def test_json_with_names_nulls_and_replaced_costs(read):
    statistics = {
        "models": ["a", "b"],
        "costs": {"b": 1, "a": 9},
        "covariance": [[4, None], [None, 1]],
        "means": 2,
    }
    ensemble = read(json.dumps(statistics), "statistics.json", b=3)
    assert list(ensemble.costs) == [9, 3] and list(ensemble.means) == [2]
    np.testing.assert_equal(ensemble.covariance, [[[4, np.nan], [np.nan, 1]]])


@pytest.mark.parametrize(("title", "spreads"), [("variance", (4, 9, 16)), ("SD", (2, 3, 4))])
def test_correlations_become_covariances_with_the_first_model(read, title, spreads):
    rows = zip("abc", COSTS, (1, -0.5, "25%"), spreads, strict=True)
    ensemble = read(csv([["Model", "Cost", "Correlation", title], *rows]))
    np.testing.assert_equal(ensemble.covariance[0], [[4, -3, 2], [-3, 9, np.nan], [2, np.nan, 16]])


def test_bluests_graphs_mark_uncoupled_with_zero_and_uncorrelated_with_infinity(tmp_path):
    graph = np.array([[4, 1.5, 0], [1.5, 1, np.inf], [0, np.inf, 2]])
    np.savez(tmp_path / "graph.npz", M=3, n_outputs=2, costs=COSTS, C0=graph, C1=2 * graph)
    expected = np.array([[4, 1.5, np.nan], [1.5, 1, 0], [np.nan, 0, 2]])
    np.testing.assert_equal(load_ensemble(tmp_path / "graph.npz").covariance, [expected, 2 * expected])


def test_pickled_and_truncated_archives_are_refused(tmp_path):
    np.savez(tmp_path / "pickled.npz", costs=np.array([1, 2], dtype=object), C0=np.eye(2))
    (tmp_path / "cut.npz").write_bytes((tmp_path / "pickled.npz").read_bytes()[:200])
    for name in ("pickled.npz", "cut.npz"):
        with pytest.raises(InputError, match="not an intact .npz of plain numbers"):
            load_ensemble(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model,cost,correlation\na,9,1\nb,1,98\n", "line 3: The correlation is beyond"),
        ("model,cost,correlation\nb,1,0.9\na,9,1\n", "line 2: The first row must be the high-fidelity"),
        ("model,correlation\na,1\nb,0.9\n", "--cost a=2.5"),
        ("model,cost\na,9\nb,1\n", "Statistics need model, cost and correlation"),
        (csv(WIDE[:4]), "has 2 samples"),
        (csv([*LONG, LONG[1]]), "line 38: sample '0' of 'fine' is given twice"),
        (csv(LONG).replace("fine", "Fine", 1), "line 2: the model 'Fine' has no other row"),
        ('{"costs": [1]}', 'keys "costs" and "covariance"'),
    ],
)
def test_faulty_files_name_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
