"""The campaign files and drivers of the studies that use surrogates, at small sizes."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import roots_legendre

import hpcmf
from hpcmf.campaign.definition import define
from hpcmf.config.file import read_campaign
from hpcmf.problems import burgers, cylinders, short_column

DRIVERS = Path(__file__).parents[2] / "drivers"


def moments(problem):
    """The first output's mean and variance over two uniform inputs, by Gauss quadrature."""
    roots, weights = roots_legendre(10)
    levels = np.stack(np.meshgrid(roots, roots), axis=-1).reshape(-1, 2) / 2 + 0.5
    values = [problem.evaluate(problem.model_names[0], x)[0] for x in problem.inputs.from_unit(levels)]
    weights = np.outer(weights, weights).ravel()
    return np.average(values, weights=weights), np.cov(values, aweights=weights, ddof=0)


@pytest.mark.parametrize(
    ("name", "models"),
    [("short_column", 4), ("burgers", 5), ("plate", 6), ("reactor", 4), ("cylinders_surrogates", 2)],
)
def test_a_campaign_file_fits_its_problem(name, models):
    file = read_campaign(DRIVERS / f"{name}.toml")
    assert len(define(file.problem(), file.settings).usable) == models


@pytest.mark.parametrize("method", ["mfmc", "mlblue"])
def test_a_campaign_finds_the_short_columns_exact_mean(method):
    result = hpcmf.run(short_column.problem(), budget=20_000, method=method, seed=1, progress=False)
    assert abs(result.mean["limit_state"] - 0.98141362) < 3.5 * result.stderr["limit_state"] < 2e-4


def test_a_campaign_finds_the_mean_of_burgers_flow():
    problem = burgers.problem()
    result = hpcmf.run(problem, budget=1000 * burgers.FULL_COST, seed=1, progress=False)
    mean, variance = moments(problem)
    assert abs(result.mean["mean_velocity"] - mean) < 3.5 * result.stderr["mean_velocity"]
    assert result.stderr["mean_velocity"] ** 2 < variance / 1000 / 4


def test_one_cylinder_mesh_and_a_default_surrogate_gain_a_hundred_times_on_the_drag():
    # The coarsest mesh stands in for the finest, which drivers/cylinders_surrogates.py runs.
    alone = cylinders.problem(["coarse-none"])
    solve = alone.models[0].cost
    problem = alone.with_models([hpcmf.surrogate("fit", "coarse-none", cost=1e-4 * solve)])
    mean, variance = moments(problem)
    results = [hpcmf.run(problem, budget=200 * solve, seed=seed, progress=False) for seed in range(12)]
    assert np.mean([(result.mean["drag1"] - mean) ** 2 for result in results]) < variance / 200 / 100


def test_the_command_for_all_studies_runs_one():
    command = [sys.executable, DRIVERS / "published.py", "short-column"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    mean, _, stderr = done.stdout.split("2,000,000: ")[1].split(",")[0].split()
    assert abs(float(mean) - 0.98141362) < 3.5 * float(stderr)
