"""A campaign's opening: the pilot or what stands in for it, up to the point where a plan can be made."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from hpcmf.allocation.tolerance import Tolerance
from hpcmf.arrays import Floats
from hpcmf.campaign import pilot, priors
from hpcmf.campaign.analysis import Estimator
from hpcmf.campaign.brief import Brief
from hpcmf.campaign.multilevel import judge_levels
from hpcmf.campaign.sampler import Sampler
from hpcmf.errors import HpcmfError, InputError, ModelError
from hpcmf.models.addresses import Purpose, stream_of
from hpcmf.statistics.pooling import Prior
from hpcmf.statistics.tally import Evidence

FEWEST_LEVELS = 3
# A vectorised model is timed for this long, in steps that each cost at most this share of the budget.
TIMED_SECONDS, TIMING_SHARE = 0.005, 0.01


@dataclass
class Opening:
    """`pilot_size` is None where there is no pilot. `levels` is what the multilevel mode found."""

    estimator: Estimator
    tolerance: Tolerance | None
    pilot_size: int | None = None
    notes: list[str] = field(default_factory=list)
    levels: dict[str, Any] | None = None
    means: Floats | None = None  # of the quantities, where known statistics have them


def open_campaign(brief: Brief, sampler: Sampler) -> Opening:
    settings, active = brief.settings, brief.usable
    if settings.mse is not None:
        return _multilevel(brief, sampler, settings.mse)
    if settings.pilot.statistics is not None:
        known = priors.known_ensemble(settings.pilot.statistics, brief.problem)
        prior, means, notes = priors.known_prior(known, brief.problem, active, sampler.features)
        _time_models(brief, sampler, active)
        _time_batches(brief, sampler, active)
        return Opening(_estimator(brief, active, prior), settings.tolerance, notes=notes, means=means)
    if len(active) == 1 and brief.budget is not None:
        _time_models(brief, sampler, active)
        return Opening(_estimator(brief, active), None)
    piloted = [model for model in active if model not in brief.extrapolated]
    size = settings.pilot.samples or _automatic_size(brief, sampler, piloted)
    if size < pilot.SMALLEST and settings.pilot.samples is None:
        note = (
            "The budget is too small for a pilot, so this is plain Monte Carlo. Known statistics would let "
            "the other models help."
        )
        return Opening(_estimator(brief, (0,)), None, notes=[note])
    evidence = _take(brief, sampler, piloted, size)
    _time_batches(brief, sampler, piloted)
    extrapolated = priors.extrapolated_prior(evidence, brief.problem, active) if brief.extrapolated else None
    return Opening(_estimator(brief, active, extrapolated), settings.tolerance, size)


def _estimator(brief: Brief, active: Sequence[int], prior: Prior | None = None) -> Estimator:
    unbiased = brief.settings.unbiased
    return Estimator(
        tuple(active), brief.settings.method, (), unbiased, prior, brief.budget is None and not unbiased
    )


def _targets(brief: Brief, sampler: Sampler, models: Sequence[int], size: int) -> dict[int, int]:
    unbiased = brief.settings.unbiased
    # A pilot that is not reused leaves half of each cap for the samples that are.
    caps = {
        model: max(cap - sampler.training_runs.get(model, 0), 0) // (1 + unbiased)
        for model, cap in brief.caps.items()
    }
    groups = pilot.pilot_groups(models, brief.uncoupled, size, caps)
    return {
        stream_of(group, Purpose.PILOT if unbiased else Purpose.SAMPLING): n for group, n in groups.items()
    }


def _time_models(brief: Brief, sampler: Sampler, models: Sequence[int]) -> None:
    if any(brief.problem.models[model].cost is None for model in models):
        _require(
            sampler.probe(_targets(brief, sampler, models, pilot.SMALLEST)),
            brief,
            sampler,
            "timing the models",
        )


def _time_batches(brief: Brief, sampler: Sampler, models: Sequence[int]) -> None:
    """On a pilot's few samples a cheap vectorised model's time is all overhead, so it gets larger batches."""
    timings, problem = sampler.session.timings, brief.problem
    for index in models if brief.settings.groups is None else ():
        model = problem.models[index]
        if not index or model.cost is not None or not model.vectorized or index in brief.caps:
            continue
        (stream,) = _targets(brief, sampler, [index], 1)
        while timings.seconds()[index] < TIMED_SECONDS:
            targets = {stream: sampler.ledger.reach(stream) + 8 * timings.count(index)}
            if sampler.cost_of(targets) > TIMING_SHARE * (brief.budget or math.inf) or not sampler.sample(
                targets
            ):
                break


def _automatic_size(brief: Brief, sampler: Sampler, models: Sequence[int]) -> int:
    if (earlier := sampler.session.recall("pilot_size", 0)) >= pilot.SMALLEST:
        return int(earlier)
    affordable = None
    if brief.budget is not None:
        _time_models(brief, sampler, models)
        affordable = (brief.budget - sampler.training_cost()) / float(
            sampler.costs.each()[list(models)].sum()
        )
    size = sampler.session.store.record["pilot_size"] = pilot.automatic_size(len(models), affordable)
    return size


def _take(brief: Brief, sampler: Sampler, models: Sequence[int], size: int) -> Evidence:
    """Run the pilot, and return what its largest group says."""
    targets, names = _targets(brief, sampler, models, size), brief.problem.model_names
    first = [count for stream, count in targets.items() if stream & stream_of((min(models),))]
    if min(models) in brief.caps and sum(first) < (pilot.SMALLEST if len(models) > 1 else 2):
        raise InputError(
            f"The cap on {names[min(models)]!r} leaves the pilot {sum(first)} of its samples, too few to "
            "show a correlation. Raise the cap, give known `statistics`, or `extrapolate` from coarser ones."
        )
    if brief.budget is not None and (more := sampler.cost_of(targets)) > 0:
        needed = sampler.costs.spent() + more + brief.settings.unbiased * (brief.problem.models[0].cost or 0)
        if needed > brief.budget * (1 + 1e-12):
            raise InputError(
                f"A pilot of {size} samples needs a budget of at least {needed:.6g}, and the budget is "
                f"{brief.budget:.6g}. Raise it, or lower the pilot's `samples`, or leave them out."
            )
    _require(sampler.sample(targets), brief, sampler, "the pilot")
    evidence = sampler.ledger.tally(max(targets, key=int.bit_count)).evidence()
    if evidence.moments.samples < 2:
        raise nothing_to_estimate_from(brief, sampler)
    return evidence


def nothing_to_estimate_from(brief: Brief, sampler: Sampler) -> HpcmfError:
    if not sampler.session.failures:
        return InputError("The budget leaves no room for a high-fidelity sample. Raise it and run again.")
    failure = sampler.session.failures[0]
    return ModelError(
        "Too few samples succeeded to estimate anything. The first failure was of model "
        f"{brief.problem.model_names[failure.model]!r} on sample {failure.address}:\n{failure.traceback}"
    )


def _require(finished: bool, brief: Brief, sampler: Sampler, what: str) -> None:
    if not finished:
        raise InputError(
            f"The budget of {brief.budget:.6g} {sampler.costs.unit}".strip()
            + f" ran out during {what}. Raise it and run again; the samples so far are kept."
        )


def _multilevel(brief: Brief, sampler: Sampler, mse: float) -> Opening:
    """The pilot starts on the coarsest levels, and takes in finer ones only while the bias is too large."""
    fidelity = {model: brief.problem.models[model].fidelity or math.inf for model in brief.usable}
    levels = sorted(brief.usable, key=fidelity.__getitem__, reverse=True)
    size = brief.settings.pilot.samples or pilot.automatic_size(len(levels), None)
    for count in range(FEWEST_LEVELS, len(levels) + 1):
        verdict = judge_levels(_take(brief, sampler, levels[:count], size), brief, sampler.costs.each(), mse)
        if verdict.sufficient:
            break
    coarser = levels[: levels.index(verdict.finest)] if brief.settings.method != "mc" else []
    estimator = _estimator(brief, [verdict.finest, *sorted(coarser)])
    return Opening(estimator, verdict.tolerance, size, verdict.notes, verdict.summary)
