"""The report of a sequential design."""

import numpy as np
import pytest
from report.pages import page_of
from scipy import stats

import hpcmf
from hpcmf.report import figures
from hpcmf.report.design_view import view_of


def problem(inputs, function):
    models = [
        hpcmf.Model("<fine>", function, 1),
        hpcmf.Model("$a$", lambda x: function(x) + 0.1 * x[0], 0.25),
    ]
    return hpcmf.Problem({name: stats.uniform() for name in inputs}, ["$y$"], models)


def test_one_input(tmp_path):
    result = hpcmf.design(problem("x", lambda x: np.sin(2 * x[0] - 0.6)), tmp_path, threshold=0, budget=5)
    page = page_of(tmp_path)
    assert list(page.figures) == [
        "exceedance",
        "emulator",
        "design",
        "uncertainty",
        "probability",
        "utilisation",
    ]
    assert f"P($y$ > 0) = {result.probability:.4g}" in page.text
    assert page.row("<fine>")[1] == str(result.evaluations["<fine>"])
    assert {"<fine>", "$a$"} <= set(page.figures["design"]) and "P($y$ > 0)" in page.figures["exceedance"]
    drawn = figures(tmp_path)
    x, chance = drawn["exceedance"].axes[0].lines[0].get_data()
    assert chance[x < 0.25].max() < 0.1 and chance[x > 0.35].min() > 0.9
    assert drawn["uncertainty"].axes[0].lines[0].get_ydata()[-1] == pytest.approx(result.uncertainty**0.5)


def test_of_four_inputs_the_two_that_matter_are_mapped(tmp_path):
    ridge = problem("abcd", lambda x: x[1] + 2 * x[3])
    result = hpcmf.design(ridge, tmp_path, threshold=2, budget=14.5, initial=[6, 30])
    assert view_of(result).columns == [1, 3]
    axes = figures(tmp_path)["exceedance"].axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("b", "d")
    boundary = axes.collections[-1].get_paths()[0].vertices
    assert boundary @ [1, 2] == pytest.approx(2, abs=0.05)


def test_an_emulator_with_failed_runs(tmp_path):
    def fragile(x):
        if x[0] > 0.85:
            raise ValueError("out of <range>")
        return x[0] * x[1]

    result = hpcmf.design(problem("ab", fragile), tmp_path, budget=9.5, initial=[5, 16])
    page = page_of(tmp_path)
    assert result.failed and "out of <range>" in page.text and "failed" in page.figures["design"]
    assert "emulator-sd" in page.figures and "exceedance" not in page.figures
    with pytest.raises(hpcmf.InputError, match="one output"):
        figures(tmp_path, "y")


def test_a_design_that_has_only_begun(tmp_path):
    pages = []

    def watched(x):
        pages.append(pages or page_of(tmp_path))
        return x[0]

    hpcmf.design(problem("x", watched), tmp_path, threshold=0.5, budget=4)
    assert "There is no estimate" in pages[0].text and not pages[0].figures
