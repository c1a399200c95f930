import json
import os

import h5py
import numpy as np
import pytest
import toy
from scipy import stats

import hpcmf

GOAL = {"budget": 3e4, "pilot": 12, "quantities": ["sd(q)"]}


def same(first, second):
    return (first.mean, first.stderr, first.groups, first.cost) == (
        second.mean,
        second.stderr,
        second.groups,
        second.cost,
    )


def interrupted(directory, **goal):
    """A campaign stopped by a failure part-way, which leaves its segments in place."""
    with pytest.raises(hpcmf.ModelError):
        hpcmf.run(toy.problem(fault="raise", above=0.99), directory, **GOAL | goal)
    return sorted((directory / "segments").iterdir())


def test_a_finished_campaign_is_one_file_and_evaluates_nothing(tmp_path):
    log, directory = tmp_path / "log", tmp_path / "run"
    first = hpcmf.run(toy.problem(log=log), directory, **GOAL)
    calls, written = toy.logged(log), (directory / "results.h5").stat().st_mtime_ns
    assert same(first, hpcmf.run(toy.problem(log=log), directory, **GOAL))
    assert same(first, hpcmf.load(directory)) and same(first, hpcmf.run(toy.problem(), **GOAL))
    assert toy.logged(log) == calls and len(calls) == first.evaluations["fine"]
    assert [(path.name, path.stat().st_mtime_ns) for path in directory.iterdir()] == [("results.h5", written)]


@pytest.mark.parametrize(
    "goal", [{}, {"method": "mlmc"}, {"budget": None, "tolerance": 0.002}, {"unbiased": True}]
)
def test_a_campaign_stopped_again_and_again_equals_an_uninterrupted_one(tmp_path, goal):
    whole, stops = hpcmf.run(toy.problem(), **GOAL | goal), 0
    problem = toy.problem(sleep=0.6 / whole.evaluations["fine"])
    while (
        result := hpcmf.run(problem, tmp_path, max_time=0.15, verify=False, **GOAL | goal)
    ).state == "stopped":
        assert hpcmf.load(tmp_path).state == "stopped" and (stops := stops + 1) < 500
    assert stops >= 2 and same(result, whole)


@pytest.mark.parametrize(
    "further",
    [{"budget": 9e4}, {"budget": None, "tolerance": 0.001}, {"budget": 9e4, "quantities": ["P(q > 2)"]}],
)
def test_an_extension_reuses_every_sample(tmp_path, further):
    log = tmp_path / "log"
    first = hpcmf.run(toy.problem(log=log), tmp_path / "run", **GOAL)
    second = hpcmf.run(toy.problem(log=log), tmp_path / "run", **GOAL | further)
    assert (
        second.stderr["q"] < 0.8 * first.stderr["q"]
        and abs(second.mean["q"] - toy.MEAN) < 4 * second.stderr["q"]
    )
    calls = toy.logged(log)
    assert (
        len(set(calls)) == second.evaluations["fine"] == len(calls) - 1
    )  # one is the check for a changed model


def test_a_lowered_budget_evaluates_nothing_and_says_so(tmp_path):
    first = hpcmf.run(toy.problem(), tmp_path, **GOAL)
    second = hpcmf.run(toy.problem(), tmp_path, **GOAL | {"budget": 1e4})
    assert second.evaluations == first.evaluations and "more than the budget" in str(second.warnings)


def with_models(problem, models):
    return hpcmf.Problem(problem.inputs.names, problem.outputs, models, sampler=problem.inputs.sampler)


@pytest.mark.parametrize(
    "problem, options, message",
    [
        (toy.problem(), {"seed": 5}, "the seed was 0 and is now 5"),
        (toy.problem(), {"unbiased": True}, "`unbiased` set otherwise"),
        (toy.problem(version="2"), {}, "model 'fine' had version '' and now has '2'"),
        (toy.problem(shift=1e-4), {}, "model '.*' has changed: it gave"),
        (with_models(toy.problem(), toy.problem().models[:2]), {}, "the models were"),
        (
            hpcmf.Problem(dict.fromkeys("xy", stats.norm()), ["q"], toy.problem().models),
            {},
            "input 'x' has changed",
        ),
        (
            hpcmf.Problem(dict.fromkeys("xz", stats.norm()), ["q"], toy.problem().models),
            {},
            "the inputs were",
        ),
        (
            hpcmf.Problem(dict.fromkeys("xy", stats.norm()), ["r"], toy.problem().models),
            {},
            "the outputs were",
        ),
    ],
)
def test_a_different_campaign_is_refused_and_nothing_is_lost(tmp_path, problem, options, message):
    hpcmf.run(toy.problem(), tmp_path, budget=5000)
    before = (tmp_path / "results.h5").read_bytes()
    with pytest.raises(hpcmf.InputError, match=message):
        hpcmf.run(problem, tmp_path, budget=5000, **options)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def flip_a_value(path):
    with h5py.File(path) as file:
        offset = file["values"].id.get_offset() + 4 * len(file["values"])
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize("harm", [flip_a_value, truncate, lambda path: path.write_bytes(b"")])
@pytest.mark.parametrize("finished", [False, True])
def test_a_damaged_file_is_set_aside_reported_and_recomputed(tmp_path, harm, finished):
    whole = hpcmf.run(toy.problem(), tmp_path if finished else None, **GOAL)
    harm(
        tmp_path / "results.h5"
        if finished
        else max(interrupted(tmp_path), key=lambda path: path.stat().st_size)
    )
    result = hpcmf.run(toy.problem(), tmp_path, **GOAL)
    assert same(result, whole) and "was damaged" in result.warnings[0]
    assert len(list((tmp_path / "damaged").iterdir())) == 1


