"""Models that end their process, with real processes and real MPI."""

import os
import re
import subprocess
import sys

import pytest
from invoking import BIN, hpcmf_json
from invoking import hpcmf as command
from launchers import launchers
from parallel import crashing
from sequential.designs import forrester_with, quick

import hpcmf

DROP = {"budget": 400, "pilot": 12, "on_failure": "drop"}
# Seed 3 gives one of these samples an x above 0.9. On a team each such sample costs two restarts or more.
FEW = {"budget": 120, "method": "mc", "on_failure": "drop"}
COMPARED = ("state", "mean", "stderr", "evaluations", "failed")


def run(folder, settings, workers, status=0, **arguments):
    crashing.campaign_file(folder, settings, **arguments)
    return command("run", "c.toml", f"--workers={workers}", "--json", cwd=folder, status=status)


def assert_as_if_it_had_raised(found, settings, **arguments):
    expected = hpcmf.run(crashing.problem("raise", **arguments), seed=3, **settings).to_dict()
    assert [found[key] for key in COMPARED] == [expected[key] for key in COMPARED]
    return expected


def stored(folder):
    assert sorted(os.listdir(folder / "runs/c")) == ["results.h5"]
    return hpcmf.load(folder / "runs/c").to_dict()


@pytest.mark.parametrize(
    "how, workers",
    [
        ("segfault", 0),
        ("segfault", 2),
        ("abort", 1),
        ("os._exit", 1),
        ("stop", 2),
        ("_exit", 0),
        ("memory", 2),
        ("mpi_abort", 1),
    ],
)
def test_one_run_drops_exactly_the_samples_that_end_their_process(tmp_path, how, workers):
    done = run(tmp_path, DROP, workers, how=how)
    assert done.stdout.startswith("{") and assert_as_if_it_had_raised(stored(tmp_path), DROP)["failed"] > 1
    named = re.findall(r"Model 'fine' failed 2 times on sample \d+:\d+ \(x = (.+)\)", done.stderr)
    assert named and all(float(x) > 0.9 for x in named)
    assert ("in fine\n" in done.stderr) == (how not in ("_exit", "memory"))


def test_the_sample_that_crashes_a_cheap_batch_is_found(tmp_path):
    settings, arguments = DROP | {"budget": 2000}, {"where": "cheap", "above": 0.9998}
    run(tmp_path, settings, 1, how="segfault", **arguments)
    expected = assert_as_if_it_had_raised(stored(tmp_path), settings, **arguments)
    assert expected["failed"] > 1 and expected["evaluations"]["cheap"] > 10_000


@pytest.mark.parametrize("workers", [0, 1])
def test_fortrans_stop_is_a_failure_that_replay_repeats(tmp_path, workers):
    stderr = run(tmp_path, {"budget": 400}, workers, status=1, how="stop").stderr
    address = re.search(r"Model 'fine' failed 2 times on sample (\d+:\d+) \(x = 0\.9", stderr)[1]
    again = command("replay", "runs/c", cwd=tmp_path, status=1).stderr
    assert f"'fine' fails on sample {address}" in again and "Fortran STOP" in again and "in fine\n" in again


@pytest.mark.parametrize("how", ["stop", "os._exit"])
def test_an_exit_with_0_ends_a_script_with_status_1(how):
    script = f"import crashing, hpcmf; hpcmf.run(crashing.problem({how!r}), budget=400)"
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=os.path.dirname(__file__),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 1 and re.search(r"Fortran STOP, in model 'fine' on (a )?sample", done.stderr)


@launchers
def test_under_the_users_launcher_the_next_run_gets_past_a_crash(tmp_path, launcher):
    crashing.campaign_file(tmp_path, DROP, how="stop")
    arguments = [*launcher, "-n", "2", BIN / "hpcmf", "run", "c.toml"]
    first = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert first.returncode != 0 and "in model 'fine' on" in first.stderr
    assert_as_if_it_had_raised(hpcmf_json("run", "c.toml", cwd=tmp_path, launcher=arguments[:-3]), DROP)


@pytest.mark.parametrize("workers, options", [(0, {}), (2, {"ranks": 2}), (1, {"isolate": True})])
def test_a_single_kill_blames_nobody(tmp_path, workers, options):
    run(tmp_path, DROP | {"retries": 0}, workers, how="memory", once=True, **options)
    assert (tmp_path / "happened").exists()
    assert assert_as_if_it_had_raised(stored(tmp_path), DROP, above=2)["failed"] == 0


@pytest.mark.parametrize("how, workers", [("segfault", 2), ("memory", 4)])
def test_a_sample_that_ends_one_rank_of_a_team_twice_is_dropped(tmp_path, how, workers):
    stderr = run(tmp_path, FEW, workers, how=how, ranks=2, nap=0.05).stderr
    assert assert_as_if_it_had_raised(stored(tmp_path), FEW)["failed"] and "died twice" in stderr


def test_a_crash_in_the_set_up_ends_the_run_and_blames_no_sample(tmp_path):
    stderr = run(tmp_path, DROP, 1, status=1, how="segfault", where="setup").stderr
    assert "The set-up of model 'fine' failed" in stderr and "in setup\n" in stderr
    assert hpcmf.load(tmp_path / "runs/c").failed == 0


def test_restarts_end_when_they_lead_nowhere(tmp_path):
    stderr = run(tmp_path, DROP, 0, status=1, how="_exit", where="setup", isolate=False).stderr
    assert "no sample to blame" in stderr and "the set-up of model 'fine'" in stderr


@pytest.mark.parametrize("how", ["segfault", "hang"])
def test_an_isolated_model_cannot_end_or_hold_up_its_caller(how):
    timeout = 1.0 if how == "hang" else None
    result = hpcmf.run(crashing.problem(how, isolate=True, timeout=timeout), seed=3, retries=0, **FEW)
    assert assert_as_if_it_had_raised(result.to_dict(), FEW)["failed"]


def test_a_function_in_a_campaign_file_can_be_isolated(tmp_path):
    (tmp_path / "f.py").write_text(
        "import os\nHOME = os.getpid()\ndef f(x):\n    return float(os.getpid() != HOME)"
    )
    (tmp_path / "c.toml").write_text(
        'budget = 4\noutputs = ["away"]\n[inputs]\nx = { distribution = "normal", mean = 0, sd = 1 }\n'
        '[[models]]\nname = "f"\nfunction = "f.py:f"\ncost = 1\nisolate = true'
    )
    assert hpcmf_json("run", "c.toml", cwd=tmp_path)["mean"] == {"away": 1}


def test_a_design_goes_on_after_a_crash_as_after_an_error(tmp_path):
    def change(name, u, value):
        return 1 / 0 if name == "low" and u < 0.2 else value

    (tmp_path / "m.py").write_text(
        "import os\nfrom sequential.designs import forrester_with\n"
        "problem = forrester_with(lambda name, u, value: os.abort() if name == 'low' and u < 0.2 else value)"
    )
    (tmp_path / "d.toml").write_text(
        'problem = "m.py:problem"\nthreshold = 10\nbudget = 10\nseed = 1\ninference = "map"\n'
        "integration_points = 512"
    )
    path = os.pathsep.join(
        filter(None, [os.environ.get("PYTHONPATH"), os.path.dirname(os.path.dirname(__file__))])
    )
    found = hpcmf_json("design", "d.toml", "--workers=1", cwd=tmp_path, environment={"PYTHONPATH": path})
    expected = quick(forrester_with(change)).to_dict()
    assert found["state"] == "complete" and found["failed"] == expected["failed"] > 0
    assert found["cost"] == expected["cost"]
