"""Campaigns as jobs of real SLURM daemons. They run side by side, and each test awaits its own."""

import json
import os
import pty
import re
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from cluster.daemons import private_cluster
from invoking import BIN, eventually, hpcmf, hpcmf_json, status_of

from hpcmf.store.reading import Stored

JOBSCRIPTS = Path(__file__).parents[2] / "jobscripts"
AWKWARD = """étude "1" d'été $HOME `id` 50%j #2"""

# Set-up lines make the fine model slow, or give it an accident after a few calls.
MODELS = """
import ctypes, os, pathlib, signal, time
import hpcmf

libc = ctypes.CDLL(None)
if os.environ.get("KILL_AT_ONCE") and os.environ["SLURM_PROCID"] == "1":
    os.kill(os.getpid(), signal.SIGKILL)

def fine(x):
    time.sleep(float(os.environ.get("NAP", 0)))
    if x[0] > 1 and (crash := os.environ.get("CRASH")):
        return {"segfault": ctypes.string_at, "quit": libc._exit, "nan": lambda _: float("nan")}[crash](0)
    with open("calls", "a") as calls:
        count = calls.tell()
        calls.write(".")
    if count >= 15 and (accident := os.environ.get("ACCIDENT")):
        if accident == "raise":
            raise RuntimeError("the mesh is tangled")
        if not os.path.exists("maps"):
            pathlib.Path("maps").write_text(pathlib.Path("/proc/self/maps").read_text())
            time.sleep(2)  # the master commits meanwhile
            os.kill(os.getpid(), signal.Signals[accident])
    return x[0] + 0.3 * x[0] ** 2

models = [hpcmf.Model("fine", fine, 10), hpcmf.Model("coarse", lambda x: x[0], 1)]
problem = hpcmf.Problem(["x"], ["y"], models, sampler=lambda generator, n: generator.normal(size=n))
"""
CAMPAIGN = """
problem = "models.py:problem"
budget = 800
seed = 1
pilot = 10
on_failure = "{on_failure}"

[slurm]
tasks = {tasks}
time = "{time}"
margin = "40s"
partition = "test"
setup = {setup}
{more}
"""
# The first job is cut to a minute, so it has 20 s for more than 20 s of work. Later ones get longer,
# because they compete for the cores with all the other cases.
CUT_SHORT = "scontrol update JobId=$SLURM_JOB_ID TimeLimit=$((SLURM_RESTART_COUNT ? 5 : 1))"
RESTART_ONCE = 'if [ ! -e requeued ]; then touch requeued; scontrol requeue "$SLURM_JOB_ID"; sleep 60; fi'
NO_EXPORT = 'mpi = "pmi2"\noptions = "--export=PYTHONPATH"'
SITE_DEFAULTS = {"SBATCH_PARTITION": "nowhere", "SBATCH_JOB_NAME": "mine", "SBATCH_OUTPUT": "/dev/null"}
CASES = {
    "requeue": {"setup": ["export NAP=1.5", CUT_SHORT], "tasks": 3},
    "resubmit": {"setup": ["export ACCIDENT=SIGUSR1"], "more": 'launcher = "mpiexec"\nchain = "resubmit"'},
    "killed": {"setup": ["export ACCIDENT=SIGKILL"]},
    "killed under mpiexec": {"setup": ["export ACCIDENT=SIGKILL"], "more": 'launcher = "mpiexec"'},
    # After the memory limit has killed a rank, srun exits with 1. No cgroup can be had here to make it.
    "status 1": {
        "setup": ["export ACCIDENT=SIGKILL"],
        "more": """launcher = ["sh", "-c", 'srun --mpi=pmi2 --wait=10 "$@" || exit 1', "launcher"]""",
    },
    "restarted": {"setup": [RESTART_ONCE, "export KILL_AT_ONCE=1"]},
    "other defaults": {"setup": ["export CRASH=nan"], "on_failure": "drop", "more": NO_EXPORT},
    "segfault": {"setup": ["export CRASH=segfault"], "on_failure": "drop"},
    "quit": {"setup": ["export CRASH=quit"], "on_failure": "drop"},
    "failing": {"setup": ["export ACCIDENT=raise"]},
    "too slow": {"setup": ["export NAP=100"], "time": "50s"},
    "no mpi flag": {"more": ""},
    "bad \\ set-up": {"setup": ["source no-such-file", "true"]},
}
SCRIPTS = {"chain.sh": "SIGTERM", "one-node.sh": "", "many-nodes.sh": ""}


