"""A problem with known means, and tables of its finished runs."""

import csv
from dataclasses import replace

import numpy as np
from scipy import stats

import hpcmf

INPUTS = {"a": stats.uniform(), "b": stats.norm()}
MEAN = np.e - 1 + 0.3
FUNCTIONS = {
    "fine": lambda x: np.exp(x[:, 0]) + 0.3 * x[:, 1] ** 2,
    "medium": lambda x: np.exp(x[:, 0]) + 0.3 * x[:, 1] ** 2 + 0.03 * np.sin(9 * x[:, 0]),
    "coarse": lambda x: 1 + 1.7 * x[:, 0] + 0.2 * x[:, 1] ** 2,
}
MODELS = [
    hpcmf.Model(name, function, cost, vectorized=True, fidelity=2.0**level)
    for level, ((name, function), cost) in enumerate(zip(FUNCTIONS.items(), (1, 0.05, 0.002), strict=True))
]
PROBLEM = hpcmf.Problem(INPUTS, ["y"], MODELS)
# Any call of its first model fails.
CLOSED = hpcmf.Problem(INPUTS, ["y"], [replace(MODELS[0], function=lambda x: 1 / 0), *MODELS[1:]])


def points(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.column_stack([rng.random(count), rng.normal(size=count)])


def written(path, rows, header=("a", "b", "y")):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def table(path, x, model="fine", random=True):
    written(path, np.column_stack([x, FUNCTIONS[model](x)]).tolist())
    return {"file": path, "model": model, "random": random}


def run(*existing, problem=PROBLEM, directory=None, **options):
    goal = {} if {"tolerance", "mse"} & options.keys() else {"budget": 40}
    return hpcmf.run(problem, directory, existing=list(existing), progress=False, **goal | options)


def samples(result, *models):
    return sum(group["samples"] for group in result.groups if set(models) <= set(group["models"]))
