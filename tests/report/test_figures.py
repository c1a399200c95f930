"""The numbers in the figures, against closed forms and brute force."""

import matplotlib
import numpy as np
import pytest
from report.ensembles import ladder, noise_of
from report.pages import page_of

import hpcmf
from hpcmf.campaign.state import CampaignState
from hpcmf.models.addresses import stream_of
from hpcmf.report import figures
from hpcmf.report.activity import activity_of
from hpcmf.report.canvas import rendered
from hpcmf.report.prefixes import prefix_estimates
from hpcmf.store.archive import ROW
from hpcmf.store.reading import Stored


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    directory = tmp_path_factory.mktemp("pair")
    result = hpcmf.run(ladder(2), directory, budget=5000, pilot=400)
    with matplotlib.rc_context({"text.usetex": True}):  # a user's settings, which must not apply
        return directory, result, figures(directory)


def test_correlations(pair):
    unexplained = pair[2]["surrogates"].axes[0].lines[0].get_xydata()
    noise = noise_of(2)[1]
    assert unexplained[0] == pytest.approx([0.01, noise**2 / (1 + noise**2)], rel=0.15)


def test_fronts_end_at_the_closed_forms(pair):
    directory, _, drawn = pair
    (variance, shared), (_, other) = Stored(directory).status["statistics"]["covariance"][0]
    rho = shared / np.sqrt(variance * other)
    mc, _, mfmc, _, mlblue = (line.get_xydata()[-1] for line in drawn["front"].axes[0].lines[:5])
    assert mc[1] == pytest.approx(np.sqrt(variance / mc[0]))
    for cost, stderr in (mfmc, mlblue):
        best = np.sqrt(variance / cost) * (np.sqrt(1 - rho**2) + np.sqrt(0.01) * rho)
        assert stderr == pytest.approx(best, rel=0.02)


def test_the_table_agrees_with_the_saving_over_monte_carlo(pair):
    directory, result, _ = pair
    cost = float(page_of(directory).row("mc")[1].replace(",", ""))
    assert cost == pytest.approx(result.cost * result.to_dict()["saving"]["y0"], rel=0.05)


def test_a_capped_line_is_not_prolonged(tmp_path):
    hpcmf.run(ladder(2), tmp_path, budget=200, pilot=20, max_samples={"model 0": 30})
    assert page_of(tmp_path).row("mc")[1] == "over 2,000"


def test_convergence_starts_at_the_pilot_and_ends_at_the_result(pair):
    _, result, drawn = pair
    points = drawn["convergence-1"].axes[0].lines[-1].get_xydata()
    assert points[0, 0] == pytest.approx(400 * 1.01) and len(points) == 9
    assert points[-1].tolist() == [result.cost, result.mean["y0"]]


def test_figures_show_in_a_notebook_and_save_under_any_settings(pair):
    assert pair[2]["front"]._repr_png_().startswith(b"\x89PNG")
    with matplotlib.rc_context({"text.usetex": True}):
        assert b"this campaign" in rendered(pair[2]["front"], "svg")


def test_leading_samples_give_their_plain_mean(tmp_path):
    hpcmf.run(ladder(2), tmp_path, budget=100_000, method="mc")
    stored = Stored(tmp_path)
    with stored.archive() as archive:
        values = archive.read(stream_of((0,)), 0, 0, 100_000)[:, 0]
    points = prefix_estimates(stored, CampaignState.from_json(stored.state))
    assert len(points) == 8 and points[-1]["cost"] > 40_000
    for point in points:
        leading = values[: int(point["cost"])]
        assert point["mean"]["y0"] == pytest.approx(leading.mean(), abs=1e-12)
        assert point["stderr"]["y0"] == pytest.approx(leading.std(ddof=1) / np.sqrt(len(leading)), rel=0.02)


@pytest.mark.parametrize(
    "options", [{"unbiased": True}, {"method": "mlmc"}, {"uncoupled": [["model 0", "model 2"]]}]
)
def test_every_point_of_convergence_is_near_the_true_mean(tmp_path, options):
    hpcmf.run(ladder(3), tmp_path, budget=1000, pilot=30, **options)
    points = prefix_estimates(stored := Stored(tmp_path), CampaignState.from_json(stored.state))
    assert len(points) == 8
    assert all(abs(point["mean"]["y0"]) < 4 * point["stderr"]["y0"] for point in points)


def batches(**columns):
    table = np.zeros(len(columns["began"]), ROW)
    for name, values in columns.items():
        table[name] = values
    return table


def test_activity_with_a_team_and_a_wait_in_the_queue():
    jobs = [
        {"began": t, "workers": n, "ranks": [min(n, 2), 1]} for t, n in [(1e9, 4), (1.1e9, 9), (1.2e9, 1)]
    ]
    table = batches(began=[1e9, 1e9 + 5, 1.2e9 + 2], seconds=[20, 5, 3], model=[0, 1, 0], worker=[0, 2, 0])
    activity = activity_of(table, jobs)
    middles = (activity.edges[1:] + activity.edges[:-1]) / 2
    assert activity.jobs.tolist() == [0, 10, 15] and activity.workers.tolist() == [4, 1]
    assert activity.busy[0] == pytest.approx(2 * (middles < 10) + (middles > 12), abs=1e-9)
    assert activity.busy[1] == pytest.approx(1.0 * ((middles > 5) & (middles < 10)), abs=1e-9)


def test_activity_of_a_million_batches_on_ten_thousand_workers():
    rng, turn, worker = np.random.default_rng(0), *np.divmod(np.arange(10**6), 10**4)
    table = batches(began=turn + rng.random(10**6) / 4, seconds=0.7, worker=worker, model=worker % 48)
    activity = activity_of(table, [{"began": 0, "workers": 10**4, "ranks": [1] * 48}])
    assert activity.busy @ np.diff(activity.edges) == pytest.approx(0.7 * np.bincount(table["model"]))
    assert activity.busy.sum(axis=0).max() <= 10**4 + 1e-3