def write_campaign(folder, setup=(), tasks=2, time="5m", more='mpi = "pmi2"', on_failure="stop"):
    folder.mkdir(parents=True)
    (folder / "models.py").write_text(MODELS)
    text = CAMPAIGN.format(setup=json.dumps(setup), tasks=tasks, time=time, more=more, on_failure=on_failure)
    (folder / f"{AWKWARD}.toml").write_text(text)
    return folder / f"{AWKWARD}.toml"


@pytest.fixture(scope="module")
def cluster():
    with private_cluster() as running:
        yield running


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("jobs") / AWKWARD


@pytest.fixture(scope="module")
def uninterrupted(root):
    return hpcmf_json("run", write_campaign(root / "uninterrupted"), cwd=root)


@pytest.fixture(scope="module")
def log_of(cluster, root, uninterrupted):
    jobs = {}

    def submit(name):
        file = write_campaign(root / name, **CASES.get(name, {}))
        if name in CASES:
            environment = cluster.environment | (SITE_DEFAULTS if name == "other defaults" else {})
            jobs[name] = hpcmf_json("submit", file.relative_to(root), cwd=root, environment=environment)
            return
        jobs[name] = {"name": name, "log": root.with_name(f"{name}.log")}
        options = ["--nodes=1", "--ntasks=2", "--ntasks-per-node=2", "--time=5", f"--job-name={name}"]
        options += [f"--output={jobs[name]['log']}"]
        options += [f"--export=ALL,ACCIDENT={SCRIPTS[name]},PATH={BIN}:{os.environ['PATH']}"]
        arguments = [file, file.parent / "runs" / AWKWARD]
        cluster.run("sbatch", *options, JOBSCRIPTS / name, *arguments, cwd=file.parent).check_returncode()

    def has_ended(name):
        return not cluster.run("squeue", "--noheader", f"--name={jobs[name]['name']}").stdout

    def awaited(name):
        cluster.wait(jobs[name]["name"])
        return Path(jobs[name]["log"]).read_text()

    for name in (*CASES, *SCRIPTS):
        submit(name)
        if name == "requeue":  # it is short of time, so it gets going before any other starts
            eventually(lambda: any(root.glob("requeue/runs/*/segments/*.h5")) or has_ended("requeue"), 120)
    yield awaited
    for maps in root.glob("*/maps"):
        for left_by_the_kill in re.findall(r"/dev/shm/mpich_\w+", maps.read_text()):
            Path(left_by_the_kill).unlink(missing_ok=True)


def jobs_in(log):
    return re.findall(r"job \d+ \(SLURM (\d+)\): started", log)


def assert_same_result(directory, uninterrupted):
    result = status_of(directory)
    assert result["state"] == "complete"
    for key in ("mean", "stderr", "evaluations", "groups"):
        assert result[key] == uninterrupted[key]


def test_a_second_submission_is_refused(cluster, root):
    file = write_campaign(root / "twice", more='options = "--hold"')
    job = hpcmf_json("submit", file, cwd=root, environment=cluster.environment)["job"]
    assert (
        f"scancel {job}" in hpcmf("submit", file, cwd=root, environment=cluster.environment, status=2).stderr
    )


def test_slurms_refusal_is_passed_on(cluster, root):
    file = write_campaign(root / "refused", more='options = "--partition=nowhere"')
    refusal = hpcmf("submit", file, cwd=root, environment=cluster.environment, status=2).stderr
    assert "Correct [slurm]" in refusal and "invalid partition" in refusal


