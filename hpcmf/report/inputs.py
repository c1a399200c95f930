"""The inputs' distributions, as a table and small histograms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.report.canvas import BLUE, WIDTH, label, new_panels, word_ticks
from hpcmf.report.in_hand import MOST_NUMBERS, InHand
from hpcmf.report.parts import Part, Plot

POINTS, MOST_PANELS, PANELS_IN_A_ROW, MOST_ROWS, BINS = 2**14, 20, 5, 500, 24
FAMILIES = {"norm": "normal", "lognorm": "lognormal", "truncnorm": "truncated normal", "triang": "triangular"}


def input_distributions(hand: InHand, described: Mapping[str, Any] | None, order: list[int]) -> list[Part]:
    """The columns in `order` are drawn first."""
    points = _points(hand)
    if not points.size:
        return []
    varying = np.flatnonzero(np.ptp(points, axis=0) > 0).tolist()
    if len(varying) > MOST_PANELS:
        varying = [column for column in dict.fromkeys([*order, *varying]) if column in varying]
    kinds = [""] * len(hand.names)
    for name, place in hand.inputs.places.items() if hand.inputs and described else ():
        columns = range(len(kinds))[place] if isinstance(place, slice) else [place]
        entry = (described or {})[name]
        entries = entry["entries"] if isinstance(place, slice) else [entry]
        for position, column in enumerate(columns):
            # Entries of unequal sizes cannot be matched to their columns.
            own = (
                entries[position]
                if len(entries) == len(columns)
                else entries[0]
                if len(entries) == 1
                else None
            )
            kinds[column] = _kind(own, points[:, column])
    rows = [_row(hand, column, kinds[column], points[:, column]) for column in range(len(kinds))[:MOST_ROWS]]
    table = [["input", "distribution", "mean", "sd", "5%", "95%"], *rows]
    parts: list[Part] = [_panels(hand, points, varying)] if varying else []
    if hand.inputs is None:
        table = [[row[0], *row[2:]] for row in table]
        parts.insert(0, f"These are estimated from {len(points):,} samples, as the models were given them.")
    return [*parts, table, *[f"The table has the first {MOST_ROWS} inputs."] * (len(kinds) > MOST_ROWS)]


def _points(hand: InHand) -> Floats:
    """A Latin hypercube, which gives each input its exact quantiles; or the samples that were kept."""
    if hand.inputs is None:
        return np.concatenate([np.empty((0, len(hand.names))), *hand.kept.values()])
    count = min(POINTS, MOST_NUMBERS // len(hand.names))
    levels = np.tile((np.arange(count)[:, None] + 0.5) / count, len(hand.names))
    return hand.inputs.from_unit(np.random.default_rng(0).permuted(levels, axis=0))


def _kind(entry: Any, values: Floats) -> str:
    if entry is None:
        return ""
    if not np.ptp(values):
        return "constant"
    family = entry["distribution"] if isinstance(entry, Mapping) else entry[0]
    if family == "uniform":
        half_a_step = np.ptp(values) / (len(values) - 1) / 2
        low, high = (
            _rounded(end, values) for end in (values.min() - half_a_step, values.max() + half_a_step)
        )
        return f"uniform, {low} to {high}"
    return FAMILIES.get(family, family.replace("_", " "))


def _row(hand: InHand, column: int, kind: str, values: Floats) -> list[str]:
    if column in hand.words:
        words = list(map(str, hand.words[column]))
        listed = ", ".join(words[:4]) + ", …" * (len(words) > 4)
        return [f"{hand.names[column]} ({listed})", kind, "", "", "", ""]
    ends = np.quantile(values, [0.05, 0.95], method="inverted_cdf")
    mean, low, high = (_rounded(number, values) for number in (values.mean(), *ends))
    return [hand.names[column], kind, mean, f"{values.std() if np.ptp(values) else 0:.3g}", low, high]


def _rounded(number: Any, values: Floats) -> str:
    """To a hundredth of the spread, or better."""
    if not 0 < (spread := np.ptp(np.quantile(values, [0.05, 0.95]))) < np.inf:
        return f"{number:.6g}"
    return f"{round(float(number), 2 - int(np.floor(np.log10(spread)))):z.12g}"


def _panels(hand: InHand, points: Floats, varying: list[int]) -> Plot:
    shown = varying[:MOST_PANELS]
    columns = min(len(shown), PANELS_IN_A_ROW)
    rows, width = -(-len(shown) // columns), WIDTH if columns <= 2 else 2 * WIDTH
    figure, panels = new_panels("", rows, columns, width, 0.2 + 1.3 * rows)
    for axes, column in zip(panels, shown, strict=False):
        values = points[:, column]
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) <= min(BINS, len(values) / 2):
            axes.bar(distinct, counts, 0.7 * np.diff(distinct).min(), color=BLUE)
        else:
            low, high = np.quantile(values, [0.002, 0.998])
            edges = np.linspace(low, high, BINS + 1)
            if not (distinct % 1).any():  # each bin gets equally many whole numbers
                edges = np.arange(low - 0.5, high + 1, np.ceil((high - low + 1) / BINS))
            axes.stairs(np.histogram(values, edges)[0], edges, fill=True, color=BLUE, alpha=0.75)
        axes.set_title(label(hand.names[column], 18), fontsize=9)
        axes.locator_params(axis="x", nbins=3)
        word_ticks(axes, hand.words.get(column, ()))
        axes.set(yticks=[], ylim=(0, 1.25 * axes.get_ylim()[1]))
        axes.spines["left"].set_visible(False)
        axes.grid(False)
    for axes in panels[len(shown) :]:
        axes.remove()
    caption = "The distribution of each input that varies."
    caption += f" These are {len(shown)} of {len(varying):,}." * (len(shown) < len(varying))
    return Plot("inputs", figure, caption)
