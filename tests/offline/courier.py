"""A problem whose fine model runs elsewhere, and someone who carries its runs back and forth."""

import csv
import math

import numpy as np
from scipy import stats

import hpcmf
from hpcmf.tools.importing import import_results

INPUTS = {"a": stats.uniform(), "b": stats.norm()}


def fine(x):
    return [math.exp(x[0]) + 0.3 * x[1] ** 2, x[0] * x[1]]


def coarse(x):
    return np.column_stack([1 + 1.7 * x[:, 0] + 0.25 * x[:, 1] ** 2, x[:, 1] / 2])


def problem(offline=True, more=()):
    first = hpcmf.Model("fine", cost=1, offline=True) if offline else hpcmf.Model("fine", fine, 1)
    return hpcmf.Problem(
        INPUTS, ["lift", "drag"], [first, hpcmf.Model("coarse", coarse, 0.02, vectorized=True), *more]
    )


def run(directory, offline=True, more=(), **options):
    return hpcmf.run(problem(offline, more), directory, **{"budget": 120, "progress": False} | options)


def requested(directory):
    with open(directory / "requests.csv", newline="") as file:
        return list(csv.DictReader(file))


def results(directory):
    return [[row["id"], *fine([float(row["a"]), float(row["b"])])] for row in requested(directory)]


def written(path, rows, header=("id", "lift", "drag")):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def bring(directory, rows, *header):
    return import_results(directory, [written(directory.parent / "results.csv", rows, *header)])


def contents(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}