@pytest.mark.parametrize("case", ["requeue", "resubmit", "killed", "killed under mpiexec", "status 1"])
def test_a_chain_of_jobs_equals_an_uninterrupted_run(log_of, root, uninterrupted, case):
    log = log_of(case)
    ids = jobs_in(log)
    assert len(ids) >= 2 and log.endswith("complete.\n"), log
    assert ("stopped by the time limit" in log) == (case == "requeue")
    assert len(set(ids)) == (1 if case == "requeue" else len(ids))
    assert_same_result(root / case / "runs" / AWKWARD, uninterrupted)


@pytest.mark.parametrize(("case", "jobs"), [("segfault", 1), ("quit", 2)])
def test_one_submission_gets_past_samples_that_end_their_rank(log_of, root, case, jobs):
    file = write_campaign(root / f"{case} as nan", on_failure="drop")
    expected = hpcmf_json("run", file, cwd=root, environment={"CRASH": "nan"})
    log = log_of(case)
    assert len(jobs_in(log)) == jobs and log.endswith("complete.\n") and expected["failed"], log
    assert "Model 'fine' failed 2 times on sample" in log
    assert_same_result(root / case / "runs" / AWKWARD, expected)


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ("failing", "the mesh is tangled"),
        ("too slow", "stored nothing new"),
        ("no mpi flag", "--mpi=pmi2"),
        ("bad \\ set-up", "the set-up failed"),
    ],
)
def test_a_chain_that_cannot_succeed_ends(log_of, case, reason):
    log = log_of(case)
    assert len(jobs_in(log)) == 1 and reason in log and "stopping" in log.splitlines()[-1], log


def test_a_new_job_does_not_count_the_restarts_of_the_one_before(log_of):
    """The requeued job dies with nothing stored and gets its one more try, which ends the chain."""
    log = log_of("restarted")
    assert re.findall(r"job (\d+) .*: started", log) == ["1", "2", "3"] and "stored nothing new" in log, log


def test_the_campaign_file_beats_the_shells_defaults_and_the_set_up_reaches_the_ranks(log_of, root):
    assert log_of("other defaults").endswith("complete.\n")
    assert status_of(root / "other defaults" / "runs" / AWKWARD)["failed"] > 0


def test_commands_typed_in_an_interactive_step(cluster, root, uninterrupted):
    file = write_campaign(root / "interactive")
    file.with_name("c.toml").write_text(file.read_text())
    runs = {"alone": "hpcmf run", "workers": "hpcmf run --workers 2"}
    runs["step"] = "srun --overlap --mpi=pmi2 --ntasks=2 hpcmf run"
    typed = "".join(f"{run} c.toml --dir {name} </dev/null; " for name, run in runs.items())
    keyboard, terminal = pty.openpty()
    command = ["timeout", "200", "srun", "--mpi=pmi2", "--ntasks=2", "--time=5", "--pty", "bash", "--norc"]
    streams, shown = dict.fromkeys(("stdin", "stdout", "stderr"), terminal), b""
    with subprocess.Popen(
        command, env=cluster.environment, cwd=file.parent, start_new_session=True, **streams
    ):
        os.close(terminal)
        with suppress(OSError), open(keyboard, "r+b", buffering=0) as console:  # it ends with an error
            while b"# " not in shown:
                shown += console.read(4096)
            console.write(f"{typed}exit\n".encode())
            while more := console.read(4096):
                shown += more
    for name, workers in {"alone": 1, "workers": 2, "step": 1}.items():
        assert (file.parent / name / "results.h5").exists(), shown
        assert_same_result(file.parent / name, uninterrupted)
        assert [job["workers"] for job in Stored(file.parent / name).record["jobs"]] == [workers]
    assert b"in use" not in shown


@pytest.mark.parametrize("script", SCRIPTS)
def test_the_plain_job_scripts(log_of, root, uninterrupted, script):
    log = log_of(script)
    assert_same_result(root / script / "runs" / AWKWARD, uninterrupted)
    assert ("stopped by SIGTERM" in log) == (script == "chain.sh"), log
