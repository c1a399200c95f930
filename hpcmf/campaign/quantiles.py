"""Tails that are asked for afterwards: a stored campaign's distribution function and quantiles."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hpcmf.campaign.recount import estimator_of
from hpcmf.campaign.runs import whole_samples
from hpcmf.campaign.state import CampaignState
from hpcmf.campaign.tail_samples import TailSamples, outputs_for
from hpcmf.campaign.tail_status import TailEstimates
from hpcmf.errors import InputError
from hpcmf.models.outputs import Layout
from hpcmf.statistics.quantities import Tail, tails_of
from hpcmf.statistics.tails.estimates import probability_estimate
from hpcmf.statistics.tails.payoffs import Event
from hpcmf.store.archive import Archive
from hpcmf.store.memory import KeptSamples
from hpcmf.store.reading import Stored

log = logging.getLogger("hpcmf")


class Point(NamedTuple):
    value: float
    stderr: float
    interval: tuple[float, float]


def stored_tails(source: Stored | KeptSamples, archive: Archive, tails: Sequence[Tail]) -> TailEstimates:
    state, layout = CampaignState.from_json(source.state), Layout.from_dict(source.record["layout"])
    estimator = estimator_of(state)
    # A pilot that was kept apart has the only samples that the campaign's own tails were fitted to.
    unbiased = estimator.unbiased and bool(state.tails.aimed)
    whole = whole_samples(archive, state.factors)
    samples = TailSamples(layout, outputs_for(tails, state.tails), whole, unbiased)
    if not samples.counted(estimator.active[0]):
        raise InputError("No high-fidelity sample is stored yet, so there is nothing to estimate from.")
    return TailEstimates(samples, state)


class Questions:
    """It reads an output's samples once, however many points are asked for."""

    def __init__(self, samples: Path | KeptSamples) -> None:
        self._source = Stored(samples) if isinstance(samples, Path) else samples
        self._estimates: dict[str, TailEstimates] = {}

    def cdf(self, output: str, value: float, level: float) -> Point:
        tail, estimates = self._tail(f"P({output} <= {float(value)!r})")
        distribution = estimates.distribution(tail.output, tail.absolute)
        mean = distribution.estimator.mean(Event(high=tail.high, absolute=tail.absolute), shrink=True)
        height = distribution.cdf(tail.high)
        found = probability_estimate(
            height, mean.variance, mean.dof, mean.assumed, distribution.estimator.count
        )
        return Point(found.value, found.stderr, found.interval(level))

    def quantile(self, output: str, probability: float, level: float) -> Point:
        if not 0 < probability < 1:
            raise InputError(f"The probability is {probability!r}. Give one between 0 and 1, such as 0.99.")
        tail, estimates = self._tail(f"quantile({output}, {float(probability)!r})")
        found = estimates.of(tail)
        for warning in estimates.warnings(tail, found):
            log.warning("hpcmf: %s", warning)
        return Point(found.value, found.stderr, found.interval(level))

    def _tail(self, name: str) -> tuple[Tail, TailEstimates]:
        (tail,) = tails_of(Layout.from_dict(self._source.record["layout"]), [name])
        if tail.output not in self._estimates:
            with self._source.archive() as archive:
                self._estimates[tail.output] = stored_tails(self._source, archive, [tail])
        return tail, self._estimates[tail.output]
