"""Real MPI: results that do not depend on the ranks, and errors that end the job."""

import json
import os
import sys

import pytest
import toy
from invoking import hpcmf as command
from invoking import hpcmf_json
from jobs import started
from launchers import OPEN_MPI, launchers, needs_open_mpi

from hpcmf.store.reading import Stored

SCRIPT = """
import json, sys
from mpi4py import MPI
sys.path.insert(0, {tests!r})
import hpcmf, toy

rank = MPI.COMM_WORLD.rank
{body}
with open(f"rank{{rank}}.json", "w") as file:
    json.dump(found, file)
"""


def run_script(folder, body, ranks, launcher=("mpiexec",)):
    """What each rank found, and the finished job's status and stderr."""
    (folder / "script.py").write_text(SCRIPT.format(tests=os.path.dirname(toy.__file__), body=body))
    with started(
        *([*launcher, "-n", ranks] if ranks > 1 else []), sys.executable, "script.py", cwd=folder
    ) as job:
        stderr = job.communicate(timeout=120)[1]
    return (
        [json.loads(path.read_text()) for path in sorted(folder.glob("rank*.json"))],
        job.returncode,
        stderr,
    )


CAMPAIGNS = """
goals = [{"method": "mc", "budget": 100 * count} for count in (1, 7, 101)]
goals += [{"method": method, "budget": 6e4, "pilot": 7} for method in ("mlblue", "mfmc", "mlmc")]
goals += [{"tolerance": 0.002, "quantities": ["sd(q)", "P(q > 2.5)"], "targets": ["q"]}]
goals += [{"budget": 2e4, "on_failure": "drop", "unbiased": True}]
found = []
for number, goal in enumerate(goals):
    problem = toy.problem(fault="nan", above=0.9 if "on_failure" in goal else 2)
    result = hpcmf.run(problem, f"run{number}" if number % 2 else None, **goal).to_dict()
    found.append([result[key] for key in ("evaluations", "groups", "mean", "stderr", "cost", "failed")])
"""


@pytest.fixture(scope="module")
def in_process(tmp_path_factory):
    (found,), _, _ = run_script(tmp_path_factory.mktemp("alone"), CAMPAIGNS, 1)
    assert [each[0]["fine"] for each in found[:3]] == [1, 7, 101] and found[3][0]["coarse"] > 50_000
    return found


@pytest.mark.parametrize(
    "workers, launcher",
    [*((workers, ["mpiexec"]) for workers in (1, 2, 3)), pytest.param(2, OPEN_MPI, marks=needs_open_mpi)],
)
def test_every_rank_gets_the_same_bits_on_any_number_of_workers(tmp_path, in_process, workers, launcher):
    found, status, stderr = run_script(tmp_path, CAMPAIGNS, workers + 1, launcher)
    assert status == 0, stderr
    assert found == [in_process] * (workers + 1)


@launchers
def test_a_model_error_can_be_caught_on_every_rank_and_the_ranks_go_on(tmp_path, launcher):
    body = """
try:
    hpcmf.run(toy.problem(fault="raise", above=0.5), budget=1e4)
except hpcmf.ModelError as error:
    found = [str(error), hpcmf.run(toy.problem(), budget=1e3).state]
"""
    found, status, stderr = run_script(tmp_path, body, 3, launcher)
    assert status == 0 and len(found) == 3, stderr
    assert all("in _diverge" in message and state == "complete" for message, state in found)


@launchers
def test_an_exception_in_a_script_on_one_rank_ends_the_job(tmp_path, launcher):
    body = "assert rank != 1, 'only here'\nfound = hpcmf.run(toy.problem(), budget=1e3).state"
    found, status, stderr = run_script(tmp_path, body, 3, launcher)
    assert status != 0 and "AssertionError: only here" in stderr and not found


@pytest.mark.parametrize(
    "fault, message",
    [
        ("import", "ImportError: only this rank lacks a library"),
        ("setup", "The set-up of model 'fine' failed"),
        ("raise", "ArithmeticError: Newton did not converge"),
        ("stuck", "cannot be interrupted"),
    ],
)
def test_an_error_on_any_rank_ends_the_job_with_one_message(tmp_path, fault, message):
    limit = {"timeout": 0.1} if fault == "stuck" else {}
    toy.campaign_file(tmp_path, fault=fault, above=0.5, **limit)
    stderr = command("run", "campaign.toml", "--workers", "2", cwd=tmp_path, status=1).stderr
    assert stderr.count(message) == 1 and (fault == "stuck" or "toy.py" in stderr)


@launchers
def test_bad_input_under_a_launcher_is_reported_once_with_status_2(tmp_path, launcher):
    toy.campaign_file(tmp_path, "budgte = 100")
    stderr = command("run", "campaign.toml", cwd=tmp_path, status=2, launcher=[*launcher, "-n", "3"]).stderr
    assert stderr.count("Did you mean 'budget'") == 1


