import json
import subprocess
import sys

import numpy as np
import pytest
from allocation.examples import noisy_copies
from click.testing import CliRunner

from hpcmf import allocate
from hpcmf.cli.allocate import command

STATISTICS = {name: values.tolist() for name, values in noisy_copies(0, 4, 2).items()} | {
    "models": ["fine", "medium", "coarse", "fit, cubic"],
    "outputs": ["lift", "drag"],
    "means": [2, -50],
}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "statistics.json").write_text(json.dumps(STATISTICS))
    return str(tmp_path / "statistics.json")


def printed(path, *options):
    return CliRunner().invoke(command, [path, *options], catch_exceptions=False).stdout


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("--budget 1e2 --max-group-size 2 --relaxed", {"budget": 100, "max_group_size": 2, "relaxed": True}),
        ("--tolerance lift=1% --tolerance drag=0.01sd", {"tolerance": {"lift": "1%", "drag": "0.01sd"}}),
        (
            "--budget 99 --max-samples fine=2,medium=9",
            {"budget": 99, "max_samples": {"fine": 2, "medium": 9}},
        ),
        ("--budget 99 --min-samples fine=60", {"budget": 99, "min_samples": {"fine": 60}}),
        ("--budget 99 --models fine,coarse", {"budget": 99, "models": ["fine", "coarse"]}),
        ("--budget 99 --uncoupled fine,medium", {"budget": 99, "uncoupled": [["fine", "medium"]]}),
        (
            "--budget 99 --group fine,coarse --group coarse",
            {"budget": 99, "groups": [["fine", "coarse"], ["coarse"]]},
        ),
        ("--budget 99 --taken fine,coarse=30", {"budget": 99, "taken": {("fine", "coarse"): 30}}),
        ("--budget 99 --cost medium=0.02", {"budget": 99, "costs": {"medium": 0.02}}),
        (
            "--budget 99 --method MLMC --chain fine,medium",
            {"budget": 99, "method": "mlmc", "chain": ["fine", "medium"]},
        ),
        (
            "--budget 99 --objective sum --output-weight drag=9",
            {"budget": 99, "objective": "sum", "output_weights": {"drag": 9}},
        ),
    ],
)
def test_each_option_does_what_its_python_argument_does(path, text, options):
    answer = json.loads(printed(path, *text.split(), "--json"))
    assert answer == allocate(STATISTICS, **options).to_dict()
    assert answer["groups"] != allocate(STATISTICS, budget=99).to_dict()["groups"]


def test_the_json_adds_up(path):
    answer = json.loads(printed(path, "--tolerance", "1%", "--models", 'fine,"fit, cubic"', "--json"))
    assert answer["method"] == "mlblue" and 0 <= answer["gap"] < 1e-3
    for model, count in answer["evaluations"].items():
        assert count == sum(group["samples"] for group in answer["groups"] if model in group["models"])
    assert answer["cost"] == pytest.approx(np.dot(list(answer["evaluations"].values()), STATISTICS["costs"]))
    assert 0.0199 < answer["stderr"]["lift"] <= 0.02 and answer["stderr"]["drag"] <= 0.5


def test_compare_shows_every_method_or_its_reason(path):
    options = ("--tolerance", "0.01sd", "--max-samples", "fine=1000", "--compare")
    answers = json.loads(printed(path, *options, "--json"))
    assert "cannot be reached" in answers.pop("mc")["error"]
    assert min(answers, key=lambda method: answers[method]["cost"]) == "mlblue"
    header, costs, *rest = printed(path, *options).splitlines()
    assert header.split() == list(answers) == ["mlblue", "acv-is", "mfmc", "mlmc"]
    shown = [float(cell.replace(",", "")) for cell in costs.split()[1:]]
    assert shown == pytest.approx([answer["cost"] for answer in answers.values()])
    assert rest[-1].startswith("mc: The tolerance cannot be reached")


@pytest.mark.parametrize("goal", [("--budget", "1e4"), ("--tolerance", "0.002sd")])
def test_the_pareto_front_runs_from_one_sample_to_the_goal(path, goal):
    front = json.loads(printed(path, *goal, "--pareto", "6", "--json"))["front"]
    assert front[0]["evaluations"]["fine"] == front[0]["cost"] == 1
    assert front[-1] == json.loads(printed(path, *goal, "--json"))
    costs = np.array([point["cost"] for point in front])
    errors = np.array([list(point["stderr"].values()) for point in front])
    assert len(front) == 6 and (np.diff(costs) > 0).all() and (np.diff(errors, axis=0) < 0).all()
    assert errors[-2] / errors[-1] == pytest.approx(np.sqrt(costs[-1] / costs[-2]), rel=0.01)
    assert len(printed(path, *goal, "--pareto", "6").splitlines()) == 7


def test_bad_input_exits_with_status_2_and_one_line(path):
    arguments = [sys.executable, "-m", "hpcmf", "allocate", path, "--budget", "9", "--max-samples", "fien=3"]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "hpcmf: Unknown model 'fien'. Did you mean 'fine'?\n"
