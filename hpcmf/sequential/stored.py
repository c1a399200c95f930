"""A design and its directory: going on from what is there unless it is another design, and reading it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcmf.errors import InputError
from hpcmf.models.problem import Problem
from hpcmf.sequential.result import DesignResult
from hpcmf.sequential.settings import DesignSettings
from hpcmf.sequential.setup import setup_of
from hpcmf.sequential.state import DesignState
from hpcmf.sequential.study import DesignStudy
from hpcmf.store.reading import Stored
from hpcmf.store.records import decoded
from hpcmf.study import Saved


def begin_design(
    problem: Problem, settings: DesignSettings, directory: object, saved: Saved, workers: int
) -> DesignStudy:
    """`saved` is what `directory` holds."""
    setup = setup_of(problem, settings, saved.state.get("sizes"))
    if saved.state and (changes := _changes(saved.state, DesignState.fresh(setup))):
        raise InputError(
            f"{directory} holds a different design: {'; '.join(changes)}. Undo the change, or keep the runs "
            f"by starting in a new directory with initial = {str(directory)!r}."
        )
    return DesignStudy(setup, saved, workers)


def load_design(stored: Stored) -> DesignResult:
    """The design as it stands, finished or not. It needs neither the models nor MPI."""
    with stored.archive() as samples:
        return DesignResult(stored.status, DesignState.from_json(stored.state, samples))


def _changes(stored: Mapping[str, Any], state: DesignState) -> list[str]:
    now = state.to_json()
    pairs = {key: (stored[key], now[key]) for key in ("fixed", "inference")}
    for key in ("output", "threshold", "reference", "process", "smoothness"):
        pairs[key] = stored["frame"][key], now["frame"][key]
    changes = [f"`{key}` was {old!r} and is now {new!r}" for key, (old, new) in pairs.items() if old != new]
    if any(stored["frame"][key] != now["frame"][key] for key in ("levels", "fidelity_input")):
        changes.append("the models' costs, fidelities or noise have changed")
    if any(stored[key] != now[key] for key in ("sizes", "earlier")):
        changes.append("the initial design has changed")
    if not changes and not _same_measure(stored["measure"], state):
        changes.append("the integration points or their weights have changed")
    return changes


def _same_measure(stored: Mapping[str, Any], state: DesignState) -> bool:
    """Up to rounding, which may differ on another machine."""
    points, weights, new = decoded(stored["points"]), decoded(stored["weights"]), state.measure
    return (
        points.shape == new.points.shape
        and np.allclose(weights, new.weights, rtol=1e-9, atol=0)
        and np.allclose(points, new.points, rtol=1e-12, atol=1e-9 * np.array(state.domain.spans))
    )
