"""Covariances that are far from positive semidefinite."""

import json
import re

import numpy as np
import pytest
from allocation.examples import noisy_copies
from click.testing import CliRunner

from hpcmf import InputError, allocate
from hpcmf.allocation.ensemble import repaired, standardise
from hpcmf.allocation.solve import estimator_variance
from hpcmf.cli.allocate import command
from hpcmf.config.statistics import load_ensemble

TRUTH = noisy_copies(0, 6, 1, 3)


def joined(seed):
    """As in publications: the cheap models' block from 128 samples, and the rest from the first 32."""
    values = np.random.default_rng(seed).normal(size=(128, 6)) @ np.linalg.cholesky(TRUTH["covariance"][0]).T
    covariance = np.cov(values[:32].T)
    covariance[3:, 3:] = np.cov(values[:, 3:].T)
    return {"costs": TRUTH["costs"], "covariance": covariance[None]}


def least_eigenvalue(covariance):
    return np.linalg.eigvalsh(standardise(covariance)[0][0])[0]


INDEFINITE = [each for each in map(joined, range(30)) if least_eigenvalue(each["covariance"]) < -0.02]


def test_the_refusal_names_the_entries_at_fault_and_the_remedy():
    covariance = np.eye(5)
    covariance[1, 3] = covariance[3, 1] = 1.1
    with pytest.raises(InputError, match=r"beyond ±1: 'f2' and 'f4' \(1.1000\)\. .*--repair"):
        allocate({"costs": np.ones(5), "covariance": covariance}, budget=9)
    covariance[np.ix_([1, 3, 4], [1, 3, 4])] = [[1, 0.9, 0.1], [0.9, 1, 0.9], [0.1, 0.9, 1]]
    with pytest.raises(InputError, match="contradict each other") as refusal:
        allocate({"costs": np.ones(5), "covariance": covariance}, budget=9)
    assert set(re.findall(r"'(f\d)'", str(refusal.value))) == {"f2", "f4", "f5"}


def test_a_repair_keeps_the_variances_says_how_far_it_went_and_promises_too_much_of_no_model():
    assert len(INDEFINITE) >= 10
    optimism = []
    for statistics in INDEFINITE:
        given = statistics["covariance"]
        covariance, (note,) = repaired(load_ensemble(statistics), repair=True)
        error = -least_eigenvalue(given)
        assert (covariance[0].diagonal() == given[0].diagonal()).all()
        assert least_eigenvalue(covariance) >= error / (1 + 2 * error)
        moved = abs(standardise(covariance)[0] - standardise(given)[0]).max()
        assert f"at most by {moved:.2g}," in note and moved <= 2 * error

        found = allocate(statistics, budget=1000, repair=True)
        true = estimator_variance(found.counts, TRUTH["covariance"], found.weights)
        optimism.append(true[0] / found.variance[0])
        assert note in found.notes and true[0] < TRUTH["covariance"][0, 0, 0] / 1000
    assert max(optimism) < 1


def test_a_repair_leaves_unknown_entries_unknown_and_sound_outputs_alone():
    wrong = [[1, 1.05, 0.5], [1.05, 1, np.nan], [0.5, np.nan, 1]]
    sound = noisy_copies(0, 3)["covariance"][0]
    covariance, _ = repaired(load_ensemble({"costs": [9, 3, 1], "covariance": [wrong, sound]}), repair=True)
    assert covariance[0, 0] == pytest.approx([1, 1.05 / 1.1, 0.5 / 1.1]) and np.isnan(covariance[0, 1, 2])
    assert (covariance[1] == sound).all()
    with pytest.raises(InputError, match="beyond repair"):
        allocate({"costs": [9, 1], "covariance": [[1, 98], [98, 1]]}, budget=99, repair=True)


@pytest.mark.parametrize("view", [[], ["--compare"], ["--pareto", "3"]])
def test_the_command_tells_of_the_repair_in_every_view(tmp_path, view):
    path = tmp_path / "joined.json"
    path.write_text(json.dumps({key: values.tolist() for key, values in INDEFINITE[0].items()}))
    arguments = [str(path), "--budget", "100", "--repair", *view]
    assert "was repaired" in CliRunner().invoke(command, arguments, catch_exceptions=False).stdout
