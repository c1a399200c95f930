"""What Sobol' indices change in a campaign: its settings, its objective, and what it says."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.request import Limit, Request, Tolerance
from hpcmf.config.settings import Settings
from hpcmf.errors import InputError, mismatch
from hpcmf.limits import MAX_INDICES
from hpcmf.models.addresses import has_sampled_runs
from hpcmf.models.factors import Factors, factors_of
from hpcmf.models.problem import Problem
from hpcmf.statistics.error_bars import Estimate, error_warnings
from hpcmf.statistics.quantities import Features, Quantity
from hpcmf.statistics.sobol import (
    KINDS,
    PickFreezeFeatures,
    indices_named,
    names_indices,
    quantities_with_indices,
)
from hpcmf.store.archive import Archive

# An index is a share of 1, so a doubt about an error bar that is this small changes no conclusion.
NEGLIGIBLE_STDERR = 1e-3


def for_indices(problem: Problem, settings: Settings) -> tuple[Problem, Settings]:
    """The problem with its factors, and the settings with each `sobol(y)` spelt out. Or both as they are."""
    layout = problem.layout
    if not any(names_indices(name, layout) for name in settings.quantity_names()):
        if settings.input_groups:
            raise InputError(
                f'`input_groups` are for Sobol\' indices. Add quantities = ["sobol({problem.outputs[0]})"].'
            )
        return problem, settings
    factors = factors_of(problem.inputs, settings.input_groups, problem.models[0].stochastic)
    _check(problem, settings, factors)

    def spelt(name: str) -> list[str]:
        indices = indices_named(name, layout, factors) if names_indices(name, layout) else None
        return [name] if indices is None else [index.name for index in indices]

    def table(given: Mapping[Any, Any]) -> dict[Any, Any]:
        """An entry for one index comes before that for all."""
        keys = sorted(given, key=lambda key: -len(spelt(key)))
        return {name: given[key] for key in keys for name in spelt(key)}

    quantities = quantities_with_indices(layout, settings.quantity_names(), factors)
    targets = [name for target in settings.targets for name in spelt(target)]
    changes: dict[str, Any] = {"targets": targets, "output_weights": table(settings.output_weights)}
    if (tolerance := settings.tolerance) is not None:
        kinds = {quantity.name: quantity.kind for quantity in quantities}
        limits = table(
            tolerance.limits if tolerance.outputs else dict.fromkeys(targets or kinds, tolerance.on(""))
        )
        changes["tolerance"] = Tolerance({name: _limit(each, kinds[name]) for name, each in limits.items()})
    return problem.with_factors(factors), settings.model_copy(update=changes)


def _limit(limit: Limit, kind: str) -> Limit:
    if kind in KINDS:  # an index may well be 0, so a relative limit is relative to the whole variance
        return Limit(limit.size / 100 if limit.unit == "%" else limit.size)
    # The planner knows the spread of the average over A and B, which is less than that of one run.
    return Limit(limit.size * 2**0.5, "sd") if limit.unit == "sd" else limit


def _check(problem: Problem, settings: Settings, factors: Factors) -> None:
    wanted = [name for name in settings.quantity_names() if names_indices(name, problem.layout)]
    outputs = {indices_named(name, problem.layout, factors)[0].feature.output for name in wanted}
    if (count := 2 * len(outputs) * len(factors.names)) > MAX_INDICES:
        raise InputError(
            f"That is {count:,} Sobol' indices, and the limit is {MAX_INDICES:,}. Join inputs in "
            "`input_groups`, or ask for those of fewer outputs."
        )
    if settings.pilot.statistics is not None:
        raise InputError("Sobol' indices need a pilot of their own. Leave the known `statistics` out.")
    if settings.existing:
        raise InputError("Sobol' indices need samples of a special design. Leave the `existing` runs out.")
    for name, cap in settings.max_samples.items():
        if 0 < cap < 2 * factors.runs:
            raise InputError(
                f"A sample for these Sobol' indices takes {factors.runs} runs, so the `max_samples` of "
                f"{name!r} allows fewer than two. Raise it, or join inputs in `input_groups`."
            )


def in_samples(settings: Settings, factors: Factors | None) -> tuple[dict[str, int], dict[str, int]]:
    """The caps and the floors, which users count in runs."""
    size = 1 if factors is None else factors.runs
    caps = {name: cap // size for name, cap in settings.max_samples.items()}
    floors = {name: -(-floor // size) for name, floor in settings.min_samples.items()}
    return caps, {name: min(floor, caps.get(name, floor)) for name, floor in floors.items()}


def require_same_factors(before: Factors | None, now: Factors | None, stored: Archive) -> None:
    if not any(map(has_sampled_runs, stored.streams())):
        return
    if before is None and now is not None:
        raise mismatch("Sobol' indices need samples of a special design, and it was begun without them")
    if before is not None and now is None:
        raise mismatch("its samples are of the design for Sobol' indices, and `quantities` now asks for none")
    if before is not None and now is not None and [*before.columns.values()] != [*now.columns.values()]:
        raise mismatch(f"its Sobol' indices were of {before.names}, and the inputs are now grouped otherwise")


def on_one_scale(request: Request, ensemble: Ensemble, quantities: Sequence[Quantity]) -> Request:
    """Indices are all shares of 1, so under the relative objective they count by their absolute errors.

    Otherwise one that is well known already, and that the surrogates cannot help, would decide the plan.
    """
    indices = {each.name for each in quantities if each.kind in KINDS}
    pairs = zip(ensemble.outputs, ensemble.variance.tolist(), strict=True)
    variances = {name: variance for name, variance in pairs if name in indices}
    if not any(variances.values()) or request.budget is None or request.objective != "relative":
        return request
    weights, largest = dict(request.output_weights or {}), max(variances.values())
    scaled = {name: weights.get(name, 1) * variance / largest for name, variance in variances.items()}
    return replace(request, output_weights=weights | scaled)


def per_run(ensemble: Ensemble, features: Features) -> Ensemble:
    """With the costs and covariances of single runs. An index's covariances are scaled to those costs."""
    if not isinstance(features, PickFreezeFeatures):
        return ensemble
    worth = {quantity.name: features.runs_worth(quantity) for quantity in features.quantities}
    scales = np.array([worth[name] for name in ensemble.outputs])[:, None, None]
    return replace(ensemble, costs=ensemble.costs / features.runs, covariance=ensemble.covariance * scales)


