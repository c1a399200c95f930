"""Workers that freeze, hang or are merely slow, and what the progress lines say of them."""

import re
import socket

import pytest
from invoking import hpcmf, status_of

# The waits are cut, so that the tests are quick.
MODELS = """
import os, signal, time
import hpcmf
from hpcmf.driver import progress
from hpcmf.parallel import protocol, stragglers

stragglers.OVERDUE_SECONDS, protocol.FAREWELL_SECONDS, progress.FIRST_LINE_SECONDS = 3, 5, 0.5
trouble, rank, calls = os.environ.get("TROUBLE"), os.environ.get("PMI_RANK"), []

def fine(x):
    if rank == "2" and trouble in ("freeze", "hang"):
        os.kill(os.getpid(), signal.SIGSTOP) if trouble == "freeze" else time.sleep(1000)
    if trouble == "slow" and rank == "2" and len(calls) == 2 and not os.path.exists("slow"):
        open("slow", "w").write(repr(x[0]))
    calls.append(x)
    time.sleep(10 if os.path.exists("slow") and open("slow").read() == repr(x[0]) else 0.02 * bool(trouble))
    return x[0] + x[0] ** 2

def problem(ranks=1):
    setup = lambda comm: time.sleep(3 * (trouble == "set-up"))
    first = hpcmf.Model("fine", fine, 10, ranks=ranks, setup=setup)
    models = [first, hpcmf.Model("coarse", lambda x: x[0], 1)]
    return hpcmf.Problem(["x"], ["y"], models, sampler=lambda generator, n: generator.random(n))
"""


def campaign(folder, trouble, workers, ranks=1):
    """The result, and stderr."""
    (folder / "m.py").write_text(MODELS)
    (folder / "c.toml").write_text(f'problem = "m.py:problem"\nbudget = 600\narguments.ranks = {ranks}')
    done = hpcmf("run", "c.toml", f"--workers={workers}", cwd=folder, environment={"TROUBLE": trouble})
    return status_of(folder / "runs/c"), done.stderr


def essence(result):
    return [result[key] for key in ("state", "mean", "stderr", "evaluations", "cost")]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return essence(campaign(tmp_path_factory.mktemp("alone"), "", 0)[0])


@pytest.mark.parametrize(("workers", "ranks", "named"), [(2, 1, "rank 2"), (4, 2, "ranks 1, 2")])
def test_the_tasks_of_a_frozen_worker_go_to_others(tmp_path, alone, workers, ranks, named):
    result, stderr = campaign(tmp_path, "freeze", workers, ranks)
    assert essence(result) == alone and f"from {named} on {socket.gethostname()}" in stderr
    assert any(f"{named} on" in warning for warning in result["warnings"])


def test_a_worker_that_hangs_in_python_is_interrupted_and_ends_in_good_order(tmp_path, alone):
    result, stderr = campaign(tmp_path, "hang", 2)
    assert essence(result) == alone and "from rank 2" in stderr and "abort" not in stderr.lower()


def test_a_slow_sample_is_counted_once_and_progress_says_who_is_awaited(tmp_path, alone):
    result, stderr = campaign(tmp_path, "slow", 3)
    assert essence(result) == alone and not any("No answer" in each for each in result["warnings"])
    assert re.search(r"waiting for ranks? \d.*% done.* \? remaining", stderr), stderr


def test_progress_says_when_workers_are_setting_up(tmp_path):
    stderr = campaign(tmp_path, "set-up", 2)[1]
    assert re.search(r"pilot, 2 workers setting up.* \? remaining", stderr), stderr
