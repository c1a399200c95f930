"""Sobol' indices as bars."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcmf.campaign.ranking import Ranked, ranked_table, rankings
from hpcmf.report.canvas import BLUE, COLOURS, INK, WIDTH, label, legend_below, new_plot
from hpcmf.report.parts import Part, Plot

MOST_BARS = 24


def indices(summary: Mapping[str, Any], plotted: Sequence[str]) -> list[Part]:
    """Every output that has indices gets its table, and the plotted ones a figure too."""
    ranked = rankings(summary)
    if not ranked:
        return []
    parts: list[Part] = [
        "An input's first-order index is the share of the output's variance that it causes alone. Its total "
        "index adds its interactions with the others, so an input with a total near 0 can be held fixed. An "
        "estimate can fall a little outside 0 to 1, and a first-order one above its total."
    ]
    for name, members in summary["sobol"]["factors"].items():
        if not members:
            parts.append(f"The factor {name} is the model's own randomness.")
        elif members != [name]:
            more = f" and {len(members) - 8:,} more" * (len(members) > 8)
            parts.append(f"The factor {name} stands for {', '.join(members[:8])}{more}.")
    parts += [
        _bars(summary, name, ranked[name], number) for number, name in enumerate(plotted, 1) if name in ranked
    ]
    return [*parts, *(ranked_table(summary, *each) for each in ranked.items())]


def _bars(summary: Mapping[str, Any], output: str, ranked: Sequence[Ranked], number: int) -> Plot:
    shown, entries = ranked[:MOST_BARS], []
    figure, axes = new_plot(
        f"What matters to {label(output)}",
        "share of the variance",
        width=WIDTH * (2 if len(rankings(summary)) == 1 else 1),
        height=1.3 + 0.22 * max(len(shown), 4),
    )
    for kind, name, shift, colour in (
        ("total", "total", -0.2, BLUE),
        ("first", "first-order", 0.2, COLOURS[4]),
    ):
        keys, places = [getattr(row, kind) for row in shown], np.arange(len(shown)) + shift
        entries.append((name, axes.barh(places, [summary["mean"][key] for key in keys], 0.4, color=colour)))
        ends = np.array([summary["interval"][key] for key in keys], dtype=float)
        intervals = axes.hlines(places, *ends.T, color=INK, lw=1)
    axes.set_yticks(range(len(shown)), [label(row.factor, 20) for row in shown])
    low, high = axes.get_xlim()
    axes.set(ylim=(len(shown) - 0.4, -0.6), xlim=(max(low, -0.25), min(high, 1.25)))
    axes.grid(False, axis="y")
    legend_below(figure, [*entries, ("95% interval", intervals)])
    caption = f"The Sobol' indices of {output}, for the high-fidelity model."
    caption += f" These are the leading {len(shown)} of {len(ranked)}." * (len(shown) < len(ranked))
    return Plot(f"indices-{number}", figure, caption)
