"""What the page says of the outputs and inputs, against closed forms."""

import json
import re
from dataclasses import fields

import numpy as np
import pytest
import sobol_problems
from click.testing import CliRunner
from report.pages import Page, page_of
from scipy import stats

import hpcmf
from hpcmf.campaign.state import CampaignState
from hpcmf.cli.report import command
from hpcmf.report import figures
from hpcmf.report.first_look import share_of
from hpcmf.store.records import Record
from hpcmf.tools.estimate import estimate

INPUTS = {"a": stats.norm(), "b": stats.norm(0, 2), "g": 9.81, "idle": stats.uniform(2, 3)}


def linear(error=0.05, cost=0.01, inputs=INPUTS, **options):
    """`y = a + b` has the variance 5, and `z = a - b` the correlation -0.6 with it."""

    def values(x, error):
        return np.column_stack([x[:, 0] + x[:, 1], x[:, 0] - x[:, 1]]) + error * np.sin(99 * x[:, :1])

    models = [
        hpcmf.Model("fine", lambda x: values(x, 0), 1, vectorized=True),
        hpcmf.Model("coarse", lambda x: values(x, error), cost, vectorized=True),
    ]
    return hpcmf.Problem(inputs, ["y", "z"], models, **options)


def numbers(pattern, page):
    return [float(each.replace(",", "")) for each in re.search(pattern, getattr(page, "text", page)).groups()]


@pytest.fixture(scope="module")
def wing(tmp_path_factory):
    directory = tmp_path_factory.mktemp("work") / "wing" / "runs" / "campaign"
    result = hpcmf.run(linear(), directory, budget=400, quantities=["P(y > 3)"], targets=["y", "z"])
    return directory, result, page_of(directory), figures(directory)


def test_the_answer_comes_first(wing):
    _, result, page, _ = wing
    assert page.headings[0] == "The answer" and page.text.strip().startswith("wing · hpcmf")
    said = numbers(r"The mean of y is (\S+)\. With 95% confidence it lies between (\S+) and (\S+)\. ", page)
    assert said == pytest.approx([result.mean["y"], *result.interval()["y"]], abs=result.stderr["y"] / 10)
    spread = numbers(r"Nine runs in ten give from (\S+) to (\S+?)\.The", page)
    assert spread == pytest.approx(stats.norm(0, 5**0.5).ppf([0.05, 0.95]), abs=0.2)
    assert "The probability that y > 3 is" in page.text
    (saving,) = numbers(
        r"Yes\. For this error, plain Monte Carlo of fine alone would cost about (\S+) times", page
    )
    assert saving == pytest.approx(5 / result.stderr["y"] ** 2 / 400, rel=0.1)


def test_the_cost_of_half_the_error_buys_it(wing):
    (cost,) = numbers(r"That takes a cost of about (\S+) in all", wing[2])
    assert hpcmf.run(linear(), budget=cost).stderr["y"] == pytest.approx(wing[1].stderr["y"] / 2, rel=0.1)


def test_a_cap_and_a_useless_surrogate_are_owned_up_to(tmp_path):
    hpcmf.run(linear(error=20, cost=0.5), tmp_path, budget=300, max_samples={"fine": 250})
    text = page_of(tmp_path, ["y"]).text
    assert "No. For this error" in text and "No budget does that while `max_samples` caps fine" in text


def test_the_distribution_is_the_normal_one(wing):
    _, _, page, drawn = wing
    law, axes = stats.norm(0, 5**0.5), drawn["distribution-1"].axes[0]
    grid, heights = axes.lines[0].get_xydata().T
    assert heights == pytest.approx(law.cdf(grid), abs=0.03) and (np.diff(heights) >= 0).all()
    x, band = axes.collections[0].get_paths()[0].vertices.T
    held = [band[x == point].min() <= law.cdf(point) <= band[x == point].max() for point in grid]
    assert np.mean(held) > 0.8
    density, edges, _ = drawn["histogram-1"].axes[0].patches[0].get_data()
    assert density == pytest.approx(np.diff(law.cdf(edges)) / np.diff(edges), abs=0.03)
    levels = [float(cell.rstrip("%*")) / 100 for cell in page.row("percentile of y")[1:]]
    assert list(map(float, page.row("estimate")[2:-1])) == pytest.approx(law.ppf(levels[1:-1]), abs=0.2)


def test_the_first_look_ranks_the_inputs_and_names_its_model(wing):
    _, _, page, drawn = wing
    shares = numbers(
        r"by the model coarse, b accounts for about (\d+)% of the variance of y, a for (\d+)%\.", page
    )
    assert shares == pytest.approx([80, 20], abs=4)
    bars, leader, *_ = drawn["first-look-1"].axes
    assert [tick.get_text() for tick in bars.get_yticklabels()] == ["b", "a", "idle"]
    assert np.polyfit(*leader.lines[1].get_xydata().T, 1) == pytest.approx([1, 0], abs=0.05)
    assert "runs of coarse, a surrogate whose correlation with fine is 0.999" in page.text


def test_a_share_sees_what_a_correlation_cannot_and_is_not_flattered_by_few_runs():
    x, noise = np.random.default_rng(0).uniform(-1, 1, (2, 4000))
    assert share_of(x, x**2 + noise**2) == pytest.approx(0.5, abs=0.03)
    assert (
        np.mean([share_of(a, b) for a, b in zip(x.reshape(-1, 40), noise.reshape(-1, 40), strict=True)])
        < 0.04
    )