def test_samples_stored_twice_count_once(tmp_path):
    for path in interrupted(tmp_path):
        path.with_name(f"1-{path.name[2:]}").write_bytes(path.read_bytes())
    assert same(hpcmf.run(toy.problem(), tmp_path, **GOAL), hpcmf.run(toy.problem(), **GOAL))


@pytest.mark.parametrize("finished", [False, True])
def test_a_newer_format_is_refused(tmp_path, finished):
    if finished:
        hpcmf.run(toy.problem(), tmp_path, **GOAL)
        with h5py.File(tmp_path / "results.h5", "r+") as file:
            file.attrs["format_version"] = 3
    else:
        interrupted(tmp_path)
        record = tmp_path / "campaign.json"
        record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 3}))
    for attempt in (hpcmf.load, lambda directory: hpcmf.run(toy.problem(), directory, **GOAL)):
        with pytest.raises(hpcmf.InputError, match="format version 3.*upgrade hpcmf"):
            attempt(tmp_path)
    assert not (tmp_path / "damaged").exists()


def test_results_read_with_plain_h5py_whatever_the_names(tmp_path):
    name = "a/../b é <i>"
    problem = hpcmf.Problem({"x": stats.uniform()}, [name], [hpcmf.Model(name, np.exp, 1, vectorized=True)])
    result = hpcmf.run(problem, tmp_path, budget=40_000)
    with h5py.File(tmp_path / "results.h5") as file:
        (group,) = file["samples"].values()
        assert list(group.attrs["models"]) == [name] and group["0"].shape == (40_000, 1)
        assert group["0"][:].mean() == pytest.approx(result.mean[name], rel=1e-13)
        assert (file["estimates/0"].attrs["name"], file["estimates/0"][()]) == (name, result.mean[name])
        assert json.loads(file["campaign"][()])["versions"]["hpcmf"] == hpcmf.__version__
    assert "<i>" not in result._repr_html_() and name in repr(result)


def in_turn(directory, *goals):
    return [hpcmf.run(toy.problem(), directory, **goal) for goal in goals][-1]


@pytest.mark.parametrize("trial", [300, 900, 1300])
def test_a_tiny_trial_does_not_hold_back_the_campaign_that_extends_it(tmp_path, trial):
    extended = in_turn(tmp_path, {"budget": trial}, {"budget": 1e5})
    assert extended.stderr["q"] < 1.1 * hpcmf.run(toy.problem(), budget=1e5).stderr["q"]


def test_earlier_samples_count_towards_a_new_pilot_and_against_the_caps(tmp_path):
    first = in_turn(tmp_path / "a", {"budget": 1e4})
    assert (
        in_turn(tmp_path / "a", {"budget": 1e4, "models": ["fine", "coarse"]}).evaluations
        == first.evaluations
    )
    caps = {"max_samples": {"fine": 30}}
    capped = in_turn(tmp_path / "b", {"budget": 2500, "method": "mc"} | caps, {"budget": 3e4} | caps)
    assert capped.evaluations["fine"] == 30


def test_a_changed_discrete_input_is_refused(tmp_path):
    def problem(chance):
        return hpcmf.Problem({"x": stats.bernoulli(chance)}, ["y"], [hpcmf.Model("m", sum, np.int64(1))])

    hpcmf.run(problem(0.01), tmp_path, budget=20)
    with pytest.raises(hpcmf.InputError, match="input 'x' has changed"):
        hpcmf.run(problem(0.03), tmp_path, budget=20)


@pytest.mark.parametrize("name", ["results.h5", "status.json", "campaign.json"])
def test_a_users_own_files_are_left_alone(tmp_path, name):
    h5py.File(tmp_path / name, "w").close()
    before = (tmp_path / name).read_bytes()
    with pytest.raises(hpcmf.InputError, match="another directory"):
        hpcmf.run(toy.problem(), tmp_path, budget=1000)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_model_may_change_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = hpcmf.Model("m", lambda x: os.chdir("/") or 1.0, 1)
    assert hpcmf.run(hpcmf.Problem([], ["y"], [model]), "run", budget=3).state == "complete"
    assert (tmp_path / "run/results.h5").exists()


class Scaled:
    def __init__(self, factor):
        self.factor, self.calls = factor, 0

    def __call__(self, x):
        self.calls += 1
        return self.factor * x[0]


def test_an_objects_parameters_are_its_definition_and_its_counters_are_not(tmp_path):
    def run(solver):
        hpcmf.run(
            hpcmf.Problem({"x": stats.uniform()}, ["y"], [hpcmf.Model("m", solver, 1)]), tmp_path, budget=9
        )
        return solver.calls

    assert run(solver := Scaled(1)) == run(solver) == 9
    with pytest.raises(hpcmf.InputError, match="model 'm' has changed"):
        run(Scaled(100))
