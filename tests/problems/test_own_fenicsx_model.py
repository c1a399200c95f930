"""The model of docs/fenicsx.md, as printed there."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

PAGE = Path(__file__).parents[2] / "docs" / "fenicsx.md"

# Fails any solve whose mesh is not split over as many ranks as it should be.
COUNTING = """
import os

import heat


class Counting(heat.Heat):
    def __call__(self, x):
        cells = self.equation.u.function_space.mesh.topology.index_map(2)
        owners = self.comm.allreduce(int(0 < cells.size_local))
        expected = int(os.environ["RANKS"]) if self.cells == 32 else 1
        assert owners == expected, f"{owners} ranks share the mesh"
        return super().__call__(x)


heat.Heat = Counting
problem = heat.problem(ranks=int(os.environ["RANKS"]))
"""


@pytest.fixture
def folder(tmp_path):
    for name, text in re.findall(r'```\w+ title="(.+?)"\n(.*?)```', PAGE.read_text(), re.DOTALL):
        (tmp_path / name).write_text(text)
    return tmp_path


def test_the_model_converges_to_the_fourier_series(folder):
    heat = runpy.run_path(str(folder / "heat.py"))["problem"]()
    odd = np.arange(1, 400, 2) ** 2
    exact = (64 / np.pi**6 / np.outer(odd, odd) / np.add.outer(odd, odd)).sum()
    errors = np.array([exact - heat.evaluate(name, [0, 1])[0] for name in heat.model_names])
    assert errors[1:] / errors[:-1] == pytest.approx([4, 4], rel=0.05)


def test_a_campaign_with_a_solve_on_two_ranks_equals_the_serial_one(folder, monkeypatch):
    (folder / "distributed.py").write_text(COUNTING)

    def campaign(ranks, *options):
        monkeypatch.setenv("RANKS", str(ranks))
        command = [sys.executable, "-m", "hpcmf", "run", "distributed.toml", "--dir", f"on{ranks}", "--json"]
        done = subprocess.run([*command, *options], cwd=folder, capture_output=True, text=True, timeout=180)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    serial, distributed = campaign(1), campaign(2, "--workers", "3")
    assert distributed["evaluations"] == serial["evaluations"] and distributed["evaluations"]["fine"] > 0
    assert distributed["mean"] == pytest.approx(serial["mean"], rel=1e-9)
    assert distributed["stderr"] == pytest.approx(serial["stderr"], rel=1e-6)
