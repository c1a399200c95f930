"""Signals, time limits and kills, with real processes."""

import json
import signal
import time
from pathlib import Path

import pytest
import toy
from invoking import eventually, hpcmf_json
from invoking import hpcmf as command
from jobs import BIN, kill, ranks_of, started
from random_kills import survive_kills

import hpcmf

RUN = (BIN / "hpcmf", "run", "campaign.toml", "--json")


def stored(folder):
    try:
        return hpcmf.load(folder / "runs/campaign")
    except hpcmf.InputError:
        return None


@pytest.mark.parametrize(
    "number, how",
    [
        (signal.SIGINT, "in process"),
        (signal.SIGINT, "--workers"),
        (signal.SIGTERM, "--workers"),
        (signal.SIGTERM, "mpiexec"),
        (signal.SIGUSR1, "one worker"),
    ],
)
def test_a_signal_stops_cleanly_and_no_finished_evaluation_is_repeated(tmp_path, number, how):
    toy.campaign_file(tmp_path, sleep=0.3, log="log")
    launch = {"in process": RUN, "--workers": (*RUN, "--workers", 2)}.get(how, ("mpiexec", "-n", 3, *RUN))
    with started(*launch, cwd=tmp_path) as job:
        eventually(lambda: len(toy.logged(tmp_path / "log")) >= 3 and stored(tmp_path), 90)
        assert stored(tmp_path).state == "running"
        kill([ranks_of(job)[2] if how == "one worker" else job.pid], number)
        stdout, stderr = job.communicate(timeout=60)
    assert job.returncode == 75 and "Traceback" not in stderr, stderr
    assert json.loads(stdout)["state"] == stored(tmp_path).state == "stopped"
    assert json.loads(stdout)["stopped_by"] == number.name
    done = len(toy.logged(tmp_path / "log"))
    assert json.loads(stdout)["evaluations"]["fine"] == done
    options = {"budget": 20000, "pilot": 12, "seed": 3}
    resumed = hpcmf.run(
        toy.problem(log=tmp_path / "log"), tmp_path / "runs/campaign", verify=False, **options
    )
    assert resumed.mean == hpcmf.run(toy.problem(), **options).mean
    assert len(toy.logged(tmp_path / "log")) == resumed.evaluations["fine"]


def test_a_signal_during_the_imports_stops_cleanly(tmp_path):
    slow_start = "import time\nopen('importing', 'w')\ntime.sleep(1)\n"
    (tmp_path / "slow.py").write_text(slow_start + Path(toy.__file__).read_text())
    (tmp_path / "campaign.toml").write_text('problem = "slow.py:problem"\nbudget = 1e4')
    with started(*RUN, cwd=tmp_path) as job:
        eventually((tmp_path / "importing").exists, 90)
        job.send_signal(signal.SIGUSR1)
        assert job.wait(60) == 75


@pytest.mark.parametrize("workers", [0, 2])
def test_the_time_limit_abandons_an_evaluation_that_overruns(tmp_path, workers):
    toy.campaign_file(tmp_path, sleep=1000)
    stopped = hpcmf_json(
        "run", "campaign.toml", "--max-time", "8s", f"--workers={workers}", cwd=tmp_path, status=75
    )
    assert stopped["stopped_by"] == "the time limit" and stopped["failed"] == 0


def test_work_that_cannot_end_before_the_deadline_is_not_started(tmp_path):
    starts = []

    def slow(x):
        starts.append(x)
        time.sleep(1)
        return 1.0

    problem = hpcmf.Problem([], ["y"], [hpcmf.Model("slow", slow, 1)])
    result = hpcmf.run(problem, tmp_path, budget=100, max_time=2.9)
    assert result.state == "stopped" and 1 <= len(starts) == result.evaluations["slow"] <= 2


def test_a_second_writer_is_refused_and_a_killed_one_is_taken_over(tmp_path):
    toy.campaign_file(tmp_path, "budget = 1e5\npilot = 300\nverify = false", sleep=0.25, log="log")
    with started(*RUN, "--workers", 2, cwd=tmp_path) as job:
        saved = eventually(lambda: (result := stored(tmp_path)) and result.evaluations.get("fine"), 90)
        assert "is in use by process" in command("run", "campaign.toml", cwd=tmp_path, status=2).stderr
        assert hpcmf_json("status", "runs/campaign", cwd=tmp_path)["state"] == "running"
        job.kill()
        eventually(lambda: stored(tmp_path).state == "stopped")
    # The kill came inside the pilot, before the cheap models of any sample had run.
    before = toy.logged(tmp_path / "log")
    toy.campaign_file(tmp_path, "budget = 1e5\npilot = 300\nverify = false", log="again")
    assert hpcmf_json("run", "campaign.toml", cwd=tmp_path)["state"] == "complete"
    assert len(set(before) - set(toy.logged(tmp_path / "again"))) >= saved


def test_random_kills_change_nothing(tmp_path):
    outcome = survive_kills(tmp_path, kills=6, seed=0)
    assert outcome.kills >= 6 and outcome.mid_write >= 1 and outcome.campaigns >= 1
