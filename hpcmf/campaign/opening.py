"""A campaign's opening: the pilot or what stands in for it, up to the point where a plan can be made."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from hpcmf.allocation.request import Tolerance
from hpcmf.campaign import pilot, priors
from hpcmf.campaign.analysis import Estimator
from hpcmf.campaign.brief import Brief
from hpcmf.campaign.multilevel import judge_levels
from hpcmf.campaign.piloting import Piloting
from hpcmf.campaign.sampler import Sampler
from hpcmf.statistics.covariance import Prior

FEWEST_LEVELS = 3


@dataclass
class Opening:
    """Attributes:
    pilot_size: None where there is no pilot.
    levels: what the multilevel mode found.
    known_values: of the quantities, for as long as the first model has no sample; NaN if unknown.
    """

    estimator: Estimator
    tolerance: Tolerance | None
    pilot_size: int | None = None
    notes: list[str] = field(default_factory=list)
    levels: dict[str, Any] | None = None
    known_values: Sequence[float] = ()


def open_campaign(brief: Brief, sampler: Sampler) -> Opening:
    settings, active, piloting = brief.settings, brief.usable, Piloting(brief, sampler)
    if settings.mse is not None:
        return _multilevel(brief, piloting, settings.mse)
    if settings.pilot.statistics is not None:
        known = priors.known_ensemble(settings.pilot.statistics, brief.problem)
        prior, values, notes = priors.known_prior(known, brief.problem, active, sampler.features)
        piloting.time_models(active)
        piloting.time_batches(active)
        return Opening(_estimator(brief, active, prior), settings.tolerance, notes=notes, known_values=values)
    if len(active) == 1 and brief.budget is not None:
        piloting.time_models(active)
        return Opening(_estimator(brief, active), None)
    piloted = [model for model in active if model not in brief.extrapolated]
    size = settings.pilot.samples or piloting.automatic_size(piloted)
    if size < pilot.SMALLEST and settings.pilot.samples is None:
        note = (
            "The budget is too small for a pilot, so this is plain Monte Carlo. Known statistics would let "
            "the other models help."
        )
        return Opening(_estimator(brief, (0,)), None, notes=[note])
    sampled = piloting.take(piloted, size)
    while piloting.must_see_more(sampled, size):
        sampled = piloting.take(piloted, size := 2 * size)
    piloting.time_batches(piloted)
    opening = Opening(_estimator(brief, active), settings.tolerance, size)
    if size < pilot.SMALLEST and len(active) > 1:
        opening.notes.append(
            f"A pilot of {size} is too small to show what the other models are worth. Raise it."
        )
    if brief.extrapolated:
        opening.estimator = _estimator(
            brief, active, priors.extrapolated_prior(sampled, brief.problem, active)
        )
        finest = min(sampled.group, key=lambda model: brief.problem.models[model].fidelity or math.inf)
        opening.known_values = sampled.head[:, sampled.group.index(finest)].mean(axis=1).tolist()
    return opening


def _estimator(brief: Brief, active: Sequence[int], prior: Prior | None = None) -> Estimator:
    method, unbiased = brief.settings.method, brief.settings.unbiased
    return Estimator(tuple(active), method, (), unbiased, prior, brief.budget is None and not unbiased)


def _multilevel(brief: Brief, piloting: Piloting, mse: float) -> Opening:
    """The pilot starts on the coarsest levels, and takes in finer ones only while the bias is too large."""
    fidelity = {model: brief.problem.models[model].fidelity or math.inf for model in brief.usable}
    levels = sorted(brief.usable, key=fidelity.__getitem__, reverse=True)
    size = brief.settings.pilot.samples or pilot.automatic_size(len(levels), None)
    for count in range(FEWEST_LEVELS, len(levels) + 1):
        sampled = piloting.take(levels[:count], size)
        if (verdict := judge_levels(sampled, brief, piloting.sampler.costs.each(), mse)).sufficient:
            break
    coarser = levels[: levels.index(verdict.finest)] if brief.settings.method != "mc" else []
    estimator = _estimator(brief, [verdict.finest, *sorted(coarser)])
    return Opening(estimator, Tolerance.parse(verdict.tolerance), size, verdict.notes, verdict.summary)
