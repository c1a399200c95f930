"""The Matérn field against theory on meshes from Gmsh. It prints the tables of docs/accuracy.md."""

import runpy
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI  # noqa: F401  DOLFINx must find MPI loaded
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern

# isort: split

from hpcmf.fenicsx import FieldOutput, MaternField
from hpcmf.models.addresses import Addresses

on_mesh = runpy.run_path(str(Path(__file__).parents[1] / "tests/fenicsx/bodies.py"))["on_mesh"]
SAMPLES, LENGTH = 20_000, 0.3


def against_theory(dimension, size, smoothness):
    nodes = on_mesh(size, dimension).function_space.tabulate_dof_coordinates()
    field = MaternField([[0] * dimension, [1] * dimension], LENGTH, smoothness=smoothness)
    began = time.process_time()
    values = np.array([field.sample(rng)(nodes.T) for rng in Addresses(1, 4, 0, SAMPLES)])
    milliseconds = (time.process_time() - began) / SAMPLES * 1e3
    found, exact = values.T @ values / SAMPLES, Matern(LENGTH, nu=smoothness)(nodes)
    near = [np.abs(cdist(nodes, nodes) - distance) < 0.01 for distance in (LENGTH / 2, LENGTH, 2 * LENGTH)]
    pairs = " | ".join(f"{found[each].mean():.3f} / {exact[each].mean():.3f}" for each in near)
    variances = f"{found.diagonal().min():.2f} to {found.diagonal().max():.2f}"
    print(
        f"| {dimension}D, {len(nodes)} nodes | {smoothness} | {variances} | {pairs} | {milliseconds:.1f} ms |"
    )


def between_meshes(smoothness):
    field = MaternField([(0, 0), (1, 1)], LENGTH, smoothness=smoothness)
    output, variances = FieldOutput("z", on_mesh(0.037).function_space), []
    for size in (0.12, 0.06, 0.03, 0.015):
        pair = [on_mesh(size), on_mesh(0.83 * size)]
        (first, second), squares = map(output.transfer, pair), []
        for rng in Addresses(1, 4, 0, 100):
            for function in pair:
                function.interpolate(field.sample(rng))
            squares.append((gap := first() - second()) @ output.matrix @ gap)
        variances.append(np.mean(squares))
    print(f"| {smoothness} | {' | '.join(f'{each:.1e}' for each in variances)} |")


if __name__ == "__main__":
    for case in (2, 0.05, 1.0), (2, 0.05, 1.5), (3, 0.15, 1.5):
        against_theory(*case)
    for smoothness in (0.5, 1.0, 1.5):
        between_meshes(smoothness)
