"""What a campaign found, in plain sentences."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.request import Request, Tolerance
from hpcmf.allocation.result import figure
from hpcmf.allocation.solve import solve
from hpcmf.campaign.ranking import Ranked, index_keys, rankings
from hpcmf.campaign.tables import to_precision
from hpcmf.errors import InputError
from hpcmf.report.distribution import Distribution, shown
from hpcmf.report.parts import Notice, Part, Statement

# A saving is itself an estimate, so one within this factor of 1 says little.
EVEN = 1.25
_PHRASES = {
    r"sd\s*\((.+)\)": "The standard deviation of {}",
    r"var\s*\((.+)\)": "The variance of {}",
    r"P\s*\((.+)\)": "The probability that {}",
    r"quantile\s*\((.+),\s*([^,]+)\)": "The {1} quantile of {0}",
    r"cvar\s*\((.+),\s*([^,]+)\)": "The mean of {} beyond its {} quantile",
}
Summary = Mapping[str, Any]


def answer(
    summary: Summary,
    findings: Sequence[str],
    matters: Sequence[str],
    halving: str,
    targets: Sequence[str],
    scrambled: bool,
) -> list[Part]:
    if not summary["mean"]:
        return ["There is no estimate yet."]
    parts: list[Part] = [Statement("The estimates", findings)]
    parts += [Statement("What matters", matters)] * bool(matters)
    parts += [
        Statement("How far to trust them", _trust(summary)),
        Statement("Did the cheap models pay?", [_paid(summary, targets, scrambled)]),
    ]
    parts += [Statement("To halve the error", [halving])] * bool(halving)
    if summary["state"] != "complete":
        parts.insert(0, Notice("The campaign is unfinished. These are the estimates so far."))
    return parts


def estimate_sentences(
    summary: Summary, names: Sequence[str], outputs: Sequence[str], distributions: Sequence[Distribution]
) -> list[str]:
    sentences, spreads = [], {each.output: each for each in distributions}
    for name in (each for each in names if each in summary["mean"].keys() - index_keys(summary)):
        mean, stderr = summary["mean"][name], summary["stderr"][name]
        subject = f"The mean of {name}" if name in outputs else _subject(name)
        if isinstance(mean, list):
            error = "" if stderr is None else f", with an error of about {stderr:.2g} in its norm"
            sentences.append(f"{subject} is a field of {len(mean):,} values{error}.")
            continue
        sentence = _estimate(subject, mean, stderr, summary["interval"][name])
        if name in spreads and not spreads[name].doubted & {0.05, 0.95}:
            low, high = (shown(*spreads[name].percentiles[p][:2]) for p in (0.05, 0.95))
            sentence += f" Nine runs in ten give from {low} to {high}."
        sentences.append(sentence)
    for point in (each for each in summary.get("quantiles", ()) if each["output"] in names):
        subject = f"The {point['probability']:g} quantile of {point['output']}"
        sentences.append(_estimate(subject, point["value"], point["stderr"], point["interval"]))
    return sentences


def _subject(name: str) -> str:
    matches = (
        (re.fullmatch(pattern, name.strip(), re.IGNORECASE), text) for pattern, text in _PHRASES.items()
    )
    return next((text.format(*match.groups()) for match, text in matches if match), name)


def _estimate(subject: str, value: float | None, stderr: float | None, ends: Sequence[float | None]) -> str:
    start = f"{subject} is {to_precision(value, stderr)}"
    if None in ends:
        return f"{start}, but there are too few samples to say how precisely."
    if ends[0] == ends[1]:
        return f"{start}, with no error that the samples can show."
    low, high = (to_precision(end, stderr) for end in ends)
    return f"{start}. With 95% confidence it lies between {low} and {high}."


def index_sentence(summary: Summary, output: str, ranked: Sequence[Ranked]) -> str:
    mean, intervals = summary["mean"], summary["interval"]
    leader, second = ranked[:2]
    if not mean[leader.total]:
        return f"No input was seen to change {output}."
    low, high = intervals[leader.total][0], intervals[second.total][1]
    clear = low is not None and high is not None and low > high
    sentence = (
        f"{leader.factor} {'matters' if clear else 'seems to matter'} most to {output}. It has a part in "
        f"{_share(mean[leader.total])} of the variance, and causes {_share(mean[leader.first])} alone. "
        f"Next is {second.factor}, with a part in {_share(mean[second.total])}"
    )
    sentence += "." if clear else ", and their intervals overlap."
    idle = [row.factor for row in ranked[2:] if (end := intervals[row.total][1]) is not None and end < 0.01]
    if idle:
        which = ", ".join(idle) if len(idle) <= 4 else f"{len(idle)} others"
        sentence += f" {which} {'has' if len(idle) == 1 else 'each have'} a part in under 1%."
    return sentence


def _share(index: float) -> str:
    return "under 1%" if index < 0.005 else f"{min(index, 1):.0%}"


def _reference(summary: Summary) -> str:
    return summary.get("multilevel", {}).get("finest") or next(iter(summary["evaluations"]))


def _trust(summary: Summary) -> list[str]:
    reference, warnings = _reference(summary), summary["warnings"]
    verdict = "No check of the error bars raised a warning."
    if warnings:
        which = (
            "There is a warning:"
            if len(warnings) == 1
            else f"Read the {len(warnings)} warnings below. The first:"
        )
        verdict = f"{which} {warnings[0]}"
    share = _times(100 * summary["blind_spot"])
    limits = (
        f"The intervals cover the error of sampling, and not that of {reference} itself. Its runs may have "
        f"missed something that happens on up to {share}% of the inputs."
    )
    if bias := summary.get("multilevel", {}).get("bias"):
        sizes = [
            f"{'unknown' if size is None else f'about {size:.2g}'} for {name}" for name, size in bias.items()
        ]
        limits += f" The bias of its mesh is {', '.join(sizes)}."
    return [verdict, limits]


def _paid(summary: Summary, targets: Sequence[str], scrambled: bool) -> str:
    reference = _reference(summary)
    if not any(count for name, count in summary["evaluations"].items() if name != reference):
        return f"None was used: all runs are of {reference}."
    savings = _savings(summary, targets)
    if not savings:
        return "That cannot be told without an error bar."
    least, most = min(savings, key=savings.__getitem__), max(savings, key=savings.__getitem__)
    low, high = _times(savings[least]), _times(savings[most])
    sentence = f"For this error, plain Monte Carlo of {reference} alone would cost about {low} times as much"
    sentence += f" for {least}, and {high} times for {most}." if low != high else "."
    if savings[least] >= EVEN:
        return f"{'With the scrambled points, yes' if scrambled else 'Yes'}. {sentence}"
    if savings[most] >= EVEN:
        return f"In part. {sentence}"
    if summary["state"] != "complete":
        return f"Not yet. {sentence}"
    verdict = "No" if savings[most] < 1 else "Hardly"
    return f"{verdict}. {sentence} They are too costly, or follow it too loosely."


def _savings(summary: Summary, targets: Sequence[str]) -> dict[str, float]:
    """An output's indices count together, by their summed squared error. Means are then a by-product."""
    known = {name: saving for name, saving in summary["saving"].items() if saving and name in targets}
    together = {}
    for output, ranked in rankings(summary).items():
        if keys := [key for row in ranked for key in (row.first, row.total) if key in known]:
            variances = [summary["stderr"][key] ** 2 for key in keys]
            together[f"the indices of {output}"] = float(
                np.average([known[key] for key in keys], weights=variances)
            )
    return together or known


