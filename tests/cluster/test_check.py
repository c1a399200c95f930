"""`hpcmf check`, alone and on real MPI ranks."""

import pytest
from invoking import BIN, hpcmf, hpcmf_json

HEAD = """
import os, time
import numpy as np
from scipy import stats
import hpcmf
from hpcmf import Model

class Summed:
    def setup(self, comm):
        self.comm = comm
    def __call__(self, x):
        return self.comm.allreduce(1) + x[0]

state = {"last": 0.0}
def warm_started(x):
    state["last"] = x[0] + 1e-3 * state["last"]
    return state["last"]

def broken(x):
    raise RuntimeError("no licence")
"""


def write(folder, models, keys="budget = 1e4"):
    problem = f'problem = hpcmf.Problem({{"x": stats.uniform(0, 1)}}, ["y"], [{models}])'
    (folder / "models.py").write_text(HEAD + problem)
    (folder / "c.toml").write_text(f'problem = "models.py:problem"\n{keys}')


def states(report):
    return {model["name"]: model["state"] for model in report["models"]}


def test_each_kind_of_fault_is_told_apart(tmp_path):
    write(
        tmp_path,
        """Model("good", lambda x: time.sleep(0.2) or x[0]),
        Model("noisy", lambda x, rng: x[0] + rng.normal(), stochastic=True),
        Model("warm", warm_started),
        Model("unseeded", lambda x: x[0] + np.random.normal()),
        Model("batched", lambda x: x[:, 0] - x.mean() + 1, vectorized=True),
        Model("constant", lambda x: 1.0),
        Model("broken", broken),
        Model("nan", lambda x: np.nan),
        Model("late", lambda x: time.sleep(60), timeout=0.2),
        hpcmf.surrogate("fit", of="good")""",
    )
    report = hpcmf_json("check", "c.toml", cwd=tmp_path, status=1)
    assert states(report) == {
        **dict.fromkeys(["good", "noisy", "constant"], "ok"),
        **dict.fromkeys(["warm", "unseeded", "batched"], "unrepeatable"),
        **dict.fromkeys(["broken", "nan", "late"], "failed"),
        "fit": "untrained",
    }
    assert report["models"][0]["seconds"] >= 0.2
    for cause in ("'warm' depends on what ran before", "no licence", "NaN", "timed out"):
        assert any(cause in error for error in report["errors"])
    assert any("'constant' gave the same values" in warning for warning in report["warnings"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.toml", "models.py"]


def test_workers_form_teams_and_are_compared(tmp_path):
    models = """Model("serial", Summed()), Model("pair", Summed(), ranks=2),
        Model("local", lambda x: x[0] + os.getpid() % 1000)"""
    write(tmp_path, models, "budget = 1e4\n[slurm]\ntasks = 2")
    report = hpcmf_json("check", "c.toml", "--workers", "2", cwd=tmp_path, status=1)
    assert report["environment"]["ranks"] == 3 and report["environment"]["mpi"]
    assert states(report) == {"serial": "ok", "pair": "ok", "local": "unrepeatable"}
    serial, pair, _ = (model["values"]["y"] for model in report["models"])
    assert pair - serial == pytest.approx(1)
    assert "depends on the worker" in report["errors"][0] and "Raise `tasks`" in report["errors"][1]


def test_a_design_passes_under_mpiexec_and_is_reported_once(tmp_path):
    hpcmf("init", "--kind", "forrester", cwd=tmp_path)
    text = hpcmf("check", "campaign.toml", cwd=tmp_path, launcher=[BIN / "mpiexec", "-n", "2"]).stdout
    assert text.count("2 ranks on 1 node") == text.count("The check passed.") == 1


def test_a_directory_that_cannot_be_used(tmp_path):
    write(tmp_path, 'Model("only", lambda x: x[0], 1)', "budget = 100")
    assert (
        "Cannot write in" in hpcmf("check", "c.toml", "--dir", "c.toml/runs", cwd=tmp_path, status=1).stdout
    )
    hpcmf("run", "c.toml", "--seed", "5", cwd=tmp_path)
    assert "the seed was 5" in hpcmf("check", "c.toml", cwd=tmp_path, status=2).stderr
