"""A campaign's estimates and accounts as JSON: what `status` shows and `results.h5` keeps."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.campaign.analysis import Analysis
from hpcmf.statistics.error_bars import error_warnings


def estimates_of(
    analysis: Analysis | None, names: Sequence[str], cost: float
) -> tuple[dict[str, Any], list[str]]:
    """The keys that come from the samples, and warnings about them."""
    summary: dict[str, Any] = {key: {} for key in ("mean", "stderr", "dof", "saving", "pointwise")} | {
        "groups": []
    }
    if analysis is None or not analysis.sampled:
        return summary, []
    active = analysis.estimator.active
    members = [tuple(names[active[position]] for position in group) for group in analysis.groups]
    samples: Counter[tuple[str, ...]] = Counter()
    for group, count in zip(members, analysis.counts, strict=True):
        samples[group] += int(count)
    ordered = sorted(
        samples, key=lambda group: (names.index(group[0]), -len(group), [names.index(n) for n in group])
    )
    summary["groups"] = [{"models": list(group), "samples": samples[group]} for group in ordered]
    if not analysis.has_estimate:
        return summary, []
    estimates, warnings = analysis.estimates(), []
    ensemble = analysis.ensemble(names, analysis.values()) if analysis.has_covariance else None
    for index, quantity in enumerate(analysis.features.quantities):
        name, estimate = quantity.name, estimates[quantity.name]
        summary["mean"][name], summary["stderr"][name], summary["dof"][name] = (
            estimate.value,
            estimate.stderr,
            estimate.dof,
        )
        if estimate.pointwise is not None:
            summary["pointwise"][name] = estimate.pointwise
        if ensemble is not None and estimate.stderr > 0 and cost > 0:
            summary["saving"][name] = ensemble.variance[index] / estimate.stderr**2 * ensemble.costs[0] / cost
        warnings += error_warnings(quantity, estimate, [f"[{', '.join(group)}]" for group in members])
    if ensemble is not None:
        summary["statistics"] = statistics_of(ensemble)
    return summary, warnings


def statistics_of(ensemble: Ensemble) -> dict[str, Any]:
    return {key: getattr(ensemble, key) for key in ("models", "outputs", "costs", "covariance", "means")}


def plain(value: Any) -> Any:
    """As JSON has it: lists for arrays, and null for what is not finite."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
