"""Signs that a design's estimates deserve less trust than their uncertainty suggests."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcmf.sequential.emulator import Emulator
from hpcmf.sequential.factor import JITTERS
from hpcmf.sequential.frame import Frame
from hpcmf.sequential.runs import Run
from hpcmf.sequential.space import Measure

_SURPRISE = 4.0  # standard deviations
_RESOLVING_POINTS = 10


def cautions(frame: Frame, measure: Measure, runs: Sequence[Run], emulator: Emulator | None) -> list[str]:
    failed = [run for run in runs if run.failed]
    found = []
    if failed:
        cause = (failed[0].error.strip().splitlines() or ["no value"])[-1]
        found.append(
            f"{len(failed)} of {len(runs)} runs failed, and estimates near them are extrapolated. "
            f"The first was {failed[0].model!r} at {list(failed[0].inputs)}: {cause}"
        )
    if emulator is not None:
        found += [*_of_the_fit(frame, emulator), *_of_the_probability(measure, emulator)]
    return found


def _of_the_fit(frame: Frame, emulator: Emulator) -> Iterator[str]:
    posterior = emulator.posterior
    level = frame.levels[frame.level_index(frame.reference)]
    count = np.sum(frame.level_index(posterior.sites[:, -1]) == frame.level_index(frame.reference))
    # Its own process has a mean, a variance, a regression coefficient and a length for each input.
    if frame.process == "autoregressive" and count <= len(frame.columns) + 3:
        yield f"With only {count} good runs of {level.model!r}, the uncertainty is likely to be understated."
    elif level.noisy and count < 3:
        yield f"With {count} good runs at the reference level, its noise variance rests on other levels."
    if (worst := np.abs(posterior.left_out_errors()).max()) > _SURPRISE:
        yield (
            f"One run lies {worst:.0f} standard deviations from what the others predict, so the uncertainty "
            "may be understated there. A lower `smoothness` or a transformed output may fit better."
        )
    if emulator.disagreement > 1e-6:
        yield (
            "Repeated runs of a deterministic model differ, and were averaged. If it is noisy, declare it "
            "with stochastic=True."
        )
    if posterior.jitter > JITTERS[0]:
        yield f"The runs' covariance was singular, so {posterior.jitter:g} of each variance was added."


def _of_the_probability(measure: Measure, emulator: Emulator) -> Iterator[str]:
    if emulator.probability is None:
        return
    rarer = min(emulator.probability, 1 - emulator.probability)
    if len(measure.weights) > _RESOLVING_POINTS and rarer < _RESOLVING_POINTS * measure.weights.min():
        yield (
            f"The probability is too near {emulator.probability:.0f} for {len(measure.weights)} integration "
            "points to resolve. Raise `integration_points`, or give a weighted `measure` for the tail."
        )
