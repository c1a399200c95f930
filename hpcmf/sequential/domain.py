"""The domain X = U × T of section 2: inputs and levels of fidelity, runs in it, and their costs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.sequential.gp.kernels import Additive, AutoRegressive, DiscreteAdditive
from hpcmf.sequential.gp.process import ParameterPrior

SLACK = 1 + 1e-9  # lets costs that add up to the budget do so despite rounding
_CONTINUOUS_CHOICES = 8  # only starting points: the search then moves δ freely
_TIMING_SCATTER = 0.3  # standard deviation of a log run time about the regression: about 30%
# Prior standard deviations: any unit of time, any likely power, a factor e by level or across an input.
_OVERALL, _POWER, _PER_LEVEL, _PER_INPUT = 1000.0, 10.0, 1.0, 1.0


@dataclass(frozen=True)
class Run:
    """One evaluation of a simulator.

    `index` counts runs as they are proposed, after any existing ones, and fixes a stochastic model's noise.

    A run that has failed, or has not yet finished, has NaN as its `value`. `seconds` are core-seconds.
    """

    index: int
    model: str
    inputs: tuple[float, ...]
    value: float = math.nan
    seconds: float = math.nan
    error: str = ""

    @property
    def failed(self) -> bool:
        return math.isnan(self.value)


@dataclass(frozen=True)
class Level:
    model: str
    fidelity: float  # δ: the model's own parameter where all have one, and otherwise its rank from 0
    noisy: bool
    cost: float | None


@dataclass(frozen=True)
class Domain:
    """What turns runs into sites, and which output, threshold and process go with them.

    It is plain data, so a stored design needs no models. The stored state and `DesignResult` call it `frame`.
    """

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
    def prior(self) -> ParameterPrior:
        additive = Additive if self.parametric else DiscreteAdditive
        kernel = additive if self.process == "additive" else AutoRegressive
        noisy = tuple(level.noisy for level in self.levels)
        return ParameterPrior(kernel(len(self.columns), self.fidelities, noisy, self.smoothness))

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


class CostModel:
    """The cost C(x) of equation 12: as declared, or learnt from the run times so far (see Remark 5).

    Measured costs follow a Bayesian linear regression, log C = a + b·u + p log δ + c_level. The power p
    prices levels never yet run. The terms T are scaled by their priors' deviations, so the coefficients'
    posterior mean is (TᵀT + σ²I)⁻¹Tᵀ log t, for run times t that scatter by σ. The paper takes C as known.
    """

    def __init__(self, domain: Domain, runs: Sequence[Run]) -> None:
        self._domain = domain
        self.measured = domain.levels[0].cost is None
        if self.measured:
            # A failure is often a quick crash, and says little of what a whole run takes.
            timed = [run for run in runs if run.seconds > 0 and not run.failed]
            terms = self._terms(domain.sites_of(timed))
            normal = terms.T @ terms + _TIMING_SCATTER**2 * np.eye(terms.shape[1])
            self._coefficients = np.linalg.solve(normal, np.log([run.seconds for run in timed]) @ terms)

    def at(self, sites: Floats) -> Floats:
        if self.measured:
            return np.exp(self._terms(sites) @ self._coefficients)
        domain = self._domain
        declared = np.array([level.cost for level in domain.levels])
        if domain.fidelity_input is None:
            return declared[domain.level_index(sites[:, -1])]
        exponent = np.log(declared[0] / declared[-1]) / np.log(domain.fidelities[-1] / domain.fidelities[0])
        return declared[0] * (domain.fidelities[0] / sites[:, -1]) ** exponent

    def of(self, runs: Sequence[Run]) -> Floats:
        """What each run has cost, or is expected to where it has no run time."""
        expected = self.at(self._domain.sites_of(runs))
        seconds = np.array([run.seconds for run in runs])
        return np.where(self.measured & ~np.isnan(seconds), seconds, expected)

    def _terms(self, sites: Floats) -> Floats:
        domain, fidelity = self._domain, sites[:, -1]
        terms = [np.full((len(sites), 1), _OVERALL), _PER_INPUT * sites[:, :-1]]
        if domain.parametric:
            terms.append(_POWER * np.log(fidelity / domain.fidelities[0])[:, None])
        if domain.fidelity_input is None:
            terms.append(
                (_PER_LEVEL if domain.parametric else _POWER) * (fidelity[:, None] == domain.fidelities)
            )
        return np.hstack(terms)
