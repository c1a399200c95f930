"""Which input matters, as far as the samples in hand show: a ranking, and each output against its leaders.

An input's share is the variance of the output's mean over bins of that input, less what chance alone would
give, over the whole variance (Kelley 1935). It estimates the first-order Sobol' index, without interactions.
"""

from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats, Ints
from hpcmf.report.canvas import BLUE, GREY, INK, WIDTH, label, new_panels, word_ticks
from hpcmf.report.in_hand import FEWEST, InHand, Seen
from hpcmf.report.parts import Part, Plot

MOST_BARS, LEADERS, MOST_DOTS, MOST_BINS = 10, 3, 1000, 30


class Look(NamedTuple):
    """`order` has the columns that vary, by falling `shares`. A share below `chance` may be noise."""

    output: str
    seen: Seen
    order: list[int]
    shares: Floats
    chance: float


def look_at(hand: InHand, output: str) -> Look | None:
    seen = hand.best([output], with_inputs=True)
    if seen is None or not (varying := np.flatnonzero(np.ptp(seen.points, axis=0) > 0).tolist()):
        return None
    values, shares = seen.values[:, 0], np.zeros(len(hand.names))
    shares[varying] = [share_of(seen.points[:, column], values) for column in varying]
    # The share of an idle input has the deviation √(2 (bins - 1)) / n, and the largest of many lies higher.
    chance = (3 + np.log(len(varying))) * np.sqrt(2 * (_bin_count(len(values)) - 1)) / len(values)
    return Look(output, seen, sorted(varying, key=lambda column: -shares[column]), shares, float(chance))


def share_of(inputs: Floats, values: Floats) -> float:
    bins, centred = _bins(inputs), (values - values.mean()) / np.ptp(values)
    counts, whole = np.bincount(bins), centred @ centred
    within = whole - (np.bincount(bins, centred) ** 2 / counts).sum()
    return float(np.clip(1 - within / (len(values) - len(counts)) / (whole / (len(values) - 1)), 0, 1))


def _bin_count(samples: int) -> int:
    return int(np.clip(np.sqrt(samples) / 1.5, 3, MOST_BINS))


def _bins(inputs: Floats) -> Ints:
    """Of equal counts, or one for each value where there are few."""
    count, edges = _bin_count(len(inputs)), np.unique(inputs)
    if len(edges) > max(count, len(inputs) // 100):
        edges = np.quantile(inputs, np.arange(1, count) / count)
    return np.unique(np.searchsorted(edges, inputs), return_inverse=True)[1]


def first_look(hand: InHand, looks: dict[int, Look], has_indices: bool) -> list[Part]:
    """`looks` are by the number of their plot."""
    if not hand.names or not hand.outputs:
        return []
    if hand.inputs is None and not hand.kept:
        return ["The inputs are not in hand. A campaign keeps some at the end of each round."]
    if not looks:
        return [f"No model close to the high-fidelity one has {FEWEST} runs whose output varies."]
    text = (
        "This costs no new run. A bar is the share of the output's variance that one input explains by "
        "itself, and the line through the runs is their mean. It does not show interactions, or what a "
        "surrogate leaves out, and correlated inputs count each other's effect."
    )
    if not has_indices:
        text += (
            " For the high-fidelity model's own indices, with intervals, run a new campaign with "
            f'quantities = ["sobol({next(iter(looks.values())).output})"].'
        )
    return [text, *(_plot(hand, look, number) for number, look in looks.items())]


def look_sentence(hand: InHand, look: Look) -> str:
    start = f"At a first look, by the model {hand.models[look.seen.model]},"
    clear = [column for column in look.order[:LEADERS] if look.shares[column] > max(look.chance, 0.005)]
    if not clear:
        return f"{start} no input stands out as explaining {look.output} by itself."
    first, *others = clear
    rest = " and ".join(f"{hand.names[column]} for {look.shares[column]:.0%}" for column in others)
    share = (
        f"{hand.names[first]} accounts for about {look.shares[first]:.0%} of the variance of {look.output}"
    )
    return f"{start} {share}{f', {rest}' if rest else ''}."


def _plot(hand: InHand, look: Look, number: int) -> Plot:
    shown, leaders, values = look.order[:MOST_BARS], look.order[:LEADERS], look.seen.values[:, 0]
    title = f"{label(look.output, 40)}, by the model {label(hand.models[look.seen.model])}"
    figure, (bars, *panels) = new_panels(title, 1, 1 + len(leaders), 2 * WIDTH, 2.8)
    shares = look.shares[shown]
    drawn = bars.barh(
        range(len(shown)), shares, 0.7, color=np.where(shares > look.chance, BLUE, GREY).tolist()
    )
    bars.bar_label(drawn, [f"{share:.0%}" for share in shares], padding=3, fontsize=8)
    bars.set_yticks(range(len(shown)), [label(hand.names[column], 16) for column in shown])
    bars.set(xlim=(0, 1.25 * max(shares[0], 0.1)), ylim=(max(len(shown), 4) - 0.4, -0.6), xticks=[])
    bars.set_xlabel("share of the variance")
    bars.grid(False)
    for axes, column in zip(panels, leaders, strict=True):
        inputs = look.seen.points[:, column]
        dots = slice(None, None, -(-len(values) // MOST_DOTS))
        axes.plot(inputs[dots], values[dots], ".", color=BLUE, alpha=0.3, mew=0, ms=5, rasterized=True)
        counts = np.bincount(bins := _bins(inputs))
        means = (np.bincount(bins, each) / counts for each in (inputs, values))
        axes.plot(*means, "o" if column in hand.words else "-", color=INK, lw=1.4)
        axes.set_xlabel(label(hand.names[column]))
        axes.locator_params(nbins=4)
        word_ticks(axes, hand.words.get(column, ()))
        if axes is not panels[0]:
            axes.sharey(panels[0])
            axes.tick_params(labelleft=False)
    panels[0].set_ylabel(label(look.output))
    caption = f"{look.output}, from {hand.source(look.seen, look.output)}."
    if len(shown) < len(look.order):
        caption += f" These are the leading {len(shown)} of {len(look.order):,} inputs."
    if shares[-1] <= look.chance:
        caption += " A grey share is small enough to be chance."
    if (rest := 1 - look.shares[look.shares > look.chance].sum()) > 0.15:
        caption += f" About {rest:.0%} is left to interactions, noise and inputs too weak to see."
    return Plot(f"first-look-{number}", figure, caption)
