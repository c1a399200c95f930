"""Campaigns on several SLURM nodes. Each must end with the result of one undisturbed process."""

import json
import re
from pathlib import Path

import pytest
from cluster.nodes import several_nodes
from external.quadrature import built, ranks_in
from invoking import BIN, eventually, hpcmf_json, status_of

MODELS = """
import math, os, signal, socket, time
import hpcmf

def fine(x):
    host, accident = socket.gethostname(), os.environ.get("ACCIDENT")
    with open("calls", "a") as calls:
        print(host, file=calls)
    if accident and host != os.environ["FIRST"] and len(open("calls").readlines()) > 8:
        if not os.path.exists("victim"):
            with open("victim", "x") as victim:
                print(host, os.environ["PMI_RANK"], file=victim)
            os.kill(os.getpid(), signal.SIGSTOP)
    time.sleep(0.2 * bool(accident))
    return math.expm1(x[0]) / x[0]

def problem(program=None, ranks=4):
    first = hpcmf.command("fine", program, 10, ranks=ranks) if program else hpcmf.Model("fine", fine, 10)
    models = [first, hpcmf.Model("coarse", lambda x: math.exp(x[0] / 2), 0.5)]
    return hpcmf.Problem(["a"], ["y"], models, sampler=lambda generator, n: generator.random(n))
"""
CAMPAIGN = """
problem = "models.py:problem"
budget = {budget}
pilot = 4

[arguments]
{arguments}

[slurm]
nodes = 2
tasks_per_node = {tasks}
time = "10m"
setup = ["export ACCIDENT={accident} FIRST=$(hostname)"]
{more}
"""
SCRIPT = '#!/bin/sh\necho "Solving for $1"\nsrun "$(dirname "$0")/quadrature" "$@"\n'


@pytest.fixture(scope="module")
def nodes():
    with several_nodes() as running:
        yield running


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    path = built(tmp_path_factory.mktemp("program"))
    path.with_name("solve.sh").write_text(SCRIPT)
    path.with_name("solve.sh").chmod(0o755)
    return path


def write_campaign(folder, tasks=2, budget=1000, accident="", more='mpi = "pmi2"', **arguments):
    folder.mkdir(exist_ok=True)
    (folder / "models.py").write_text(MODELS)
    table = "\n".join(f"{key} = {json.dumps(value)}" for key, value in arguments.items())
    text = CAMPAIGN.format(budget=budget, arguments=table, tasks=tasks, accident=accident, more=more)
    (folder / "c.toml").write_text(text)


def submitted(nodes, folder):
    done = nodes.run(BIN / "hpcmf", "submit", "c.toml", "--json", cwd=folder)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def finished(nodes, job, folder):
    """The log, and the result."""
    nodes.wait(job["name"])
    log = Path(job["log"]).read_text()
    assert log.endswith("complete.\n"), log
    return log, status_of(folder / "runs/c")


def essence(result):
    return [result[key] for key in ("state", "mean", "stderr", "evaluations", "groups", "cost", "failed")]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    write_campaign(folder := tmp_path_factory.mktemp("alone"))
    return essence(hpcmf_json("run", "c.toml", cwd=folder))


@pytest.fixture(scope="module")
def alone_with_program(tmp_path_factory, program):
    folder = tmp_path_factory.mktemp("alone")
    write_campaign(folder, budget=60, program=[str(program), "{a}", str(folder / "ranks")])
    result = hpcmf_json("run", "c.toml", cwd=folder)
    assert {rank["size"] for rank in ranks_in(folder / "ranks")} == {"4"}
    return essence(result)


@pytest.mark.parametrize(
    ("name", "tasks", "more", "hosts"),
    [
        # The master takes a place on the first node, so only the second can hold a team.
        ("quadrature", 4, 'mpi = "pmi2"', 1),
        ("solve.sh", 3, 'mpi = "pmi2"', 2),
        ("quadrature", 3, 'launcher = "mpiexec"', 2),
    ],
    ids=["inside a node", "srun in a script, across nodes", "mpiexec, across nodes"],
)
def test_a_program_of_four_ranks_runs_inside_the_job(
    nodes, tmp_path, program, alone_with_program, name, tasks, more, hosts
):
    command = [str(program.with_name(name)), "{a}", str(tmp_path / "ranks")]
    write_campaign(tmp_path, tasks, budget=60, more=more, program=command)
    job = submitted(nodes, tmp_path)
    _, result = finished(nodes, job, tmp_path)
    assert essence(result) == alone_with_program
    ranks = ranks_in(tmp_path / "ranks")
    assert len(ranks) == 4 * result["evaluations"]["fine"]
    assert {(rank["size"], rank["job"], rank["deck"]) for rank in ranks} == {("4", job["job"], "1")}
    assert len({rank["host"] for rank in ranks}) == hosts


def victim_of(folder):
    return eventually(lambda: (folder / "victim").exists() and (folder / "victim").read_text().split(), 150)


def test_a_frozen_worker_is_named_and_the_others_finish(nodes, tmp_path, alone):
    write_campaign(tmp_path, accident="freeze")
    log, result = finished(nodes, submitted(nodes, tmp_path), tmp_path)
    host, rank = victim_of(tmp_path)
    assert essence(result) == alone and log.count("started.") == 1
    assert re.search(f"No answer for [0-9:]+ from rank {rank} on {host}", log), log
    assert any(f"rank {rank} on {host}" in warning for warning in result["warnings"])


def test_the_campaign_outlives_a_node(nodes, tmp_path, alone):
    """It comes last, since the node stays dead."""
    write_campaign(tmp_path, accident="death")
    job = submitted(nodes, tmp_path)
    nodes.crash(dead := victim_of(tmp_path)[0])
    log, result = finished(nodes, job, tmp_path)
    assert essence(result) == alone and log.count("started.") == 2
    assert set((tmp_path / "calls").read_text().split()) == {"n1", "n2", "n3"} > {dead}
