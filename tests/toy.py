"""A quick problem with a closed-form mean, whose first model can be made slow or faulty."""

import ctypes
import json
import os
import time
from pathlib import Path

import numpy as np

import hpcmf

MEAN = np.e - 1


def _draw(generator, count):
    return generator.random((count, 2))


def problem(sleep=0.0, fault="", above=2.0, log="", shift=0.0, timeout=None, measured=False, version=""):
    """The `fault` happens where x is `above` that value. Each finished call of `fine` appends to `log`."""

    def fine(point):
        x = point[0]
        time.sleep(sleep)
        if x > above:
            return FAULTS[fault]()
        if log:
            with open(log, "a") as file:
                print(repr(float(x)), os.getpid(), file=file)
        return np.exp(x) + shift

    def medium(points):
        return np.exp(points[:, 0]) + 0.2 * np.sin(7 * points[:, 1]) + shift

    def coarse(points):
        return 1 + 1.7 * points[:, 0] + 0.3 * points[:, 1] + shift

    def setup(comm):
        raise RuntimeError("no mesh here")

    costs = [None] * 3 if measured else [100.0, 4.0, 0.1]
    first = {"timeout": timeout, "version": version, "setup": setup if fault == "setup" else None}
    models = [
        hpcmf.Model("fine", fine, costs[0], **first),
        hpcmf.Model("medium", medium, costs[1], vectorized=True),
        hpcmf.Model("coarse", coarse, costs[2], vectorized=True),
    ]
    if fault == "import" and os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK")) == "2":
        raise ImportError("only this rank lacks a library")
    return hpcmf.Problem(["x", "y"], ["q"], models, sampler=_draw)


def _diverge():
    raise ArithmeticError("Newton did not converge")


def _hang_in_c():
    libc = ctypes.PyDLL(None)
    libc.system(b"exec sleep 60 </dev/null >/dev/null 2>&1")


FAULTS = {
    "raise": _diverge,
    "nan": lambda: float("nan"),
    "infinity": lambda: float("inf"),
    "shape": lambda: [1.0, 2.0],
    "none": lambda: None,
    "exit": lambda: exit(3),
    "slow": lambda: time.sleep(60),
    "stuck": _hang_in_c,
}


def campaign_file(folder, settings="budget = 20000\npilot = 12", **arguments):
    table = "\n".join(f"{key} = {json.dumps(value)}" for key, value in arguments.items())
    path = Path(folder, "campaign.toml")
    path.write_text(
        f"problem = {json.dumps(__file__ + ':problem')}\nseed = 3\n{settings}\n[arguments]\n{table}\n"
    )
    return path


def logged(path):
    """The x of each finished call."""
    return [line.split()[0] for line in Path(path).read_text().splitlines()] if Path(path).exists() else []
