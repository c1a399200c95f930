"""What turns runs into a Gaussian process. It is plain data, so a stored design needs no models."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.sequential.kernels import Additive, AutoRegressive, DiscreteAdditive
from hpcmf.sequential.ladder import Level
from hpcmf.sequential.process import Prior
from hpcmf.sequential.runs import Run

_CONTINUOUS_CHOICES = 8


@dataclass(frozen=True)
class Frame:
    inputs: list[str]
    output: str
    threshold: float | None
    centres: list[float]  # of each input
    spans: list[float]
    levels: list[Level]
    parametric: bool  # whether the levels' δ are fidelity parameters rather than ranks
    fidelity_input: str | None
    reference: float  # the δ at which the output is wanted
    process: str
    smoothness: float

    @cached_property
    def fidelities(self) -> Floats:
        return np.array([level.fidelity for level in self.levels])

    @cached_property
    def choices(self) -> Floats:
        """The fidelities at which candidates are scored."""
        if self.fidelity_input is None:
            return self.fidelities
        return np.geomspace(self.fidelities[0], self.fidelities[-1], _CONTINUOUS_CHOICES)

    @cached_property
    def columns(self) -> list[int]:
        """The inputs other than the fidelity parameter."""
        return [column for column, name in enumerate(self.inputs) if name != self.fidelity_input]

    @cached_property
    def prior(self) -> Prior:
        additive = Additive if self.parametric else DiscreteAdditive
        kernel = additive if self.process == "additive" else AutoRegressive
        noisy = tuple(level.noisy for level in self.levels)
        return Prior(kernel(len(self.columns), self.fidelities, noisy, self.smoothness))

    def sites(self, points: Floats, fidelity: Floats | float) -> Floats:
        scaled = ((points - self.centres) / self.spans)[:, self.columns]
        return np.column_stack([scaled, np.broadcast_to(fidelity, len(points))])

    def sites_of(self, runs: Sequence[Run]) -> Floats:
        points = np.array([run.inputs for run in runs]).reshape(len(runs), len(self.inputs))
        if self.fidelity_input is not None:
            return self.sites(points, points[:, self.inputs.index(self.fidelity_input)])
        fidelity = {level.model: level.fidelity for level in self.levels}
        return self.sites(points, np.array([fidelity[run.model] for run in runs]))

    def level_index(self, fidelity: Floats | float) -> np.ndarray:
        """The nearest level."""
        return np.rint(np.interp(fidelity, self.fidelities, np.arange(len(self.levels)))).astype(int)

    def levels_of(self, runs: Sequence[Run]) -> np.ndarray:
        return self.level_index(self.sites_of(runs)[:, -1])

    def run(self, index: int, point: Floats, fidelity: float) -> Run:
        """The run to make at this point and fidelity."""
        inputs = point.tolist()
        if self.fidelity_input is not None:
            inputs[self.inputs.index(self.fidelity_input)] = float(fidelity)
        return Run(index, self.levels[self.level_index(fidelity)].model, tuple(inputs))
