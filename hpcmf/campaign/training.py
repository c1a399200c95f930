"""Training data-fit surrogates on runs of their own, which are stored and paid for like any others."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.campaign.session import Session
from hpcmf.errors import InputError, ModelError
from hpcmf.models.addresses import Purpose, stream_of
from hpcmf.parallel.tasks import Tag


def train(session: Session, models: Sequence[int], budget: float | None) -> Counter[int]:
    """Returns the number of runs of each model. Surrogates that want the same runs share them."""
    problem = session.problem
    functions: dict[int, Any] = {model: problem.models[model].function for model in models}
    designs: dict[tuple[int, bytes], tuple[int, Floats]] = {}
    keys = {}
    for model, function in functions.items():
        if hasattr(function, "training_points"):
            points = function.training_points(problem, session.seed)
            source = problem.index(function.source)
            keys[model] = source, points.tobytes()
            designs.setdefault(keys[model], (stream_of((source, model), Purpose.TRAINING), points))
    cost = math.fsum(
        (problem.models[source].cost or 0) * len(points) for (source, _), (_, points) in designs.items()
    )
    if budget is not None and cost >= budget:
        raise InputError(
            f"Training the surrogates costs {cost:.6g}, and counts against the budget of {budget:.6g}. "
            "Raise the budget, or train on fewer `samples` or `nodes`."
        )
    values = _evaluated(session, {(stream, key[0]): points for key, (stream, points) in designs.items()})
    for model, key in keys.items():
        stream, points = designs[key]
        state = functions[model].fit(
            problem, *_succeeded(problem.model_names[model], functions[model], points, values[stream])
        )
        functions[model].adopt(state)
        session.tell_workers(Tag.ADOPT, (model, state))
    return sum((Counter({source: len(points)}) for (source, _), (_, points) in designs.items()), Counter())


def _evaluated(session: Session, designs: dict[tuple[int, int], Floats]) -> dict[int, Floats]:
    values, done = {}, {}
    for (stream, source), points in designs.items():
        values[stream] = np.empty((len(points), session.problem.width(source)))
        done[stream] = np.zeros(len(points) + 1, dtype=bool)
        for batch in session.stored(stream, source):
            rows = slice(batch.start, batch.start + batch.count)
            if batch.points is None or not np.allclose(batch.points, points[rows], rtol=1e-9, atol=0):
                raise InputError("The surrogates' training points have changed. Choose a new directory.")
            values[stream][rows], done[stream][rows] = batch.values, True
        edges = np.flatnonzero(np.diff(np.r_[True, done[stream][:-1], True]))
        for start, stop in edges.reshape(-1, 2).tolist():
            session.submit(stream, source, start, points[start:stop])
    while batches := session.wait():
        for batch in batches:
            rows = slice(batch.start, batch.start + batch.count)
            values[batch.stream][rows], done[batch.stream][rows] = batch.values, True
    if not all(flags[:-1].all() for flags in done.values()):
        raise InputError("The budget ran out while the surrogates were trained. Raise it and run again.")
    return values


def _succeeded(name: str, function: Any, points: Floats, values: Floats) -> tuple[Floats, Floats]:
    good = ~np.isnan(values[:, 0])
    if not good.all() and (function.table.kind in ("linear", "cubic") or good.mean() < 0.5):
        raise ModelError(
            f"{(~good).sum()} of the {len(good)} training runs of surrogate {name!r} failed, which is too many "
            "for its kind. Interpolation needs every node; a regression needs half its runs."
        )
    return points[good], values[good]
