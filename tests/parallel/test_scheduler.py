import pytest
from simulated_cluster import MasterTimes, hierarchy, simulate

from hpcmf.models.addresses import group_of
from hpcmf.parallel.scheduler import Scheduler
from hpcmf.tasks import Task, Timings


@pytest.mark.parametrize("workers, ranks", [(3, 1), (200, 1), (50, 4)])
def test_every_sample_is_handed_out_once_and_workers_stay_busy(workers, ranks):
    run = simulate(workers, 20, 60, MasterTimes(2e-4, 1e-8, 0.01), ranks, keep_ranges=True)
    assert run.utilisation > 0.97
    for (stream, _), ranges in run.done.items():
        starts, stops = zip(*sorted(ranges), strict=True)
        assert starts == (0, *stops[:-1])
        assert {max(run.done[stream, model])[1] for model in group_of(stream)} == {stops[-1]}


def scheduler_for(workers, *tasks):
    problem, statistics = hierarchy(100)
    timings = Timings(7)
    for model, seconds in enumerate(statistics["costs"]):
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
