"""Signs that a design's estimates deserve less trust than their uncertainty suggests."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from hpcmf.sequential.emulator import Emulator
from hpcmf.sequential.factor import JITTERS
from hpcmf.sequential.frame import Frame
from hpcmf.sequential.runs import Run
from hpcmf.sequential.space import Measure

_SURPRISE = 4.0  # standard deviations
_RESOLVING_POINTS = 10
_GAP_POINTS = 1024
_NOTICEABLE = 0.02  # of the probability


def cautions(
    frame: Frame, measure: Measure, runs: Sequence[Run], emulator: Emulator | None, initial: int
) -> list[str]:
    """The first `initial` runs are the initial design."""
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
        found += _of_the_coverage(frame, measure, runs, initial)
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


def _of_the_coverage(frame: Frame, measure: Measure, runs: Sequence[Run], initial: int) -> Iterator[str]:
    """A process fitted to very few points can be sure of a wrong answer, and then never looks there."""
    first, made = frame.sites_of(runs[:initial]), frame.sites_of(runs)
    count, wanted = len(np.unique(first[:, :-1], axis=0)), 2 * (len(frame.columns) + 2)
    if count >= wanted:
        return
    targets = frame.sites(measure.points[:_GAP_POINTS], frame.reference)[:, :-1]
    before, after = (KDTree(sites[:, :-1]).query(targets)[0].max() for sites in (first, made))
    if after > before / 2:
        yield (
            f"The initial design had only {count} distinct points and its gaps remain, so a whole region may "
            f"have been missed. Give `initial` at least {wanted} runs of the cheapest model."
        )


def _of_the_probability(measure: Measure, emulator: Emulator) -> Iterator[str]:
    if emulator.probability is None:
        return
    rarer = min(emulator.probability, 1 - emulator.probability)
    if len(measure.weights) > _RESOLVING_POINTS and rarer < _RESOLVING_POINTS * measure.weights.min():
        yield (
            f"The probability is too near {emulator.probability:.0f} for {len(measure.weights)} integration "
            "points to resolve. Raise `integration_points`, or give a weighted `measure` for the tail."
        )
    elif emulator.integration_error > max(emulator.uncertainty**0.5, _NOTICEABLE * rarer):
        yield (
            f"Integrating over {len(measure.weights)} points adds an error of up to about "
            f"{emulator.integration_error:.1g} to the probability, more than the runs leave. "
            "Raise `integration_points`."
        )
