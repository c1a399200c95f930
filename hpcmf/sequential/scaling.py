"""Bringing outputs to zero mean and unit spread, which is how the priors scale with the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.sequential.frame import Frame
from hpcmf.sequential.runs import Run

_DWARFED = 100.0
_FAR_OFF = 10.0


@dataclass(frozen=True)
class Scaling:
    """Each level's outputs are its centre plus its scale times the process."""

    centres: list[float]
    scales: list[float]

    def standard(self, values: Floats, levels: np.ndarray) -> Floats:
        return (values - np.take(self.centres, levels)) / np.take(self.scales, levels)

    def far_from(self, other: "Scaling") -> bool:
        return bool(np.abs(np.log(np.divide(self.scales, other.scales))).max() > np.log(_FAR_OFF))


def scaling_of(frame: Frame, runs: Sequence[Run]) -> Scaling:
    """One scale for all levels, except those that a model in other units or with wild values would dwarf.

    Only the auto-regressive process, with its ρ and its mean for each level, allows that exception.
    """
    good = [run for run in runs if not run.failed]
    values = np.array([run.value for run in good])
    centre = float(values.mean())
    scale = float(values.std()) if np.ptp(values) > 0 else abs(centre - (frame.threshold or 0)) or 1.0
    centres, scales = [centre] * len(frame.levels), [scale] * len(frame.levels)
    level_of = frame.levels_of(good)
    for level in set(level_of) if frame.process == "autoregressive" else ():
        own = values[level_of == level]
        if np.ptp(own) > 0 and own.std() < scale / _DWARFED:
            centres[level], scales[level] = float(own.mean()), float(own.std())
    return Scaling(centres, scales)
