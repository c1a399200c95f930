"""The initial design: nested Latin hypercubes as in section 4.1, or runs that already exist.

The hypercubes are those of Qian 2009, spread out by exchanges that raise the least distance.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, unknown_name
from hpcmf.files.tables import read_table
from hpcmf.sequential.domain import Domain, Run
from hpcmf.sequential.space import Space
from hpcmf.sequential.state import DesignState
from hpcmf.store.reading import Stored

_EXCHANGES_PER_POINT = 10  # the work grows with it, and a good spread is enough


def default_sizes(domain: Domain, budget: float, max_runs: int) -> list[int]:
    """Runs per level: d + 2 at the finest and twice as many at each coarser one, or more if there is noise.

    A process has d + 2 unknowns: a mean, a variance and a length per input. Counts double twice at most, so
    that many levels do not take all the runs. They are then cut until the design takes at most half of the
    budget and of `max_runs`, which leaves the other half to be chosen with some knowledge.
    """
    levels, dimension = domain.levels, len(domain.columns)
    finest = (dimension + 2) * (2 if len(levels) == 1 or levels[0].noisy else 1)
    doublings = (
        np.minimum(np.arange(len(levels)), 2)
        if len(levels) < 6
        else np.arange(len(levels)) * 3 // len(levels)
    )
    sizes, costs = finest * 2**doublings, np.array([level.cost or 0 for level in levels])
    # The auto-regressive model needs runs at every level; the additive one can reach up from coarse ones.
    least = np.full(len(levels), 2)
    if domain.process == "additive":
        least[:-2] = 0
    while (sizes @ costs > budget / 2 or sizes.sum() > max_runs / 2) and (sizes > least).any():
        burden = sizes * (costs if sizes @ costs > budget / 2 else 1)
        level = np.where(sizes > least, burden, -1).argmax()
        sizes[level] = max(sizes[level] // 2, least[level])
    return sizes.tolist()


def given_sizes(domain: Domain, initial: Mapping[str, int] | Sequence[int]) -> list[int]:
    names = [level.model for level in domain.levels]
    if isinstance(initial, Mapping):
        if domain.fidelity_input is not None:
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


def hypercube_runs(domain: Domain, space: Space, sizes: Sequence[int], rng: np.random.Generator) -> list[Run]:
    points = space.anywhere(nested_hypercube(sizes, space.dimension, rng))
    planned = [
        (point, level) for level, size in zip(domain.levels, sizes, strict=True) for point in points[:size]
    ]
    # Long runs go first, so that workers finish together; but of unknown length they might eat the budget.
    if domain.levels[0].cost is None:
        planned.reverse()
    runs = [domain.run(index, point, level.fidelity) for index, (point, level) in enumerate(planned)]
    # Discrete inputs can bring different points of the cube together; only noise is worth a repeat.
    noisy = {level.model for level in domain.levels if level.noisy}
    return list({run.index if run.model in noisy else (run.model, run.inputs): run for run in runs}.values())


def nested_hypercube(sizes: Sequence[int], dimension: int, rng: np.random.Generator) -> Floats:
    """Points of the unit cube whose first n rows are a Latin hypercube, for each n in `sizes`.

    That is exact where each size divides the next. Otherwise two inherited points may share a stratum.
    """
    points = np.empty((0, dimension))
    for size in sorted(set(sizes) - {0}):
        fixed = len(points)
        strata = [
            rng.permutation(np.setdiff1d(np.arange(size), (column * size).astype(int)))[: size - fixed]
            for column in points.T
        ]
        # Staying off the strata's edges keeps neighbours apart, which no exchange could do in one dimension.
        added = (np.transpose(strata) + rng.uniform(0.1, 0.9, (size - fixed, dimension))) / size
        points = np.concatenate([points, added])
        _spread(points, fixed, rng)
    return points


def _spread(points: Floats, fixed: int, rng: np.random.Generator) -> None:
    """Exchange coordinates among the rows from `fixed` on, in place, which keeps the hypercube Latin."""
    count, dimension = points.shape
    if dimension == 1 or count - fixed < 2:
        return
    crowding = _crowding(points, np.arange(count))
    for _ in range(_EXCHANGES_PER_POINT * (count - fixed)):
        # The random factor lets other crowded points move when the worst one cannot.
        worst = fixed + np.argmax(crowding[fixed:].sum(axis=1) * rng.random(count - fixed) ** 4)
        pair, column = np.array([worst, rng.integers(fixed, count)]), rng.integers(dimension)
        points[pair, column] = points[pair[::-1], column]
        changed = _crowding(points, pair)
        if changed.sum() < crowding[pair].sum():
            crowding[pair], crowding[:, pair] = changed, changed.T
        else:
            points[pair, column] = points[pair[::-1], column]


def _crowding(points: Floats, rows: np.ndarray) -> Floats:
    """The terms of φ_p = (Σ d_ij⁻ᵖ)^(1/p), Morris and Mitchell's (1995) stand-in for the maximin distance.

    With p = 16, a pair that is a third farther apart than the closest counts a hundredth as much.
    """
    squared = cdist(points[rows], points, "sqeuclidean")
    squared[np.arange(len(rows)), rows] = np.inf
    return squared**-8.0


def existing_runs(domain: Domain, path: Path) -> list[Run]:
    runs = _from_design(domain, path) if path.is_dir() else _from_table(domain, path)
    good = [run for run in runs if not run.failed]
    if len(good) < 2:
        raise InputError(f"{path} needs at least 2 runs with a value for {domain.output!r}.")
    if domain.levels[0].cost is None and not any(run.seconds > 0 for run in good):
        raise InputError(f"The models declare no costs, so {path} needs run times in a column 'seconds'.")
    return runs


def _from_design(domain: Domain, directory: Path) -> list[Run]:
    stored = Stored(directory)
    if stored.kind != "design":
        raise InputError(f"{stored.directory} holds a Monte Carlo campaign. Give a design's directory.")
    with stored.archive() as samples:
        state = DesignState.from_json(stored.state, samples)
    if (state.domain.inputs, state.domain.output) != (domain.inputs, domain.output):
        raise InputError(
            f"The design in {directory} has the inputs {state.domain.inputs} and the output "
            f"{state.domain.output!r}, which differ from these. Give other runs as `initial`."
        )
    return [run for run in state.runs if run.model in {level.model for level in domain.levels}]


def _from_table(domain: Domain, path: Path) -> list[Run]:
    """A table with the inputs, the output (blank for a failed run), `model` and perhaps `seconds`."""
    table = read_table(path)
    names = list(dict.fromkeys(level.model for level in domain.levels))
    count = len(table.rows)
    models = names * count if len(names) == 1 and "model" not in table else table.column("model")
    points = np.column_stack([table.numbers(name) for name in domain.inputs])
    values = table.numbers(domain.output, allow_missing=True)
    timed = "seconds" in table and "seconds" not in (*domain.inputs, domain.output)
    seconds = table.numbers("seconds", allow_missing=True) if timed else np.full(count, np.nan)
    runs = []
    for row, line in enumerate(table.lines):
        if models[row] not in names:
            raise InputError(f"{path}, line {line}: {unknown_name('model', models[row], names)}")
        error = f"No output in line {line} of the earlier runs." if np.isnan(values[row]) else ""
        inputs = tuple(points[row].tolist())
        runs.append(Run(row, models[row], inputs, float(values[row]), float(seconds[row]), error))
    if (seconds < 0).any() or (domain.fidelity_input and (domain.sites_of(runs)[:, -1] <= 0).any()):
        raise InputError(f"{path} has a negative run time or a fidelity that is not positive. Correct it.")
    return runs
