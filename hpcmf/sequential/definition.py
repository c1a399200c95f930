"""What defines a stored design, and refusing to resume it as something else."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcmf.errors import InputError
from hpcmf.sequential.records import Record, plain
from hpcmf.sequential.study import Study


def definition_of(study: Study) -> dict[str, Any]:
    """All that is needed to read the design with no problem at hand."""
    measure, settings = study.measure, study.settings
    return plain(
        {
            "frame": study.frame,
            "measure": {"points": measure.points, "weights": measure.weights, "drawn": measure.drawn},
            "sizes": study.sizes,
            "earlier": study.earlier,
            "fixed": settings.fixed,
            "inference": settings.inference,
        }
    )


def refuse_redefinition(stored: dict[str, Any], study: Study, directory: Path | None) -> None:
    now = definition_of(study)
    pairs = {key: (stored[key], now[key]) for key in ("fixed", "inference")}
    for key in ("output", "threshold", "reference", "process", "smoothness"):
        pairs[key] = stored["frame"][key], now["frame"][key]
    changes = [f"`{key}` was {old!r} and is now {new!r}" for key, (old, new) in pairs.items() if old != new]
    if any(stored["frame"][key] != now["frame"][key] for key in ("levels", "fidelity_input")):
        changes.append("the models' costs, fidelities or noise have changed")
    if any(stored[key] != now[key] for key in ("sizes", "earlier")):
        changes.append("the initial design has changed")
    if not changes and not _same_measure(Record(stored), study):
        changes.append("the integration points or their weights have changed")
    if changes:
        raise InputError(
            f"{directory} holds a different design: {'; '.join(changes)}. Undo the change, or keep the runs "
            f"by starting in a new directory with initial = {str(directory)!r}."
        )


def _same_measure(record: Record, study: Study) -> bool:
    """Up to rounding, which may differ on another machine."""
    old, new = record.measure(), study.measure
    return (
        old.points.shape == new.points.shape
        and np.allclose(old.weights, new.weights, rtol=1e-9, atol=0)
        and np.allclose(old.points, new.points, rtol=1e-12, atol=1e-9 * np.array(study.frame.spans))
    )
