"""Commands with `ranks` and `threads`, on one machine."""

import os
import shutil
import signal
import subprocess

import pytest
from external.declaring import INPUTS, declared
from external.quadrature import built, midpoint_rule, ranks_in
from invoking import BIN, alive, eventually, hpcmf, hpcmf_json
from jobs import kill, ranks_of, started
from launchers import needs_open_mpi

from hpcmf.errors import InputError
from hpcmf.parallel.teams import team_layout

# Open MPI's headers would bring a Fortran compiler with them, so the few names are declared here.
WORLD_SIZE = r"""
int printf(const char *, ...), MPI_Init(void *, void *), MPI_Comm_size(void *, int *), MPI_Finalize(void);
extern char ompi_mpi_comm_world[512];
int main(void) {
    int size;
    MPI_Init(0, 0), MPI_Comm_size(ompi_mpi_comm_world, &size), printf("f = %d\n", size);
    return MPI_Finalize();
}
"""
AS_ROOT = """
[models.environment]
OMPI_ALLOW_RUN_AS_ROOT = 1
OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
OMPI_MCA_btl = "self,vader"
OMPI_MCA_oob_tcp_if_include = "lo"
"""


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return built(tmp_path_factory.mktemp("program"))


@pytest.fixture
def folder(tmp_path, program):
    shutil.copy(program, tmp_path)
    return tmp_path


def write_campaign(folder, keys, seconds=0, top="budget = 3"):
    model = f'name = "m"\ncommand = "./quadrature {{x}} {{here}}/ranks {seconds}"\n{keys}'
    (folder / "c.toml").write_text(f'outputs = ["y"]\n{top}\n{INPUTS}\n[[models]]\n{model}')


def any_alive(ranks):
    return any(alive(rank["pid"]) for rank in ranks)


@pytest.mark.parametrize(
    "keys",
    [
        'command = "./quadrature {x} {here}/ranks"',
        'command = "./quadrature {x} {here}/ranks"\nlauncher = "mpiexec -np {ranks}"',
        'command = "mpiexec -n {ranks} {here}/quadrature {x} {here}/ranks"',
        'command = "sh own.sh {x} {ranks} {here}"',
    ],
)
def test_the_program_is_launched_once_on_all_its_ranks(folder, keys):
    (folder / "own.sh").write_text('mpiexec -n "$2" "$3/quadrature" "$1" "$3/ranks"\n')
    problem = declared(folder, f"{keys}\nranks = 3\nthreads = 2", '"y"')
    assert problem.evaluate("m", [0.7, 0]) == pytest.approx(midpoint_rule(0.7, 3), rel=1e-14)
    assert [(rank["size"], rank["threads"]) for rank in ranks_in(folder / "ranks")] == [("3", "2")] * 3


@needs_open_mpi
def test_a_program_of_another_mpi_gets_that_ones_launcher(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")  # the few variables that it then gets must not mislead it
    (tmp_path / "size.c").write_text(WORLD_SIZE)
    subprocess.run(["cc", "size.c", "-o", "size", "-l:libmpi.so.40"], cwd=tmp_path, check=True)
    problem = declared(tmp_path, f'command = "./size {{x}}"\nranks = 2\n{AS_ROOT}')
    assert problem.evaluate("m", [0.7, 0]) == 2


@pytest.mark.parametrize("workers", [0, 2])
def test_the_cost_counts_every_core(folder, workers):
    write_campaign(folder, "ranks = 2", seconds=1, top='budget = "100 core-seconds"\nmax_samples = { m = 3 }')
    result = hpcmf_json("run", "c.toml", f"--workers={workers}", cwd=folder)
    assert result["evaluations"] == {"m": 3} and result["model_costs"]["m"] > 2
    assert len(ranks_in(folder / "ranks")) == 6 and not any("ranks" in each for each in result["warnings"])


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
@pytest.mark.parametrize(("keys", "counts"), [("ranks = 2", ["1", "1"]), ("threads = 2", ["2"])])
def test_the_program_runs_on_the_cores_of_its_workers(folder, keys, counts):
    write_campaign(folder, f"{keys}\ncost = 1", top="budget = 1")
    first, second = sorted(os.sched_getaffinity(0))[:2]
    launcher = ["mpiexec", "-bind-to", f"user:{first},{second},{first}", "-n", "3"]
    hpcmf("run", "c.toml", cwd=folder, launcher=launcher)
    ranks = sorted(ranks_in(folder / "ranks"), key=lambda rank: rank["rank"])
    assert [rank["cpus"] for rank in ranks] == counts
    assert len(ranks) == 1 or [int(rank["cpu"]) for rank in ranks] == [second, first]


def test_a_time_out_ends_every_rank(folder):
    write_campaign(folder, "ranks = 2\ncost = 1\ntimeout = 4", seconds=100, top="budget = 1\nretries = 0")
    assert "timed out" in hpcmf("run", "c.toml", "--workers=2", cwd=folder, status=1).stderr
    assert len(ranks := ranks_in(folder / "ranks")) == 2
    eventually(lambda: not any_alive(ranks), 10)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_stop_or_a_kill_ends_every_rank(folder, number):
    write_campaign(folder, "ranks = 2\ncost = 1", seconds=100)
    with started("mpiexec", "-n", 3, BIN / "hpcmf", "run", "c.toml", cwd=folder) as job:
        eventually(lambda: len(ranks_in(folder / "ranks")) == 2, 100)
        kill([ranks_of(job)[1]], number)
        stderr = job.communicate(timeout=60)[1]
    assert number == signal.SIGKILL or (job.returncode == 75 and "abort" not in stderr.lower()), stderr
    eventually(lambda: not any_alive(ranks_in(folder / "ranks")), 10)


def test_too_few_workers_and_stray_keys_are_refused(folder):
    write_campaign(folder, "ranks = 2\nthreads = 2")
    assert "needs 4 cores" in hpcmf("run", "c.toml", "--workers=1", cwd=folder, status=2).stderr
    with pytest.raises(InputError, match="`threads` has no effect on a model with a url"):
        declared(folder, 'url = "http://127.0.0.1:1"\nthreads = 2')


@pytest.mark.parametrize(
    ("hosts", "size", "threads", "teams"),
    [
        ("aaabbbbcccc", 4, 1, ["bbbb", "cccc"]),
        ("aaabbbb", 2, 1, ["aa", "bb", "bb"]),
        ("babab", 2, 1, ["bb", "aa"]),
        ("abbccddee", 4, 1, ["bbcc", "ddee"]),
        ("aabbb", 4, 2, ["aabb"]),
        ("abc", 2, 2, []),
    ],
)
def test_teams_stay_inside_a_node_where_they_fit(hosts, size, threads, teams):
    layout = team_layout(hosts, size, threads)
    assert ["".join(hosts[worker] for worker in team) for team in layout] == teams
    assert len({worker for team in layout for worker in team}) == size * len(teams)
