"""`sd` and `var` of the field `u(s) = 300 + exp(z s)`, with `z` uniform, against their closed forms."""

import numpy as np
import pytest
from scipy import stats

import hpcmf
from hpcmf.tools.estimate import estimate

GRID = np.linspace(0, 2, 12)
WEIGHTS = np.linspace(1, 3, 12)
VARIANCE = np.append(0, np.expm1(2 * GRID[1:]) / (2 * GRID[1:]) - (np.expm1(GRID[1:]) / GRID[1:]) ** 2)
EXACT = {"sd(u)": np.sqrt(VARIANCE), "var(u)": VARIANCE}


def problem(coarse=lambda z: 7 + z * GRID + 0.8 * (z * GRID) ** 2):
    models = [
        hpcmf.Model("fine", lambda z: np.hstack([300 + np.exp(z * GRID), z]), 1, vectorized=True),
        hpcmf.Model("coarse", coarse, 0.01, vectorized=True, outputs=["u"]),
    ]
    return hpcmf.Problem({"z": stats.uniform()}, [hpcmf.Field("u", 12, WEIGHTS), "y"], models)


def norm(field):
    return np.sqrt(field**2 @ WEIGHTS)


@pytest.mark.parametrize("options", [{}, {"method": "mc"}, {"unbiased": True}])
def test_errors_and_intervals_match_replicated_campaigns(options):
    settings = {"budget": 150, "quantities": list(EXACT), "targets": ["sd(u)"], "progress": False} | options
    results = [hpcmf.run(problem(), seed=seed, **settings) for seed in range(60)]
    for name, exact in EXACT.items():
        errors = np.array([result.mean[name] - exact for result in results])
        claimed = np.sqrt(np.mean([result.stderr[name] ** 2 for result in results]))
        assert np.sqrt(np.mean(norm(errors) ** 2)) == pytest.approx(claimed, rel=0.25)
        assert norm(errors.mean(axis=0)) < 0.5 * claimed and not errors[:, 0].any()
        lows, highs = np.swapaxes([result.interval()[name] for result in results], 0, 1)
        assert 0.88 < np.mean(((lows <= exact) & (exact <= highs))[:, 1:]) < 0.995


def test_one_model_gives_the_sample_standard_deviation():
    seen = []

    def model(z):
        seen.append(1e9 + np.exp(z * GRID))
        return seen[-1]

    alone = hpcmf.Problem({"z": stats.uniform()}, [hpcmf.Field("u", 12)], [hpcmf.Model("m", model, 1)])
    result = hpcmf.run(alone, budget=200, quantities=["sd(u)"])
    assert result.mean["sd(u)"] == pytest.approx(np.std(np.subtract(seen, 1e9), axis=0), rel=1e-6)


def test_a_tolerance_is_met_and_the_stored_samples_give_the_same(tmp_path):
    result = hpcmf.run(problem(), tolerance={"sd(u)": "0.5%"}, directory=tmp_path)
    assert 0.002 < result.stderr["sd(u)"] / norm(EXACT["sd(u)"]) < 0.0051
    assert norm(result.mean["sd(u)"] - EXACT["sd(u)"]) < 3 * result.stderr["sd(u)"]
    assert result.to_dict()["saving"]["sd(u)"] > 5
    again = estimate(tmp_path, ["var(u)"], [], None)
    assert again.mean["var(u)"] == pytest.approx(result.mean["sd(u)"] ** 2)
    low, high = again.interval()["var(u)"]
    assert high[0] == low[0] and (np.diff(high - low)[:6] > 0).all()


def test_an_entry_that_varies_in_a_cheap_model_alone_gets_an_error_that_covers_zero():
    results = [
        hpcmf.run(problem(lambda z: np.exp(z * (GRID + 0.1))), budget=100, quantities=["sd(u)"], seed=seed)
        for seed in range(20)
    ]
    assert sum(result.interval()["sd(u)"][0][0] <= 0 for result in results) >= 17


def test_beside_sobol_indices_and_with_none_of_its_own():
    two = hpcmf.Problem(
        {"z": stats.uniform(), "w": stats.norm()},
        ["y", hpcmf.Field("u", 12)],
        [hpcmf.Model("fine", lambda x: (x.sum(axis=1), np.exp(x[:, :1] * GRID)), 1, vectorized=True)],
    )
    result = hpcmf.run(two, budget=8000, quantities=["sd(u)", "sobol(y)"])
    assert (np.abs(result.mean["sd(u)"] - EXACT["sd(u)"]) <= 3 * result.pointwise["sd(u)"]).all()
    assert result.stderr["sd(u)"] < 0.02
    for name in ("P(u > 1)", "sobol(u)"):
        with pytest.raises(hpcmf.InputError, match="has only a mean, `sd` and `var`"):
            hpcmf.run(two, budget=1000, quantities=[name])


@pytest.mark.parametrize("scale", [1e-90, 1e90])
def test_units_do_not_matter(scale):
    def found(factor):
        models = [hpcmf.Model("only", lambda z: factor * np.exp(z * GRID), 1, vectorized=True)]
        scaled = hpcmf.Problem({"z": stats.uniform()}, [hpcmf.Field("u", 12)], models)
        result = hpcmf.run(scaled, budget=100, quantities=["sd(u)"])
        return np.hstack([result.mean["sd(u)"], result.stderr["sd(u)"], result.pointwise["sd(u)"]]) / factor

    assert found(scale) == pytest.approx(found(1))
