"""The examples that run CalculiX and ngspice, against closed forms."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from invoking import hpcmf_json
from scipy.integrate import dblquad

from hpcmf.config.file import read_campaign
from hpcmf.errors import ModelError

EXAMPLES = Path(__file__).parents[2] / "examples"


def needs(program):
    reason = f"{program} is not installed; scripts/install-test-packages.sh installs it"
    return pytest.mark.skipif(shutil.which(program) is None, reason=reason)


def sag(density, modulus):
    """Euler-Bernoulli: q L^4 / (8 E I), with q = density g b h and I = b h^3 / 12."""
    return -1.5 * density * 9810 * 1000**4 / (modulus * 20**2)


# Beam theory leaves out shear, and the mesh has only ten elements.
BEAM_THEORY = 0.005


@needs("ccx")
def test_calculix_gets_numbers_that_python_prints_with_over_twenty_characters():
    problem = read_campaign(EXAMPLES / "cantilever" / "campaign.toml").problem()
    for point in ([7.851234567890123e-09, 2e5], [7.7000000000000001e-09 / 3, 190000.12345678901]):
        assert len(repr(point[0])) > 20
        assert problem.evaluate("fine", point) == pytest.approx(sag(*point), rel=BEAM_THEORY)
    with pytest.raises(ModelError):
        problem.evaluate("fine", [7.85e-9, -1])


@needs("ccx")
def test_the_cantilever_sags_as_beam_theory_says(tmp_path):
    result = hpcmf_json("run", EXAMPLES / "cantilever" / "campaign.toml", "--dir", "run", cwd=tmp_path)
    exact = sag(7.85e-9, 30000 / np.log(220 / 190))
    assert result["stderr"]["deflection"] < 0.005 * abs(exact)
    assert abs(result["mean"]["deflection"] - exact) < 3 * result["stderr"]["deflection"] + BEAM_THEORY * abs(
        exact
    )


@needs("ngspice")
def test_ngspice_matches_the_step_response_and_a_measure_that_fails_is_a_failure():
    problem = read_campaign(EXAMPLES / "filter" / "campaign.toml").problem()
    exact = [1e-3 * np.log(9), 1 - np.exp(-1)]
    assert problem.evaluate("ngspice", [1000, 1e-6]) == pytest.approx(exact, rel=1e-4)
    with pytest.raises(ModelError, match="(?s)'rise' is missing.*out of interval"):
        problem.evaluate("ngspice", [1000, 1e-5])


@needs("ngspice")
def test_the_filter_rises_as_its_closed_form_says(tmp_path):
    result = hpcmf_json("run", EXAMPLES / "filter" / "campaign.toml", "--dir", "run", cwd=tmp_path)
    level = dblquad(lambda r, c: 1 - np.exp(-1 / (r * c)), 0.8, 1.2, 0.9, 1.1)[0] / 0.08
    assert result["evaluations"]["formula"] > 1000
    for name, exact in (("rise", 1e-3 * np.log(9)), ("level", level)):
        assert abs(result["mean"][name] - exact) < 3 * result["stderr"][name] < 0.01 * exact
