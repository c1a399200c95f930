"""A real MPI program to use as a model, and what its ranks have logged."""

import math
import subprocess
from pathlib import Path

from invoking import BIN


def built(folder):
    subprocess.run(
        [BIN / "mpicc", Path(__file__).with_suffix(".c"), "-o", folder / "quadrature", "-lm"], check=True
    )
    return folder / "quadrature"


def midpoint_rule(a, intervals):
    return sum(math.exp(a * (k + 0.5) / intervals) for k in range(intervals)) / intervals


def ranks_in(log):
    lines = Path(log).read_text().splitlines() if Path(log).exists() else []
    return [dict(pair.split("=") for pair in line.split()) for line in lines]
