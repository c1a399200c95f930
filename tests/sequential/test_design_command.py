"""`hpcmf design` as a user runs it, alone and on real MPI workers."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from invoking import eventually
from sequential.designs import error

import hpcmf

SETTINGS = 'threshold = 10\nbudget = 13.5\nseed = 1\ninference = "map"\nintegration_points = 512\n'
# Each run is logged as it starts. While the file "hold" exists, the first added fine run does not end.
MODELS = """
import os, pathlib, time
import hpcmf
from hpcmf.problems import forrester

here = pathlib.Path(__file__).parent

def logged(model):
    def function(points):
        with open(here / "log", "a") as log:
            print(model.name, points[0, 0], os.getpid(), file=log)
        if model.name == "high" and (here / "log").read_text().count("high") == 4:
            while (here / "hold").exists():
                time.sleep(0.02)
        return model.function(points)
    return hpcmf.Model(model.name, function, model.cost, vectorized=True)

problem = hpcmf.Problem(forrester.problem.inputs.marginals, ["f"], [*map(logged, forrester.problem.models)])
"""


@pytest.fixture
def start(tmp_path):
    """Starts a command in a folder that holds a design file, and ends whatever is left of it."""
    (tmp_path / "models.py").write_text(MODELS)
    (tmp_path / "design.toml").write_text(f'problem = "models.py:problem"\nverify = false\n{SETTINGS}')
    started = []

    def start(*words):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, "-m", "hpcmf", *words]
        started.append(subprocess.Popen(command, cwd=tmp_path, **pipes))
        return started[-1]

    yield start
    (tmp_path / "hold").unlink(missing_ok=True)
    for process in started:
        process.terminate()
        process.communicate(timeout=60)


def ending(process, status=0):
    output, errors = process.communicate(timeout=180)
    assert process.returncode == status and "Traceback" not in errors, errors
    return output, errors


def logged(folder):
    return (
        [line.split() for line in (folder / "log").read_text().splitlines()]
        if (folder / "log").exists()
        else []
    )


def held(folder):
    return sum(name == "high" for name, _, _ in logged(folder)) >= 4


def test_workers_go_on_while_a_long_run_is_in_progress(start, tmp_path):
    (tmp_path / "hold").touch()
    process = start("design", "design.toml", "--workers", "2", "--json")
    eventually(lambda: held(tmp_path), 120)
    count = len(logged(tmp_path))
    eventually(lambda: len(logged(tmp_path)) >= count + 3, 120)
    running = hpcmf.load(tmp_path / "runs/design")
    assert running.state == "running" and 0 < running.probability < 1
    (tmp_path / "hold").unlink()
    summary = json.loads(ending(process)[0])
    result = hpcmf.load(tmp_path / "runs/design")
    assert summary == result.to_dict() and (result.state, result.cost) == ("complete", 13.5)
    assert len({pid for _, _, pid in logged(tmp_path)}) == 2 and len(logged(tmp_path)) == len(result.runs)
    assert [run.index for run in result.runs] != sorted(run.index for run in result.runs)
    assert error(result) < 0.1


def test_a_kill_loses_no_finished_run(start, tmp_path):
    (tmp_path / "hold").touch()
    process = start("design", "design.toml")
    eventually(lambda: held(tmp_path), 120)
    process.send_signal(signal.SIGKILL)
    process.wait(timeout=60)
    before = logged(tmp_path)
    killed = json.loads(ending(start("status", "runs/design", "--json"))[0])
    assert (killed["state"], killed["progress"]) == ("stopped", len(before) - 1)
    (tmp_path / "hold").unlink()
    assert "P(f > 10) = 0.47" in ending(start("design", "design.toml"))[0]
    result = hpcmf.load(tmp_path / "runs/design")
    # Only the run that was cut short is made twice.
    assert (
        logged(tmp_path)[len(before)][:2] == before[-1][:2] and len(logged(tmp_path)) == len(result.runs) + 1
    )


def test_the_time_limit_stops_a_design_resumably(start, tmp_path):
    output, _ = ending(start("design", "design.toml", "--max-time", "1ms", "--json"), 75)
    assert json.loads(output)["stopped_by"] == "the time limit"
    assert hpcmf.load(tmp_path / "runs/design").probability is None


def test_a_file_may_declare_programs_and_name_tables_beside_it(start, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/runs.csv").write_bytes(b"\xef\xbb\xbfx;y\r\n0,1;0,01\r\n0,5;0,25\r\n0,9;0,81\r\n")
    np.savetxt(tmp_path / "in/points.csv", (np.arange(100) + 0.5) / 100, header="x", comments="")
    (tmp_path / "in/square.toml").write_text("""
        threshold = 0.49
        budget = 8
        initial = "runs.csv"
        measure = "points.csv"
        outputs = ["y"]
        inputs.x = { distribution = "uniform", low = 0, high = 1 }
        [[models]]
        name = "square"
        command = ["awk", "BEGIN {{ print {x} * {x} }}"]
        cost = 1
    """)
    summary = json.loads(ending(start("design", "in/square.toml", "--json"))[0])
    assert summary["probability"] == pytest.approx(0.3, abs=0.005)


@pytest.mark.parametrize(
    ("settings", "message"),
    [("budget = 5", "has no `threshold`"), (SETTINGS.replace("13.5", "1"), "The initial design costs")],
)
def test_bad_files_are_refused_with_the_cause(start, tmp_path, settings, message):
    (tmp_path / "bad.toml").write_text(f'problem = "models.py:problem"\n{settings}')
    _, errors = ending(start("design", "bad.toml"), 2)
    assert message in errors and not logged(tmp_path)
