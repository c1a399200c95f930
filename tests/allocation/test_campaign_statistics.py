import numpy as np
import pytest
from scipy import stats

import hpcmf
from hpcmf.config.statistics import load_ensemble

# Each model is linear in three standard normal inputs, so the covariance is known.
LOADINGS = {"fine": [1, 0.2, 0.1], "medium": [1, 0.2, 0], "coarse": [1, 0, 0]}
COSTS = [1, 0.1, 0.01]
COVARIANCE = np.inner(*[list(LOADINGS.values())] * 2)
PROBLEM = hpcmf.Problem(
    inputs={name: stats.norm() for name in "abc"},
    outputs=["y"],
    models=[
        hpcmf.Model(name, lambda x, row=row: 5 + x @ row, cost=cost, vectorized=True)
        for (name, row), cost in zip(LOADINGS.items(), COSTS, strict=True)
    ],
)


def test_a_campaign_directory_gives_its_statistics(tmp_path):
    result = hpcmf.run(PROBLEM, tmp_path / "run", budget=3000, pilot=1000, seed=1)
    ensemble = load_ensemble(tmp_path / "run")
    assert (ensemble.models, ensemble.outputs, list(ensemble.costs)) == (tuple(LOADINGS), ("y",), COSTS)
    assert ensemble.covariance[0] == pytest.approx(COVARIANCE, rel=0.15)

    again = hpcmf.allocate(tmp_path / "run", budget=3000, taken={tuple(LOADINGS): 1000})
    assert again.stderr["y"] == pytest.approx(result.stderr["y"], rel=0.1)
    assert hpcmf.allocate(tmp_path / "run", tolerance="0.1%").stderr["y"] == pytest.approx(0.005, rel=0.01)


def test_a_directory_that_holds_no_campaign_is_refused(tmp_path):
    with pytest.raises(hpcmf.InputError, match="campaign"):
        hpcmf.allocate(tmp_path, budget=10)


@pytest.mark.parametrize(
    "options",
    [
        {"max_group_size": 2},
        {"groups": [["fine", "coarse"], ["coarse"]]},
        {"uncoupled": [["fine", "medium"]]},
        {"max_samples": {"fine": 20}},
        {"models": ["fine", "medium"]},
        {"method": "acv-is"},
        {"method": "mfmc-gruber"},
        {"method": "mlmc", "chain": ["fine", "coarse"]},
    ],
    ids=str,
)
def test_a_campaign_with_known_statistics_takes_the_allocations_samples(options):
    statistics = {
        "models": list(LOADINGS),
        "outputs": ["y"],
        "costs": COSTS,
        "covariance": COVARIANCE.tolist(),
    }
    planned = hpcmf.allocate(statistics, budget=200, **options)
    result = hpcmf.run(PROBLEM, budget=200, pilot={"statistics": statistics}, seed=1, **options)
    taken = {tuple(group["models"]): group["samples"] for group in result.to_dict()["groups"]}
    assert taken.keys() == planned.samples.keys()
    assert taken == pytest.approx(planned.samples, rel=0.1)