def described(problem: Problem) -> dict[str, Any]:
    """The key `sobol` of a status."""
    if (factors := problem.inputs.factors) is None:
        return {}
    names = problem.inputs.names
    members = {name: [names[k] for k in own if k >= 0] for name, own in factors.columns.items()}
    return {"sobol": {"runs_per_sample": factors.runs, "factors": members}}


def index_warnings(
    quantities: Sequence[Quantity], estimates: Mapping[str, Estimate], groups: Sequence[str]
) -> list[str]:
    """At most two for each output, since what is wrong with one of its indices is wrong with many."""
    indices, warnings = [each for each in quantities if each.kind in KINDS], []
    for output in dict.fromkeys(index.feature.output for index in indices):
        own = {index: estimates[index.name] for index in indices if index.feature.output == output}
        idle = [i.name for i, each in own.items() if i.kind == "total" and each.stderr == each.value == 0]
        if idle:
            warnings.append(
                f"{_some(idle)} came out as exactly 0, with no error bar, as changing the input never "
                "changed the output. A rare effect may have been missed."
            )
        largest_first = sorted(own, key=lambda index: -np.nan_to_num(own[index].stderr, nan=np.inf))
        doubts = [
            found[0]
            for index in largest_first
            if not own[index].stderr <= NEGLIGIBLE_STDERR
            and (found := error_warnings(index, own[index], groups))
        ]
        if doubts:
            more = f" The like holds for {len(doubts) - 1} more of the indices of {output!r}."
            warnings.append(doubts[0] + more * (len(doubts) > 1))
    return warnings


def without_idle_indices(notes: Sequence[str], quantities: Sequence[Quantity]) -> list[str]:
    """A plan has a note for each index that is constant, where `index_warnings` has one for all."""
    starts = tuple(f"Output {each.name!r} is constant" for each in quantities if each.kind in KINDS)
    return [note for note in notes if not note.startswith(starts)]


def _some(names: Sequence[str], shown: int = 3) -> str:
    return ", ".join(map(repr, names[:shown])) + f" and {len(names) - shown} more" * (len(names) > shown)
