"""The trade between a next run's cost and the uncertainty expected after it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcmf.sequential.costs import Costs
from hpcmf.sequential.coverage import SuccessChance
from hpcmf.sequential.emulator import Emulator
from hpcmf.sequential.frame import Frame
from hpcmf.sequential.runs import Run


class Option(NamedTuple):
    """A possible next run, its cost and the uncertainty expected after it."""

    model: str
    inputs: tuple[float, ...]
    cost: float
    uncertainty: float


def pareto_front(frame: Frame, runs: Sequence[Run], emulator: Emulator) -> list[Option]:
    criterion, doubtful = emulator.criterion(None, np.random.default_rng(0))
    points = np.tile(doubtful.points, (len(frame.choices), 1))
    sites = frame.sites(points, frame.choices.repeat(len(doubtful.points)))
    costs = Costs(frame, runs).at(sites)
    gains = criterion.gains(sites) * SuccessChance(frame, runs).at(sites)
    shares_left = 1 - gains / max(criterion.uncertainty, 1e-300)
    front: list[Option] = []
    for row in np.lexsort((shares_left, costs)):
        uncertainty = float(max(shares_left[row], 0) * emulator.uncertainty)
        if not front or uncertainty < front[-1].uncertainty:
            run = frame.run(0, points[row], sites[row, -1])
            front.append(Option(run.model, run.inputs, float(costs[row]), uncertainty))
    return front
