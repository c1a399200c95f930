"""An export gives each evaluation the inputs that it had, or is refused."""

import csv

import h5py
import numpy as np
import pytest
from scipy import stats

import hpcmf
from hpcmf.tools import export as exporting
from hpcmf.tools.export import export


def rows_of(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_every_kind_of_input_explains_the_outputs(tmp_path):
    inputs = {
        "model": {"distribution": "choice", "values": ["=1+1", "a, é"]},
        "n": stats.randint(1, 7),
        "k": {"distribution": "normal", "mean": [0, 5], "sd": 1, "low": 0},
        "y": 0.5,
    }
    model = hpcmf.Model("f", lambda x: len(x[0]) * x[1] + x[3] + x[4] + (x[0] == "=1+1"), 1)
    hpcmf.run(hpcmf.Problem(inputs, ["y"], [model]), tmp_path / "run", budget=30)
    assert export(tmp_path / "run", tmp_path / "all.csv", None) == 30
    rows = rows_of(tmp_path / "all.csv")
    assert {(row["model"], row["model (input)"]) for row in rows} == {("f", "'=1+1"), ("f", "a, é")}
    for row in rows:
        right = 4 * int(row["n"]) + float(row["k[1]"]) + float(row["y"]) + ("=" in row["model (input)"])
        assert float(row["y (output)"]) == right
    export(tmp_path / "run", tmp_path / "all.h5", None)
    with h5py.File(tmp_path / "all.h5") as file:
        stored = file["models/0/inputs"]
        assert stored.attrs["names"][0] == 'model (position in ["=1+1", "a, é"])'
        assert stored[:, 0].tolist() == ["é" in row["model (input)"] for row in rows]


def test_an_edited_data_file_is_neither_used_nor_overwritten(tmp_path):
    data = tmp_path / "d.csv"
    data.write_text("\n".join(map(str, ["a", *range(1000)])))
    problem = hpcmf.Problem({"a": {"distribution": "data", "file": data}}, ["y"], [hpcmf.Model("f", sum, 1)])
    hpcmf.run(problem, tmp_path / "run", budget=30)
    (tmp_path / "c.toml").write_text(
        'outputs = "y"\ninputs.a = { distribution = "data", file = "d.csv" }\n'
        '[[models]]\nname = "f"\ncommand = "echo {a}"'
    )
    source = str(tmp_path / "c.toml")
    export(tmp_path / "run", tmp_path / "all.csv", source)
    assert [float(row["a"]) - float(row["y"]) for row in rows_of(tmp_path / "all.csv")] == [0] * 30
    with pytest.raises(hpcmf.InputError, match="drawn from"):
        export(tmp_path / "run", data, source)
    data.write_text(data.read_text().replace("999", "1001"))
    with pytest.raises(hpcmf.InputError, match="input 'a' has changed"):
        export(tmp_path / "run", tmp_path / "all.csv", source)


def test_a_samplers_inputs_are_not_drawn_again_by_another_numpy(tmp_path, monkeypatch):
    model = hpcmf.Model("f", sum, 1)
    sampled = hpcmf.Problem(["a"], ["y"], [model], sampler=lambda rng, n: rng.binomial(1000, 0.3, n))
    hpcmf.run(sampled, tmp_path / "sampled", budget=30)
    hpcmf.run(hpcmf.Problem({"a": stats.binom(1000, 0.3)}, ["y"], [model]), tmp_path / "plain", budget=30)
    monkeypatch.setattr(exporting, "problem_of", lambda *_: sampled)
    assert export(tmp_path / "sampled", tmp_path / "before.csv", None) == 30
    installed = np.__version__
    monkeypatch.setattr(np, "__version__", "9.0.0")
    with pytest.raises(hpcmf.InputError, match=f"pip install numpy=={installed} scipy=="):
        export(tmp_path / "sampled", tmp_path / "after.csv", None)
    assert not (tmp_path / "after.csv").exists()
    assert export(tmp_path / "plain", tmp_path / "plain.csv", None) == 30


def test_a_later_job_does_not_hide_the_versions_of_an_earlier_one(tmp_path, monkeypatch):
    model = hpcmf.Model("m", lambda x: x[0], 1)
    problem = hpcmf.Problem(["x"], ["y"], [model], sampler=lambda rng, n: rng.normal(size=(n, 1)))
    monkeypatch.setattr(exporting, "problem_of", lambda *_: problem)
    with monkeypatch.context() as earlier:
        earlier.setattr(np, "__version__", "2.0.0")
        hpcmf.run(problem, tmp_path, budget=10)
    hpcmf.run(problem, tmp_path, budget=20)
    with pytest.raises(hpcmf.InputError, match="numpy==2.0.0"):
        export(tmp_path, tmp_path / "all.csv", None)