def _times(factor: float) -> str:
    return figure(float(f"{factor:.2g}"))


def halving_sentence(
    summary: Summary, ensemble: Ensemble | None, caps: Mapping[str, int], scrambled: bool
) -> str:
    """The variance falls as one over the cost, less that of training. With scrambled points it is faster."""
    cost, training = summary["cost"], summary.get("training_cost") or 0
    if summary["state"] != "complete" or not cost or not any(summary["stderr"].values()):
        return ""
    needed = training + 4 * (cost - training)
    caps = {name: cap for name, cap in caps.items() if cap or summary.get("existing", {}).get(name)}
    if caps and ensemble is not None and not scrambled:
        try:
            needed = max(needed, training + _cost_under(caps, summary, ensemble))
        except InputError:
            return f"No budget does that while `max_samples` caps {', '.join(caps)}. Raise the cap."
    unit, seconds = summary.get("cost_unit"), (summary.get("core_seconds") or 0) * (needed / cost - 1)
    amount = f"{'at most ' * scrambled}about {_times(needed)} {unit or ''}".strip()
    sentence = f"That takes a cost of {amount} in all, {_times(needed / cost)} times this one"
    sentence += f", or some {_core_time(seconds)} more in the models." if seconds else "."
    how = "Run it again with that budget" if summary.get("budget") else "Run it again with half the tolerance"
    how = "Run it again with a quarter of the `mse`" if "multilevel" in summary else how
    proviso = " A cap in `max_samples` may stand in the way." * bool(caps and scrambled)
    return f"{sentence} {how}: the samples so far are kept.{proviso}"


def _cost_under(caps: Mapping[str, int], summary: Summary, ensemble: Ensemble) -> float:
    """Of the best allocation with half the errors. It cannot speak for probabilities, whose runs are picked."""
    names = [name for name in ensemble.outputs if not re.match(r"\s*P\s*\(", name, re.IGNORECASE)]
    if not (limits := {name: error / 2 for name in names if (error := summary["stderr"].get(name))}):
        return 0
    free = {name: summary.get("existing", {}).get(name, 0) for name in ensemble.models}
    room = {name: cap + free[name] for name, cap in caps.items() if name in free}
    plan = solve(ensemble, Request(tolerance=Tolerance.parse(limits), max_samples=room, quick=True))
    return plan.cost - float(ensemble.costs @ list(free.values()))


def _core_time(seconds: float) -> str:
    unit, size = next(
        pair for pair in (("hours", 3600), ("minutes", 60), ("seconds", 0)) if seconds >= 2 * pair[1]
    )
    return f"{_times(seconds / (size or 1))} core-{unit}"
