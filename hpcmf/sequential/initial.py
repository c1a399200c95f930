"""The initial design: how many runs each level gets, and where."""

from collections.abc import Mapping, Sequence

import numpy as np

from hpcmf.errors import InputError, unknown_name
from hpcmf.sequential.frame import Frame
from hpcmf.sequential.hypercubes import nested_hypercube
from hpcmf.sequential.runs import Run
from hpcmf.sequential.space import Space


def default_sizes(frame: Frame, budget: float, max_runs: int) -> list[int]:
    """Runs per level: d + 2 at the finest and twice as many at each coarser one, or more if there is noise.

    With declared costs the finest levels are then cut until the design takes at most half of the budget.
    """
    levels, dimension = frame.levels, len(frame.columns)
    finest = (dimension + 2) * (2 if len(levels) == 1 or levels[0].noisy else 1)
    doublings = (
        np.minimum(np.arange(len(levels)), 2)
        if len(levels) < 6
        else np.arange(len(levels)) * 3 // len(levels)
    )
    sizes, costs = finest * 2**doublings, np.array([level.cost or 0 for level in levels])
    # The auto-regressive model needs runs at every level; the additive one can reach up from coarse ones.
    least = np.full(len(levels), 2)
    if frame.process == "additive":
        least[:-2] = 0
    while (sizes @ costs > budget / 2 or sizes.sum() > max_runs / 2) and (sizes > least).any():
        burden = sizes * (costs if sizes @ costs > budget / 2 else 1)
        level = np.where(sizes > least, burden, -1).argmax()
        sizes[level] = max(sizes[level] // 2, least[level])
    return sizes.tolist()


def given_sizes(frame: Frame, initial: Mapping[str, int] | Sequence[int]) -> list[int]:
    names = [level.model for level in frame.levels]
    if isinstance(initial, Mapping):
        if frame.fidelity_input is not None:
            raise InputError(
                "With an input as `fidelity`, give `initial` as a list of counts, the finest first."
            )
        for name in initial:
            if name not in names:
                raise unknown_name("model in `initial`:", name, names)
        initial = [initial.get(name, 0) for name in names]
    if len(initial) != len(names):
        raise InputError(f"`initial` needs {len(names)} counts, one for each level from the finest down.")
    if sum(initial) < 2:
        raise InputError("The initial design needs at least 2 runs. Raise the counts in `initial`.")
    return list(initial)


def hypercube_runs(frame: Frame, space: Space, sizes: Sequence[int], rng: np.random.Generator) -> list[Run]:
    points = space.anywhere(nested_hypercube(sizes, space.dimension, rng))
    planned = [
        (point, level) for level, size in zip(frame.levels, sizes, strict=True) for point in points[:size]
    ]
    # Long runs go first, so that workers finish together; but of unknown length they might eat the budget.
    if frame.levels[0].cost is None:
        planned.reverse()
    runs = [frame.run(index, point, level.fidelity) for index, (point, level) in enumerate(planned)]
    # Discrete inputs can bring different points of the cube together; only noise is worth a repeat.
    noisy = {level.model for level in frame.levels if level.noisy}
    return list({run.index if run.model in noisy else (run.model, run.inputs): run for run in runs}.values())
