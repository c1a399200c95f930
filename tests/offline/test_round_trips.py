"""Campaigns and designs whose runs are made elsewhere."""

import random

import numpy as np
import pytest
from invoking import hpcmf as command
from invoking import hpcmf_json
from offline.courier import INPUTS, bring, fine, requested, results, run, written
from sequential.designs import UNIT, error, quick

import hpcmf
from hpcmf.problems import forrester

FIT = hpcmf.surrogate("fit", of="fine", samples=12, degree=1, cost=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"more": [FIT]},
        {"method": "mfmc", "quantities": ["sd(lift)"]},
        {"unbiased": True},
        {"method": "mc"},
        {"sampling": "qmc"},
    ],
    ids=["default", "trained", "mfmc", "unbiased", "mc", "qmc"],
)
def test_four_round_trips_in_any_order_and_in_parts_give_the_direct_result(tmp_path, options):
    directory, trips = tmp_path / "run", 0
    while (result := run(directory, **options)).state == "stopped":
        rows, trips = results(directory), trips + 1
        random.Random(trips).shuffle(rows)
        first, rest = rows[: len(rows) // 2], rows[len(rows) // 2 :]
        if first:
            assert bring(directory, first)["outstanding"] == len(rest)
            assert run(directory, **options).to_dict()["stopped_by"] == "offline models"
            assert sorted(results(directory)) == sorted(rest)
        counts = bring(directory, rows)
        assert (counts["imported"], counts["repeated"], counts["outstanding"]) == (len(rest), len(first), 0)
    direct = run(None, offline=False, **options)
    assert 1 <= trips <= 4 and not (directory / "requests.csv").exists()
    assert (result.mean, result.stderr, result.cost) == (direct.mean, direct.stderr, direct.cost)
    assert result.evaluations == direct.evaluations == hpcmf.load(directory).evaluations
    assert bring(directory, rows)["repeated"] == len(rows) and hpcmf.load(directory).state == "complete"


def test_a_failure_stops_the_campaign_until_it_is_repeated_or_dropped(tmp_path):
    directory = tmp_path / "run"
    run(directory)
    rows = results(directory)
    marked = [[rows[0][0], "FAIL", ""], [rows[1][0], "nan", "nan"], *rows[2:]]
    assert bring(directory, marked)["failed"] == 2
    with pytest.raises(hpcmf.ModelError, match=f"Run {rows[0][0]} of model 'fine' failed: .* line 2"):
        run(directory)
    assert results(directory) == rows[:2] and hpcmf.load(directory).failed == 2

    assert bring(directory, rows[:1])["imported"] == 1
    assert bring(directory, marked)["repeated"] == len(rows)
    result = run(directory, on_failure="drop")
    assert result.failed == 1 and "conditional on success" in result.warnings[0]
    with pytest.raises(hpcmf.InputError, match="has gone on without it"):
        bring(directory, rows)


def test_results_typed_into_the_requests_are_not_overwritten(tmp_path):
    directory = tmp_path / "run"
    run(directory)
    rows = [
        [*row.values(), *values[1:]]
        for row, values in zip(requested(directory), results(directory), strict=True)
    ]
    typed = written(directory / "requests.csv", rows, ["id", "model", "a", "b", "lift", "drag"]).read_text()
    run(directory)
    assert (directory / "requests-edited-1.csv").read_text() == typed and len(requested(directory)) == len(
        rows
    )


def test_what_cannot_work_is_refused(tmp_path):
    with pytest.raises(hpcmf.InputError, match="Give its cost"):
        hpcmf.Model("fine", offline=True)
    with pytest.raises(hpcmf.InputError, match="needs a function"):
        hpcmf.Model("fine", cost=1)
    with pytest.raises(hpcmf.InputError, match="`cost`, beginning with 'timed'"):
        run(tmp_path, more=[hpcmf.Model("timed", fine)])
    with pytest.raises(hpcmf.InputError, match="Give a directory"):
        run(None)
    with pytest.raises(hpcmf.InputError, match="the limit is 1,000,000"):
        run(tmp_path, method="mc", budget=1e9)


def test_a_stochastic_model_is_sent_the_seed_that_a_program_would_get(tmp_path):
    echo = hpcmf.command("m", ["echo", "{seed}"], 1)
    away = hpcmf.Model("m", cost=1, offline=True, stochastic=True)
    direct, _ = (
        hpcmf.run(hpcmf.Problem(INPUTS, ["y"], [m]), tmp_path / n, budget=6)
        for m, n in ((echo, "a"), (away, "b"))
    )
    assert np.mean([int(row["seed"]) for row in requested(tmp_path / "b")]) == pytest.approx(direct.mean["y"])


def test_the_commands_with_workers_words_vectors_fields_and_awkward_names(tmp_path):
    (tmp_path / "c.toml").write_text("""
outputs = ["failed", { name = "p", size = 2 }]
budget = 12
rounds = 1
pilot = 6
[inputs]
id = { distribution = "uniform", low = 0, high = 1 }
k = { distribution = "normal", mean = 0, sd = 1, size = 2 }
steel = { distribution = "choice", values = ["=mild", "hard, cold"] }
[[models]]
name = "far"
offline = true
cost = 1
[[models]]
name = "near"
command = ["echo", "{id}"]
outputs = ["failed"]
cost = 0.3
""")
    directory = tmp_path / "runs/c"
    assert hpcmf_json("check", "c.toml", cwd=tmp_path)["models"][0]["state"] == "offline"
    said = command("run", "c.toml", "--workers", "2", cwd=tmp_path, status=75).stdout
    assert "waits for 6 of the runs in runs/c/requests.csv" in said
    assert list(requested(directory)[0]) == ["id", "model", "id (input)", "k[0]", "k[1]", "steel"]
    assert {row["steel"] for row in requested(directory)} == {"'=mild", "hard, cold"}
    seen = []
    for status in (75, 0):
        rows = [
            [*row.values(), float(row["id (input)"]) ** 2, row["k[1]"], 7] for row in requested(directory)
        ]
        written(tmp_path / "r.csv", rows, [*requested(directory)[0], "failed", "p[0]", "p[1]"])
        assert hpcmf_json("import", "runs/c", "r.csv", cwd=tmp_path)["imported"] == len(rows)
        seen += [float(row[-2]) for row in rows]
        if (found := hpcmf.load(directory)).state == "stopped" and status == 75:
            assert "are in" in command("status", "runs/c", cwd=tmp_path).stdout
        found = hpcmf_json("run", "c.toml", cwd=tmp_path, status=status)
    assert found["mean"]["p"] == pytest.approx([np.mean(seen), 7])
    command("report", "runs/c", cwd=tmp_path)


@pytest.mark.parametrize("away", [("high",), ("high", "low")], ids=["fine", "both"])
def test_a_design_takes_four_round_trips_whatever_the_order_of_the_imports(tmp_path, away):
    here = forrester.problem
    away = here.model_names[: len(away)]
    models = [hpcmf.Model(m.name, cost=m.cost, offline=True) if m.name in away else m for m in here.models]
    problem, found, one_by_one = hpcmf.Problem(UNIT, ["f"], models), [], error(quick(budget=14))
    for directory in (tmp_path / "whole", tmp_path / "parts"):
        trips = 0
        while (result := quick(problem, directory, budget=14)).state == "stopped":
            asked, trips = requested(directory), trips + 1
            rows = [[row["id"], *here.evaluate(row["model"], [float(row["u"])])] for row in asked]
            if directory.name == "parts" and len(rows) > 1:
                bring(directory, rows[1:], ["id", "f"])
                quick(problem, directory, budget=14)
                assert requested(directory) == asked[:1]
            bring(directory, rows, ["id", "f"])
        assert 2 <= trips <= 4 and 13 <= result.cost <= 14 and error(result) < 1.3 * one_by_one
        found.append(([run.inputs for run in result.runs], result.probability))
    assert found[0] == found[1]
