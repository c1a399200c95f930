"""What a run costs: as declared, or as learnt from the run times so far."""

from collections.abc import Sequence

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.sequential.frame import Frame
from hpcmf.sequential.runs import Run

_TIMING_SCATTER = 0.3  # of a log run time about the regression; like the priors below, a standard deviation
_OVERALL, _POWER, _PER_LEVEL, _PER_INPUT = 1000.0, 10.0, 1.0, 1.0


class Costs:
    """Measured costs follow a Bayesian regression of the log run time.

    Its terms are a power of the fidelity parameter, which prices levels never yet run, an offset for each
    level and a slope for each input.
    """

    def __init__(self, frame: Frame, runs: Sequence[Run]) -> None:
        self._frame = frame
        self.measured = frame.levels[0].cost is None
        if self.measured:
            # A failure is often a quick crash, and says little of what a whole run takes.
            timed = [run for run in runs if run.seconds > 0 and not run.failed]
            terms = self._terms(frame.sites_of(timed))
            normal = terms.T @ terms + _TIMING_SCATTER**2 * np.eye(terms.shape[1])
            self._coefficients = np.linalg.solve(normal, np.log([run.seconds for run in timed]) @ terms)

    def at(self, sites: Floats) -> Floats:
        if self.measured:
            return np.exp(self._terms(sites) @ self._coefficients)
        frame = self._frame
        declared = np.array([level.cost for level in frame.levels])
        if frame.fidelity_input is None:
            return declared[frame.level_index(sites[:, -1])]
        exponent = np.log(declared[0] / declared[-1]) / np.log(frame.fidelities[-1] / frame.fidelities[0])
        return declared[0] * (frame.fidelities[0] / sites[:, -1]) ** exponent

    def of(self, runs: Sequence[Run]) -> Floats:
        """What each run has cost, or is expected to where it has no run time."""
        expected = self.at(self._frame.sites_of(runs))
        seconds = np.array([run.seconds for run in runs])
        return np.where(self.measured & ~np.isnan(seconds), seconds, expected)

    def _terms(self, sites: Floats) -> Floats:
        frame, fidelity = self._frame, sites[:, -1]
        terms = [np.full((len(sites), 1), _OVERALL), _PER_INPUT * sites[:, :-1]]
        if frame.parametric:
            terms.append(_POWER * np.log(fidelity / frame.fidelities[0])[:, None])
        if frame.fidelity_input is None:
            terms.append(
                (_PER_LEVEL if frame.parametric else _POWER) * (fidelity[:, None] == frame.fidelities)
            )
        return np.hstack(terms)
