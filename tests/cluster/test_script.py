"""The `[slurm]` table and the script made from it. No SLURM is needed."""

import subprocess
from pathlib import Path

import pytest
from external.declaring import INPUTS
from invoking import BIN, hpcmf

from hpcmf.cli.either_kind import refuse_what_the_job_would
from hpcmf.config.file import read_campaign
from hpcmf.errors import InputError
from hpcmf.files.schema import validated
from hpcmf.slurm.script import Job
from hpcmf.slurm.settings import SlurmSettings


def script(**keys):
    return Job(validated(SlurmSettings, keys, "c.toml"), "run", Path("/a/c.toml"), Path("/a/runs/c")).script()


def test_every_key_reaches_the_script():
    text = script(
        nodes=4, tasks_per_node=32, time="1-12:00:30", partition="big", account=1234, options="--mem=0",
        setup="module load a\nmodule load b", mpi="pmix", launcher="srun --cpu-bind=cores", max_jobs=7,
    )  # fmt: skip
    options = "nodes=4 ntasks=128 ntasks-per-node=32 time=36:01:00 partition=big account=1234 mem=0 requeue"
    assert {f"#SBATCH --{option}" for option in options.split()} <= set(text.splitlines())
    for part in ("\nmodule load a\nmodule load b\n", "--cpu-bind=cores --mpi=pmix", "margin=600", ">= 7"):
        assert part in text
    subprocess.run(["bash", "-n"], input=text, text=True, check=True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time": 90}, 'a unit, such as "90m"'),
        ({"time": "1:30"}, "hours or minutes"),
        ({"partiton": "big"}, "Did you mean 'partition'"),
        ({"account": "my project"}, "one word"),
        ({"options": ["mem=4G"]}, "not an sbatch option"),
        ({"options": ["--mem=4G\nls"]}, "one line"),
        ({"tasks": 2, "nodes": 4}, "cannot fill"),
        ({"tasks": 2, "tasks_per_node": 2}, "not both"),
        ({"time": "5m", "margin": "10m"}, "no time to work"),
        ({"launcher": "mpiexec", "mpi": "pmi2"}, "srun's --mpi"),
    ],
)
def test_mistakes_name_the_fix(keys, message):
    with pytest.raises(InputError, match=message):
        script(**keys)


def test_a_dry_run_of_a_design_writes_nothing_and_a_real_one_needs_slurm(tmp_path):
    hpcmf("init", "--kind", "forrester", cwd=tmp_path)
    assert ' design "$campaign"' in hpcmf("submit", "campaign.toml", "--dry-run", cwd=tmp_path).stdout
    refusal = hpcmf("submit", "campaign.toml", cwd=tmp_path, environment={"PATH": str(BIN)}, status=1)
    assert "login node" in refusal.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["campaign.toml"]


@pytest.mark.parametrize("setup", ["", 'setup = "module load solver"'])
@pytest.mark.parametrize(
    ("top", "model", "message"),
    [
        ("", "tiemout = 5", "Did you mean 'timeout'"),
        ("max_samples = { fien = 5 }", "", "Did you mean 'fine'"),
        ('surrogates = [{ kind = "polynomial", degre = 2 }]', "", "Did you mean 'degree'"),
    ],
)
def test_submit_refuses_what_the_job_would(tmp_path, setup, top, model, message):
    def check(top, model):
        program = "solver-from-a-module" if setup else "echo"
        (tmp_path / "c.toml").write_text(
            f'outputs = ["y"]\nbudget = 9\n{top}\n{INPUTS}'
            f'[[models]]\nname = "fine"\ncommand = "{program} {{x}}"\n{model}\n[slurm]\n{setup}'
        )
        refuse_what_the_job_would(read_campaign(tmp_path / "c.toml"))

    check("", "")
    with pytest.raises(InputError, match=message):
        check(top, model)
