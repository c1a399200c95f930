"""Where the cost went."""

from collections.abc import Mapping

from hpcmf.report.canvas import BLUE, label, new_plot
from hpcmf.report.parts import Plot


def spending(costs: Mapping[str, float], cost_label: str) -> list[Plot]:
    """`costs` are what was spent on each model."""
    if not (total := sum(costs.values())):
        return []
    figure, axes = new_plot(
        "Cost by model", cost_label, height=max(1.0 + 0.22 * min(len(costs), 24), 0.15 * len(costs))
    )
    bars = axes.barh(range(len(costs)), list(costs.values()), color=BLUE, height=0.7)
    axes.bar_label(bars, [f"{cost / total:.1%}" for cost in costs.values()], padding=3, fontsize=8)
    axes.set_yticks(range(len(costs)), list(map(label, costs)))
    axes.set(ylim=(len(costs) - 0.4, -0.6), xlim=(0, 1.2 * max(costs.values())))
    axes.locator_params(axis="x", nbins=4)
    axes.grid(False, axis="y")
    return [Plot("cost", figure, "Every evaluation counts, failed ones too.")]
