"""A problem whose model ends its process above some input. `how="raise"` gives the results to expect."""

import ctypes
import json
import os
import signal
import time
from pathlib import Path

import numpy as np

import hpcmf


def _mpi_abort():
    from mpi4py import MPI

    MPI.COMM_SELF.Abort(3)


ENDINGS = {
    "raise": lambda: 1 / 0,
    "segfault": lambda: ctypes.string_at(0),
    "abort": os.abort,
    "stop": lambda: ctypes.CDLL(None).exit(0),  # what Fortran's STOP does
    "os._exit": lambda: os._exit(0),
    "_exit": lambda: ctypes.CDLL(None)._exit(0),
    "memory": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "mpi_abort": _mpi_abort,
    "hang": lambda: ctypes.PyDLL(None).system(b"exec sleep 60 </dev/null >/dev/null 2>&1"),
}


def problem(how, above=0.9, where="fine", once=False, nap=0.0, **options):
    """`options` are those of the model `fine`. With `once` only the first process to get there ends."""
    team = []

    def end(place, x):
        last_rank = not team or team[-1].rank == team[-1].size - 1
        if place == where and np.any(x > above) and last_rank and not (once and _has_happened()):
            ENDINGS[how]()

    def setup(comm):
        team.append(comm)
        end("setup", 1)

    def fine(x):
        time.sleep(nap)
        end("fine", x[0])
        return np.exp(x[0])

    def cheap(x):
        end("cheap", x)
        return x[:, 0]

    needs_setup = where == "setup" or "ranks" in options
    models = [
        hpcmf.Model("fine", fine, 10, setup=setup if needs_setup else None, **options),
        hpcmf.Model("cheap", cheap, 0.01, vectorized=True),
    ]
    return hpcmf.Problem(["x"], ["y"], models, sampler=lambda generator, count: generator.random(count))


def _has_happened():
    try:
        Path("happened").touch(exist_ok=False)
    except FileExistsError:
        return True
    return False


def campaign_file(folder, settings, **arguments):
    lines = [f"problem = {json.dumps(__file__ + ':problem')}"]
    for table in ({"seed": 3, **settings}, arguments):
        lines += [*(f"{key} = {json.dumps(value)}" for key, value in table.items()), "[arguments]"]
    Path(folder, "c.toml").write_text("\n".join(lines[:-1]))
