"""Campaigns with no Python, through `hpcmf run`."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from external.declaring import INPUTS, STUBBORN, serving
from invoking import alive, eventually, hpcmf, hpcmf_json
from scipy.integrate import solve_ivp

EXAMPLE = Path(__file__).parents[2] / "examples" / "projectile"


def flight(speed, degrees, drag):
    def slope(_, state):
        velocity = state[2:]
        return [*velocity, *(-drag * np.hypot(*velocity) * velocity - [0, 9.81])]

    def landing(time, state):
        return state[1] if time else 1

    landing.terminal = True
    start = [0, 0, speed * np.cos(np.radians(degrees)), speed * np.sin(np.radians(degrees))]
    path = solve_ivp(slope, (0, 60), start, events=[landing, lambda _, state: state[3]], rtol=1e-7)
    return np.array([path.y_events[0][0, 0], path.y_events[1][0, 1]])


def means_by_quadrature():
    normal = list(zip([-(3**0.5), 0, 3**0.5], [1 / 6, 2 / 3, 1 / 6], strict=True))
    uniform = list(zip(*np.polynomial.legendre.leggauss(3), strict=True))
    variance = np.log1p(0.1**2)
    return sum(
        u * v / 2 * w * flight(30 + 2 * x, 40 + 10 * y, 0.005 * np.exp(variance**0.5 * z - variance / 2))
        for x, u in normal
        for y, v in uniform
        for z, w in normal
    )


def test_the_example_with_a_program_and_a_server_matches_quadrature(tmp_path):
    pytest.importorskip("umbridge", reason="the umbridge extra is not installed")
    folder = shutil.copytree(EXAMPLE, tmp_path / "jet d'été")
    subprocess.run(["cc", "vacuum_server.c", "-o", "vacuum_server", "-lm"], cwd=folder, check=True)
    with serving(folder / "vacuum_server") as url:
        file = folder / "campaign.toml"
        file.write_text(file.read_text().replace("http://127.0.0.1:4242", url))
        result = hpcmf_json("run", file, "--workers", "2", cwd=tmp_path)
    assert all(result["evaluations"][name] > 20 for name in ("coarse", "vacuum"))
    for name, exact in zip(("range", "height"), means_by_quadrature(), strict=True):
        assert abs(result["mean"][name] - exact) < 3 * result["stderr"][name] < 0.03 * exact


def test_a_time_out_ends_the_program_and_keeps_its_stderr(tmp_path):
    (tmp_path / "sim.sh").write_text(STUBBORN)
    model = 'name = "m"\ncommand = "sh sim.sh {x} {here}"\ntimeout = "1s"\ncost = 1'
    (tmp_path / "c.toml").write_text(
        f'outputs = "f"\nbudget = 50\nretries = 0\n{INPUTS}\n[[models]]\n{model}'
    )
    message = hpcmf("run", "c.toml", cwd=tmp_path, status=1).stderr
    assert "timed out" in message and "stuck" in message
    eventually(lambda: not any(map(alive, (tmp_path / "pids").read_text().split())), 5)
