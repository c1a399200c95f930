import pytest
from simulated_cluster import MasterTimes, hierarchy, problem_of, simulate

import hpcmf
from hpcmf.parallel.scheduler import Scheduler
from hpcmf.tasks import Task, Timings

MASTER = MasterTimes(1.3e-4, 4.4e-8, 2e-5, 4e-3, plan=0.05)


@pytest.mark.parametrize("goal", ["budget", "tolerance"])
def test_whole_campaigns_keep_workers_busy_and_do_not_depend_on_them(goal):
    seconds, root = hierarchy(4, models=3, ratio=10)
    best = hpcmf.allocate({"costs": seconds, "covariance": root @ root.T}, budget=640)
    settings = {"budget": 640} if goal == "budget" else {"tolerance": best.variance[0] ** 0.5}
    few, many = (simulate(workers, seconds, root, MASTER, scatter=0.02, **settings) for workers in (3, 32))
    assert few.utilisation > 0.97 and many.utilisation > 0.9
    assert [few.result[key] for key in ("mean", "groups")] == [many.result[key] for key in ("mean", "groups")]
    assert simulate(32, seconds, root, MASTER, scatter=0.02, overlap=False, **settings).utilisation < 0.87


def test_measured_costs_keep_workers_busy_within_the_budget():
    run = simulate(32, *hierarchy(4, models=3), MASTER, declared=False, scatter=0.02, budget=640)
    assert run.utilisation > 0.85 and 0.96 * 640 < run.result["cost"] <= 640


def test_teams_leave_few_workers_idle():
    assert simulate(50, *hierarchy(16, models=3), MASTER, ranks=4, budget=4000).utilisation > 0.95


def scheduler_for(workers, *tasks):
    problem, timings = problem_of(costs := hierarchy(100)[0]), Timings(7)
    for model, seconds in enumerate(costs):
        timings.add(model, 10**4, 10**4 * seconds, cold=False)
    scheduler = Scheduler(problem, workers, timings, prefetch=True)
    for models, samples in tasks:
        scheduler.add(Task(0, models, 0, samples))
    return scheduler


def test_costly_models_go_first_and_alone_and_only_short_tasks_are_prefetched():
    handed = list(scheduler_for(3, ((5, 6), 10**6), ((0, 1), 1)).assign())
    assert [(worker, task.models) for worker, task in handed] == [
        (0, (0,)),
        (1, (1,)),
        (2, (5, 6)),
        (2, (5, 6)),
    ]
    assert handed[2][1].samples * 1.1e-3 == pytest.approx(0.25, rel=0.01)


def test_near_a_deadline_only_what_fits_is_started():
    scheduler = scheduler_for(2, ((0,), 5), ((1,), 5))
    assert [task.models for _, task in scheduler.assign(seconds_left=50)] == [
        (1,),
        (1,),
    ] and scheduler.out_of_time
