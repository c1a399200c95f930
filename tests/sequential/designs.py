"""Quick designs on the Forrester problem and on variations of it."""

from dataclasses import replace

import numpy as np
from scipy import stats

import hpcmf
from hpcmf.problems import forrester

GRID = (np.arange(2000)[:, None] + 0.5) / 2000
TRUE_SET = forrester.high(GRID) > 10
UNIT = {"u": stats.uniform(0, 1)}


def quick(problem=forrester.problem, directory=None, **options):
    defaults = {
        "threshold": 10,
        "budget": 10,
        "seed": 1,
        "inference": "map",
        "integration_points": 512,
        "progress": False,
    }
    return hpcmf.design(problem, directory, **defaults | options)


def error(result):
    return np.sqrt(np.mean((result.exceedance(GRID) - TRUE_SET) ** 2))


def forrester_with(change):
    """The Forrester problem, with `change(name, u, value)` applied to each run."""

    def changed(model):
        return replace(model, function=lambda u: change(model.name, u[0, 0], model.function(u)))

    return hpcmf.Problem(UNIT, ["f"], [changed(model) for model in forrester.problem.models])
