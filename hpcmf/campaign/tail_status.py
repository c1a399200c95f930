"""The estimates of tails as part of a status, with what they assume and what they cannot tell."""

import math
from collections.abc import Collection, Sequence
from typing import Any

from hpcmf.allocation.request import Tolerance
from hpcmf.campaign.state import CampaignState
from hpcmf.campaign.tail_samples import TailSamples
from hpcmf.statistics.quantities import Tail
from hpcmf.statistics.tails.distribution import Distribution
from hpcmf.statistics.tails.estimates import TailEstimate, payoff_of, tail_estimate, wilson_ends
from hpcmf.statistics.tails.estimator import TailEstimator

# An estimate is said to rest on the link when that stands in for this share of the runs' correction.
MOSTLY = 0.5


class TailEstimates:
    """A snapshot of the samples in hand."""

    def __init__(self, samples: TailSamples, state: CampaignState) -> None:
        assert state.estimator is not None
        self._samples, self._active, self._tails = samples, state.estimator.active, state.tails
        self._with_indices = state.factors is not None
        self._estimators: dict[str, TailEstimator] = {}
        self._distributions: dict[tuple[str, bool], Distribution] = {}
        self._found: dict[Tail, TailEstimate] = {}

    def distribution(self, output: str, absolute: bool = False) -> Distribution:
        if output not in self._estimators:
            self._estimators[output] = self._samples.estimator(output, self._active, self._tails)
        return self._distributions.setdefault(
            (output, absolute), Distribution(self._estimators[output], absolute)
        )

    def aimed(self, tail: Tail) -> bool:
        return tail.name in self._tails.aimed

    def of(self, tail: Tail) -> TailEstimate:
        if tail not in self._found:
            distribution = self.distribution(tail.output, tail.absolute)
            self._found[tail] = tail_estimate(tail, distribution, self.aimed(tail))
        return self._found[tail]

    def warnings(self, tail: Tail, found: TailEstimate) -> list[str]:
        name, aimed = repr(tail.name), self.aimed(tail)
        fix = (
            "Raise the budget, or add a cheaper model."
            if aimed
            else "To aim runs at it, list it in `quantities` and in any `targets`, and raise the budget."
        )
        if self._with_indices:
            fix = "Only a campaign without Sobol' indices can aim runs at it."
        distribution = self.distribution(tail.output, tail.absolute)
        if unforeseen := distribution.estimator.unforeseen(payoff_of(tail, distribution)):
            return [
                f"The error bar of {name} is unreliable: {unforeseen} high-fidelity runs that were taken for "
                "other targets contradict the surrogates at its threshold. Raise the budget to take them in."
            ]
        if not found.resolved and tail.kind == "probability":
            cause = "too few samples fell on one side of the threshold"
            return [f"The error bar of {name} is unreliable: {cause}. {fix}"]
        if not found.resolved:
            return [f"The samples cannot bound {name}. {fix}"]
        if found.assumed > MOSTLY:
            return [
                f"Few high-fidelity runs lie near the threshold of {name}, so it comes from the cheap "
                f"models' samples. It assumes that the models are related there as they are elsewhere. {fix}"
            ]
        return []


def add_tails(
    summary: dict[str, Any],
    caveats: list[str],
    tails: Sequence[Tail],
    streamed: Collection[str],
    estimates: TailEstimates,
    runs: float,
) -> None:
    """Add them, in place of what their indicators gave. `runs` is the cost in high-fidelity runs."""
    for tail in tails:
        name = tail.name
        if name in streamed and name in summary["mean"]:
            value = summary["mean"][name] = min(max(summary["mean"][name], 0.0), 1.0)
            summary["ends"][name] = wilson_ends(value, summary["stderr"][name])
            continue
        caveats[:] = [caveat for caveat in caveats if repr(name) not in caveat]
        found = estimates.of(tail)
        for key, value in zip(("mean", "stderr", "dof", "ends"), found, strict=False):
            summary[key][name] = value
        summary["saving"].pop(name, None)
        if found.resolved and found.stderr > 0 and runs > 0:
            summary["saving"][name] = found.variance / found.stderr**2 / runs
        caveats += estimates.warnings(tail, found)


def tolerance_of(tail: Tail, found: TailEstimate, fit: TailEstimator, tolerance: Tolerance | None) -> float:
    """`sd` is the deviation of a probability's indicator, and otherwise that of the output."""
    assert tolerance is not None
    size, unit = tolerance.on(tail.name)
    if unit == "%":
        return size * abs(found.value) / 100
    if unit and tail.kind != "probability":
        _, _, (values, _), weights = fit.population(0)
        return size * math.sqrt(weights @ (values - weights @ values) ** 2)
    return size * math.sqrt(found.variance) if unit else size
