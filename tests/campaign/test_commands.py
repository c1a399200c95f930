import csv
import json
import os
import pty
import subprocess
import sys

import h5py
import numpy as np
import pytest
import toy
from invoking import BIN, hpcmf_json
from invoking import hpcmf as command
from scipy import stats

import hpcmf
from hpcmf.config.file import read_campaign
from hpcmf.driver.progress import Progress

MODELS = """
import hpcmf
from scipy import stats
print("chatter at import")

def fine(x):
    print("chatter from a solver")
    return [x[0] + x[1], 1 / float(x[0] < 0.95)]

models = [hpcmf.Model("=fine", fine, 10), hpcmf.Model("coarse, é", lambda x: x[0], 1, outputs=["sum"])]
problem = hpcmf.Problem({"x": stats.uniform(), "y": stats.norm(0, 0.1)}, ["sum", "@one"], models)
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mon étude")
    (folder / "models.py").write_text(MODELS)
    (folder / "c.toml").write_text('problem = "models.py:problem"\nbudget = 2000\non_failure = "drop"\n')
    return folder, hpcmf_json("run", folder / "c.toml", "--workers", "2", cwd=folder.parent)


def test_run_and_status_print_the_same_json_whatever_the_models_print(finished):
    folder, ran = finished
    assert hpcmf_json("status", "runs/c", cwd=folder) == ran
    assert ran.keys() >= {
        "method",
        "cost",
        "groups",
        "evaluations",
        "stderr",
        "state",
        "mean",
        "interval",
        "failed",
    }
    assert ran["interval"]["sum"][0] < ran["mean"]["sum"] < ran["interval"]["sum"][1] and ran["failed"] > 0
    table = command("status", "runs/c", cwd=folder).stdout
    assert all(
        word in table for word in ("95% interval", "saving over MC", "coarse, é", "conditional on success")
    )


def test_export_gives_inputs_that_explain_the_outputs(finished):
    folder, ran = finished
    command("export", "runs/c", cwd=folder)
    with open(folder / "runs/c/samples.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    fine = [row for row in rows if row["model"] == "'=fine"]
    assert (len(rows), len(fine)) == (sum(ran["evaluations"].values()), ran["evaluations"]["=fine"])
    assert (
        sum(row["failed"] == "1" and float(row["x"]) >= 0.95 and not row["sum"] for row in fine)
        == ran["failed"]
    )
    assert all(float(row["sum"]) == float(row["x"]) + float(row["y"]) for row in fine if row["'@one"])
    command("export", "runs/c", "-o", "all.h5", cwd=folder)
    with h5py.File(folder / "all.h5") as file:
        assert file["models/1"].attrs["name"] == "coarse, é"
        assert np.array_equal(file["models/1/inputs"][:, 0], file["models/1/outputs"][:, 0])


def test_estimate_adds_quantities_and_quantiles_to_a_campaign_run_from_python(tmp_path):
    problem = hpcmf.Problem({"x": stats.norm()}, ["y"], [hpcmf.Model("m", lambda x: x, 1, vectorized=True)])
    hpcmf.run(problem, tmp_path / "run", budget=50_000)
    found = hpcmf_json("estimate", "run", "--quantity", "sd(y)", "--quantile", "0.9", cwd=tmp_path)
    command("export", "run", "-o", "all.h5", cwd=tmp_path)
    with h5py.File(tmp_path / "all.h5") as file:
        samples = file["models/0/inputs"][:, 0]
    (point,) = found["quantiles"]
    assert found["mean"]["sd(y)"] == pytest.approx(samples.std(), rel=1e-9)
    assert point["value"] == pytest.approx(np.quantile(samples, 0.9), abs=0.2 * point["stderr"])
    assert point["stderr"] == pytest.approx(np.sqrt(0.09 / 50_000) / stats.norm.pdf(1.2816), rel=0.25)


def test_flags_replace_the_files_goal(tmp_path):
    toy.campaign_file(tmp_path)
    planned = command("run", "campaign.toml", "--tolerance", "q=0.2%", "--plan-only", cwd=tmp_path).stdout
    assert "planned group" in planned and "core-hours" in planned
    assert hpcmf_json("run", "campaign.toml", "--tolerance", "0.003", cwd=tmp_path)["stderr"]["q"] <= 0.003


@pytest.mark.parametrize(
    "text, message",
    [
        ("budget = 10", "names no problem"),
        ('probelm = "m.py:p"\nbudget = 10', "Did you mean 'problem'"),
        ('problem = "absent.py:p"\nbudget = 10', "no file"),
        ('problem = "hpcmf.problems.difusion:problem"\nbudget = 10', "Did you mean 'diffusion'"),
        (
            'problem = "hpcmf.problems.elliptic:problem"\nbudget = 10\n[arguments]\nlevel = [1]',
            "Did you mean 'levels'",
        ),
        ('problem = "math:pi"\nbudget = 10', "must be an hpcmf.Problem"),
        ('problem = "math:pi"\nbudget = 10\n[pilot]\nsample = 5', "Did you mean 'samples'"),
        ('problem = "math:pi"\n[pilot]\nsamples = 5\nbudget = 10', "Move it above the first table"),
        ('problem = "math:pi"\nbudget = 10\n[pilots]\nsamples = 5', "Did you mean 'pilot'"),
    ],
)
def test_mistakes_in_a_campaign_file_are_named(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(hpcmf.InputError, match=message):
        campaign = read_campaign(tmp_path / "c.toml")
        _ = campaign.settings, campaign.problem()


def test_a_directory_without_a_campaign_is_bad_input(tmp_path):
    assert "no campaign in" in command("status", ".", cwd=tmp_path, status=2).stderr


def test_plain_models_run_with_no_mpi_and_importing_loads_nothing_heavy(tmp_path):
    script = """
import sys
sys.modules["mpi4py"] = sys.modules["dolfinx"] = sys.modules["matplotlib"] = None
import hpcmf
from hpcmf.cli import commands
for name in commands.list_commands(None):
    assert "  hpcmf " in commands.get_command(None, name).help, f"{name} has no example"
assert "numpy" not in sys.modules
model = hpcmf.Model("m", lambda x: 1.0, 1, setup=lambda comm: None)
print(hpcmf.run(hpcmf.Problem([], ["y"], [model]), "run", budget=3).state, hpcmf.load("run").state)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=100
    )
    assert done.stdout.split() == ["complete", "complete"], done.stderr


def test_a_terminal_gets_a_bar_with_the_time_remaining(tmp_path):
    toy.campaign_file(tmp_path, sleep=0.04)
    terminal, end = pty.openpty()
    arguments = [BIN / "hpcmf", "run", "campaign.toml", "--workers", "1", "--json"]
    done = subprocess.run(arguments, cwd=tmp_path, stderr=end, stdout=subprocess.PIPE, timeout=100)
    shown = os.read(terminal, 2**16).decode(errors="replace")
    assert (
        json.loads(done.stdout)["state"] == "complete"
        and "\r" in shown
        and "%|" in shown
        and "remaining" in shown
    )


def test_a_batch_log_gets_plain_lines(capsys):
    progress = Progress()
    assert not progress.due()
    progress.show("round 2", 0.5, 3725)
    assert capsys.readouterr().err == "hpcmf: round 2, 50% done, 0:00:00 elapsed, 1:02:05 remaining\n"