def test_the_inputs(wing):
    page = wing[2]
    assert page.row("idle") == ["idle", "uniform, 2 to 5", "3.5", "0.866", "2.15", "4.85"]
    assert page.row("b") == ["b", "normal", "0", "2", "-3.29", "3.29"]
    assert page.row("g")[1:4] == ["constant", "9.81", "0"] and "g" not in page.figures["inputs"]


def test_the_maps_are_of_the_outputs_and_not_of_a_probability(wing):
    drawn = wing[3]
    assert drawn["output-correlations"].axes[0].images[0].get_array()[0, 1] == pytest.approx(-0.6, abs=0.04)
    for name in ("correlations", "correlations-2"):
        nines = drawn[name].axes[0].images[0].get_array()[0, 1]
        assert 10**-nines == pytest.approx(0.05**2 / 2 / 5 / 2, rel=0.3)
    assert "correlations-3" not in drawn


def test_more_quantities_and_quantiles_as_in_estimate(wing, tmp_path):
    options = ["--quantity", "sd(z)", "--quantile", "0.9", "--json", "-o", str(tmp_path / "page.html")]
    written = json.loads(CliRunner().invoke(command, [str(wing[0]), *options], catch_exceptions=False).stdout)
    expected, page = estimate(wing[0], ["sd(z)"], [0.9], None).to_dict(), Page(tmp_path / "page.html")
    assert (written["mean"], written["quantiles"]) == (expected["mean"], expected["quantiles"])
    assert "The standard deviation of z is 2.2" in page.text and "The 0.9 quantile of y is 2." in page.text
    assert "90%" in page.figures["distribution-1"]


@pytest.mark.parametrize("quantities", [[], ["sobol(y)"]])
def test_inputs_that_the_record_cannot_describe(tmp_path, quantities):
    problem = linear(inputs={"a": stats.norm(), "b": stats.norm()}, transform=lambda x: x * [1, 2])
    hpcmf.run(problem, tmp_path, budget=400, quantities=quantities)
    page = page_of(tmp_path, ["z"])
    assert numbers(r"b accounts for about (\d+)% of the variance of z", page) == pytest.approx([80], abs=4)
    assert float([row for row in page.rows if row[0] == "b"][-1][2]) == pytest.approx(2, rel=0.06)


def test_the_state_and_the_record_share_no_key():
    assert not {field.name for field in fields(CampaignState)} & Record.__annotations__.keys()


def test_words_and_an_output_of_few_values(tmp_path):
    inputs = {"metal": {"distribution": "choice", "values": ["<b>steel", "tin"]}, "n": stats.randint(0, 3)}
    models = [hpcmf.Model("only", lambda x: 3.0 * (x[0] == "tin") + (x[1] == 2), 1)]
    hpcmf.run(hpcmf.Problem(inputs, ["y"], models), tmp_path, budget=3000)
    page, bars = page_of(tmp_path), figures(tmp_path)["histogram-1"].axes[0].patches
    assert [bar.get_height() for bar in bars] == pytest.approx(np.array([2, 1, 2, 1]) / 6, abs=0.03)
    assert "<b>steel" in page.figures["first-look-1"] and "b" not in page.tags
    assert "None was used" in page.text and "by the model only, metal accounts for about 91%" in page.text


def test_indices(tmp_path):
    known = sobol_problems.ishigami()
    result = hpcmf.run(known.problem, tmp_path, budget=3000, quantities=["sobol(y)"])
    page, axes = page_of(tmp_path), figures(tmp_path)["indices-1"].axes[0]
    assert [tick.get_text() for tick in axes.get_yticklabels()] == ["z1", "z3", "z2"]
    keys = [f"{kind}(y, {name})" for kind in ("total", "first") for name in ("z1", "z3", "z2")]
    assert [bar.get_width() for bar in axes.patches] == [result.mean[key] for key in keys]
    said = numbers(r"z1 matters most to y\. It has a part in (\d+)% of the variance, and causes (\d+)%", page)
    assert said == pytest.approx([71, 40], abs=3)
    assert "total(y, z1)" in page.figures["convergence-2"] and "estimated again" in page.text
    assert numbers(r"from (\S+) runs of m1", page)[0] > 3000
    shares = numbers(
        r"^(\d+) (\d+) (\d+)$", " ".join(t[:-1] for t in page.figures["first-look-1"] if "%" in t)
    )
    assert shares == pytest.approx([40, 29, 0], abs=3)


def test_existing_runs_are_shown_at_their_own_inputs(tmp_path):
    a, b = np.random.default_rng(1).normal(size=(2, 2500)) * [[1], [2]]
    np.savetxt(tmp_path / "runs.csv", np.c_[a, b, a + b, a - b], delimiter=",", header="a,b,y,z", comments="")
    existing = [{"file": tmp_path / "runs.csv", "model": "fine", "random": True}]
    problem = linear(inputs={"a": stats.norm(), "b": stats.norm(0, 2)})
    hpcmf.run(problem, tmp_path / "run", budget=100, existing=existing, max_samples={"fine": 0})
    page = page_of(tmp_path / "run", ["y"])
    assert numbers(r"by the model fine, b accounts for about (\d+)%", page) == pytest.approx([80], abs=4)
    assert "None was used" not in page.text


def test_scrambled_points_share_the_credit(tmp_path):
    hpcmf.run(linear(), tmp_path, budget=1500, sampling="qmc", quantities=["sobol(y)"])
    page = page_of(tmp_path, ["y"])
    assert "With the scrambled points, yes." in page.text and "a cost of at most about 6,000" in page.text
    shares = [float(text[:-1]) for text in page.figures["first-look-1"] if "%" in text]
    assert shares == pytest.approx([80, 20, 0], abs=3)
