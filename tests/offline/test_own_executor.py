"""`hpcmf.Study`. Its examples on `concurrent.futures` and Dask are in the manual, which is run too."""

import pickle

import numpy as np
import pytest
from offline.courier import INPUTS, bring, fine, problem, results, run
from scipy import stats
from sequential.designs import error, quick

import hpcmf
from hpcmf.models.addresses import PICKED
from hpcmf.problems import forrester

HERE = problem(offline=False)


def finish(study, where=HERE):
    asked = []
    while not study.done:
        for request in reversed(study.ask()):
            study.tell(request, pickle.loads(pickle.dumps(request)).evaluate(where))
            asked.append(request)
    assert study.ask() == []
    return asked


@pytest.mark.parametrize("quantities", [[], ["P(y > 2)"]], ids=["means", "picks"])
def test_with_no_offline_model_it_asks_for_all_and_noise_follows_the_sample(tmp_path, quantities):
    goal = {"budget": 60, "quantities": quantities}
    models = [
        hpcmf.Model(name, lambda x, rng, k=k: x[0] + k * x[1] + rng.normal(), cost, stochastic=True)
        for name, k, cost in (("fine", 0.3, 1), ("coarse", 0, 0.05))
    ]
    noisy = hpcmf.Problem(INPUTS, ["y"], [*models, hpcmf.surrogate("fit", of="coarse", cost=0.01)])
    asked = finish(study := hpcmf.Study(noisy, tmp_path, **goal), noisy)
    direct = hpcmf.run(noisy, **goal, progress=False)
    assert (study.result().mean, study.result().stderr) == (direct.mean, direct.stderr)
    assert any(request._address.stream & PICKED for request in asked) == bool(quantities)
    assert len(set(asked)) == len(asked) == direct.evaluations["fine"] + direct.evaluations["coarse"]
    assert hpcmf.Study(noisy, tmp_path, **goal).done and hpcmf.load(tmp_path).mean == direct.mean


def test_a_new_study_goes_on_and_results_may_come_in_any_form(tmp_path):
    directory = tmp_path / "run"
    study = hpcmf.Study(problem(), directory, budget=120)
    first, second, third, *rest = study.ask()
    assert {request.model for request in rest} == {"fine"} and first.seed is None
    lift, drag = fine([first.inputs["a"], first.inputs["b"]])
    study.tell(first.id, {"drag": drag, "lift": lift})
    study.tell(first, (lift, drag))
    study.tell(second, second.evaluate(HERE))
    assert study.result().state == "stopped" and study.result().evaluations["fine"] == 2
    study.tell(third, third.evaluate(HERE))
    # As if the process had been killed while it wrote the last one.
    (told,) = (path for path in (directory / "offline").iterdir() if b"answers" in path.read_bytes())
    told.write_bytes(told.read_bytes()[:-9])

    study = hpcmf.Study(problem(), directory, budget=120)
    assert study.ask() == study.ask() == [third, *rest]
    for request, outputs, message in (
        (first, (0, 0), "but had"),
        ("r1", (0, 0), "Unknown"),
        (third, 1, "returned"),
    ):
        with pytest.raises(hpcmf.InputError, match=message):
            study.tell(request, outputs)
    bring(directory, results(directory))
    assert third not in study.ask()
    finish(study)
    assert study.result().mean == run(None, offline=False).mean


@pytest.mark.parametrize("outputs", [None, [np.nan, 1], ArithmeticError("diverged")])
def test_a_failure_is_raised_and_then_asked_for_again_unless_it_is_dropped(tmp_path, outputs):
    study = hpcmf.Study(problem(), tmp_path, budget=40)
    failing, *rest = study.ask()
    study.tell(failing, outputs)
    for request in rest:
        study.tell(request, request.evaluate(HERE))
    with pytest.raises(hpcmf.ModelError, match=failing.id):
        study.ask()
    study = hpcmf.Study(problem(), tmp_path, budget=40)
    assert study.ask() == [failing]
    study.tell(failing, outputs)
    with pytest.raises(hpcmf.ModelError, match=failing.id):
        study.ask()
    assert failing not in finish(study := hpcmf.Study(problem(), tmp_path, budget=40, on_failure="drop"))
    assert study.result().failed == 1


def test_a_design(tmp_path):
    options = {"threshold": 10, "budget": 14, "inference": "map", "integration_points": 512, "rounds": 5}
    asked = finish(study := hpcmf.Study(forrester.problem, tmp_path, **options), forrester.problem)
    assert len(asked) == len(study.result().runs) and error(study.result()) < 1.3 * error(quick(budget=14))


def test_a_problem_of_the_commonest_distributions_can_be_sent_to_another_process(tmp_path):
    inputs = {"a": stats.norm(1, 2), "b": stats.uniform(3, 4)}
    problem = hpcmf.Problem(inputs, ["y"], [hpcmf.Model("sum", np.sum, 1)])
    request = hpcmf.Study(problem, tmp_path, budget=5).ask()[0]
    sent, copy = pickle.loads(pickle.dumps((request, problem)))
    assert sent.evaluate(copy) == pytest.approx(sum(request.inputs.values()))
