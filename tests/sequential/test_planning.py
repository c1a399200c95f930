"""What the selector proposes, given runs in progress and measured run times."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import hpcmf
from hpcmf.problems import forrester, oscillator
from hpcmf.sequential.criterion import Criterion
from hpcmf.sequential.domain import CostModel, Run
from hpcmf.sequential.mr_sur import RunSelector
from hpcmf.sequential.settings import DesignSettings
from hpcmf.sequential.setup import setup_of
from hpcmf.sequential.state import DesignState


def selector_of(setup, finished=()):
    return RunSelector(setup, replace(DesignState.fresh(setup), runs=list(finished)))


def after_initial_design(problem, **options):
    settings = DesignSettings(inference="map", integration_points=256, **options)
    setup = setup_of(problem, settings)
    values = [problem.evaluate(run.model, run.inputs, seed=run.index)[0] for run in setup.initial]
    return selector_of(
        setup, [replace(run, value=value) for run, value in zip(setup.initial, values, strict=True)]
    )


def test_each_proposal_is_the_best_given_those_in_progress():
    selector = after_initial_design(forrester.problem, threshold=10, budget=20, initial=[6, 12])
    domain, measure, emulator = selector.setup.domain, selector.setup.measure, selector.assess()
    grid = np.linspace(0, 1, 501)[:, None]
    pending = []
    for _ in range(4):
        run = selector.propose(pending)
        targets = domain.sites(measure.points, 0)
        exact = Criterion(
            emulator.posterior, emulator.objective, targets, measure.weights, domain.sites_of(pending)
        )
        best = max(
            exact.gains(domain.sites(grid, level.fidelity)).max() / level.cost for level in domain.levels
        )
        cost = forrester.problem.models[forrester.problem.index(run.model)].cost
        assert exact.gains(domain.sites_of([run]))[0] / cost > 0.97 * best
        pending.append(run)
    assert len({run.inputs for run in pending}) == len({run.index for run in pending}) == 4


def test_runs_in_progress_count_against_the_budget():
    selector, pending = after_initial_design(forrester.problem, threshold=10, budget=6.1, initial=[3, 6]), []
    while run := selector.propose(pending):
        pending.append(run)
    assert CostModel(selector.setup.domain, []).of(pending).sum() == 1.5


def on_a_simulated_clock(problem, workers, seconds, **options):
    """The selector and the time at the end, where a run of each model takes the given `seconds`."""
    settings = DesignSettings(threshold=10, inference="map", integration_points=512, **options)
    selector, now, busy = selector_of(setup_of(problem, settings)), 0.0, {}
    while True:
        while len(busy) < workers and (run := selector.propose(list(busy))):
            busy[run] = now + seconds[run.model]
        if not busy:
            return selector, now
        now = busy.pop(run := min(busy, key=busy.get))
        value = problem.evaluate(run.model, run.inputs)[0]
        selector.state.runs.append(replace(run, value=value, seconds=seconds[run.model]))


def test_two_workers_nearly_halve_the_time_at_the_same_uncertainty():
    (one, alone), (two, together) = (
        on_a_simulated_clock(forrester.problem, workers, {"high": 1, "low": 0.25}, budget=13.5)
        for workers in (1, 2)
    )
    assert alone == 13.5 and together <= 13.5 / 2 + 0.5
    assert two.assess().uncertainty < 2 * one.assess().uncertainty


def test_a_straggler_of_the_initial_design_holds_nobody_up():
    selector = after_initial_design(forrester.problem, threshold=10, budget=20, initial=[3, 6])
    setup, (first, second, *rest) = selector.setup, selector.state.runs
    assert selector_of(setup, rest).propose([first, second]) is None
    assert selector_of(setup, [second, *rest]).propose([first]).index == 9


def test_measured_costs_steer_the_design():
    problem = hpcmf.Problem(
        forrester.problem.inputs.marginals, ["f"], [replace(m, cost=None) for m in forrester.problem.models]
    )

    def added(**seconds):
        selector, now = on_a_simulated_clock(problem, 1, seconds, budget=90, initial=[3, 6], max_runs=100)
        assert now == pytest.approx(90, abs=1)
        return Counter(run.model for run in selector.state.runs[9:])

    usual, backwards = added(high=5, low=1), added(high=1, low=5)
    assert usual["low"] > usual["high"] and backwards["high"] > backwards["low"]


def test_costs_of_levels_never_run_are_extrapolated():
    models = [replace(model, cost=None) for model in oscillator.problem.models]
    problem = hpcmf.Problem(oscillator.problem.inputs.marginals, ["y"], models)
    domain = setup_of(problem, DesignSettings(budget=1)).domain
    rng = np.random.default_rng(0)

    def run(rate):
        omega, zeta = rng.uniform(0, [30, 1])
        return Run(0, f"dt{rate}", (omega, zeta), 0.0, 7 * rate**2 * np.exp(omega / 30))

    timed = [run(rate) for rate in (1, 2, 3, 5, 10) for _ in range(6)]
    noisy = [replace(run, seconds=run.seconds * rng.lognormal(0, 0.1)) for run in timed]
    crash = Run(0, "dt100", (1.0, 0.5), seconds=0.001)
    wanted = [run(rate) for rate in (1, 4, 100, 100)]
    predicted = CostModel(domain, [*noisy, crash]).at(domain.sites_of(wanted))
    np.testing.assert_allclose(predicted, [run.seconds for run in wanted], rtol=0.2)


@pytest.mark.parametrize("budget", [2, 20, 2000])
def test_the_default_initial_design_leaves_half_the_budget(budget):
    setup = setup_of(oscillator.problem, DesignSettings(budget=budget))
    assert 0 < CostModel(setup.domain, []).of(setup.initial).sum() <= budget / 2
    assert setup.sizes == sorted(setup.sizes)