def test_ranks_that_know_only_a_port_are_one_world(tmp_path):
    toy.campaign_file(tmp_path)
    launcher = ["mpiexec", "-pmi-port", "-iface", "lo", "-n", "3"]
    assert hpcmf_json("run", "campaign.toml", cwd=tmp_path, launcher=launcher)["state"] == "complete"
    assert [job["workers"] for job in Stored(tmp_path / "runs/campaign").record["jobs"]] == [2]


def test_a_later_rank_of_another_mpis_launcher_does_not_run_the_campaign_alone(tmp_path):
    toy.campaign_file(tmp_path)
    refusal = command("run", "campaign.toml", cwd=tmp_path, status=2, environment={"PALS_RANKID": "1"})
    assert "each sees an MPI world of size 1" in refusal.stderr


TEAMS = """
import numpy as np
from scipy import stats
teams = []

def distributed(x):
    comm = teams[0]
    if comm.rank == comm.size - 1 and x[0] > limit:
        raise ValueError("one rank alone")
    total = comm.allreduce(np.exp(x[0]) / comm.size) if limit != 0.9 else np.exp(x[0])
    return total if comm.rank == 0 else None

used = set()
def serial(x):
    used.add(rank)
    return x[:, 0]

limit, options = {limit}, dict(budget=900, pilot=20, max_samples=dict(fine=20), on_failure="drop")
models = [
    hpcmf.Model("fine", distributed, 10, setup=teams.append, ranks=2),
    hpcmf.Model("coarse", serial, 0.001, vectorized=True),
]
result = hpcmf.run(hpcmf.Problem({{"x": stats.uniform()}}, ["y"], models), **options)
found = [result.mean, result.failed, [comm.size for comm in teams], bool(used)]
"""


@pytest.fixture(scope="module", params=[2, 0.9])
def limit(request):
    return request.param


@pytest.fixture(scope="module")
def alone(tmp_path_factory, limit):
    (found,), _, _ = run_script(tmp_path_factory.mktemp("alone"), TEAMS.format(limit=limit), 1)
    return found


@launchers
def test_a_team_shares_a_communicator_while_serial_models_use_every_worker(tmp_path, launcher, limit, alone):
    found, status, stderr = run_script(tmp_path, TEAMS.format(limit=limit), 4, launcher)
    assert status == 0, stderr
    assert all(each[:2] == alone[:2] for each in found) and bool(alone[1]) == (limit < 1)
    sizes = found[1][2]  # one for each set-up, and each failed try is followed by another
    assert set(sizes) == {2} and 2 * alone[1] <= len(sizes) <= 2 * alone[1] + 1
    assert [each[2:] for each in found] == [[[], False], [sizes, True], [sizes, True], [[], True]]


def test_a_rank_that_abandons_its_team_in_a_collective_call_ends_the_job(tmp_path):
    _, status, stderr = run_script(tmp_path, TEAMS.format(limit=0.5), 3)
    assert status != 0 and "ValueError: one rank alone" in stderr


def test_too_few_workers_for_a_team_are_refused(tmp_path):
    _, status, stderr = run_script(tmp_path, TEAMS.format(limit=2), 2)
    assert status != 0 and stderr.count("Use --workers 2 or more") == 1


@launchers
def test_estimate_splits_the_stored_samples_over_the_ranks(tmp_path, launcher):
    toy.campaign_file(tmp_path, 'budget = 3e5\nquantities = ["sd(q)"]\ntargets = ["q"]')
    ran = hpcmf_json("run", "campaign.toml", cwd=tmp_path)
    again = hpcmf_json("estimate", "runs/campaign", cwd=tmp_path, launcher=[*launcher, "-n", "3"])
    assert again["groups"] == ran["groups"] and ran["evaluations"]["coarse"] > 10 * 2**14
    assert again["mean"] == pytest.approx(ran["mean"], rel=1e-12)
    assert again["stderr"] == pytest.approx(ran["stderr"], rel=1e-9)


def test_each_rank_has_one_blas_thread_unless_the_user_says_otherwise(tmp_path, monkeypatch):
    body = """
import threadpoolctl
threads = lambda x: float(max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))
found = hpcmf.run(hpcmf.Problem([], ["threads"], [hpcmf.Model("m", threads, 1)]), budget=2).mean["threads"]
"""
    for name in [name for name in os.environ if name.endswith("_NUM_THREADS")]:
        monkeypatch.delenv(name)
    assert run_script(tmp_path, body, 2)[0] == [1, 1]
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert run_script(tmp_path, body, 2)[0] == [min(2, len(os.sched_getaffinity(0)))] * 2
