"""Draws the manual's pictures again.

python drivers/manual_figures.py              # the idea, from 300 campaigns of each kind
python drivers/manual_figures.py DIRECTORY    # the bracket, from the tutorial's campaign in DIRECTORY
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import hpcmf
from hpcmf.models.meshes import meshes_of
from hpcmf.report.canvas import COLOURS, GREY, INK, house_style
from hpcmf.store.reading import Stored

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def fine(x):
    return np.exp(x[:, 0]) * np.cos(x[:, 1])


def coarse(x):
    return (1 + x[:, 0] + x[:, 0] ** 2) * (1 - x[:, 1] ** 2 / 2)


def idea():
    """With the models of docs/first-campaign.md."""
    inputs, exact = {"load": stats.uniform(0, 1), "angle": stats.norm(0, 0.3)}, (np.e - 1) * np.exp(-0.045)
    models = [
        hpcmf.Model("fine", fine, 100, vectorized=True),
        hpcmf.Model("coarse", coarse, 1, vectorized=True),
    ]
    figure, rng = Figure(figsize=(8.4, 2.9), layout="constrained"), np.random.default_rng(1)
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    x = np.column_stack([each.rvs(60, random_state=rng) for each in inputs.values()])
    left.axline((1, 1), slope=1, color=GREY, ls=":")
    left.annotate("if they agreed", (1.9, 2.4), color=GREY, ha="center")
    left.plot(coarse(x), fine(x), "o", color=COLOURS[0], ms=3)
    left.set(title="Wrong, but in step", xlabel="coarse model", ylabel="fine model")
    kinds = {"both together": models, "coarse only": models[1:], "fine only": models[:1]}
    for row, (name, chosen) in enumerate(kinds.items()):
        problem = hpcmf.Problem(inputs, ["lift"], chosen)
        results = [hpcmf.run(problem, budget=20_000, seed=seed, progress=False) for seed in range(300)]
        means = np.array([result.mean["lift"] for result in results])
        right.plot(
            means, row + rng.uniform(-0.25, 0.25, len(means)), ".", color=COLOURS[2 - row], ms=3, alpha=0.6
        )
        print(f"{name}: error {np.sqrt(np.mean((means - exact) ** 2)):.4f}, {results[0].evaluations}")
    right.axvline(exact, color=INK, lw=0.8)
    right.annotate(" true mean", (exact, 1), va="center")
    right.set_yticks(range(len(kinds)), list(kinds))
    right.set(title="300 estimates each, at equal cost", xlabel="estimated mean")
    figure.savefig(FIGURES / "idea.png", dpi=120)


def bracket(directory):
    result, mesh = hpcmf.load(directory), meshes_of(Stored(directory).record)["stress"]
    figure = Figure(figsize=(8.4, 2.9), layout="constrained")
    titles = {"stress": "Mean stress, MPa", "sd(stress)": "Its standard deviation"}
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        figure.colorbar(axes.tripcolor(*mesh.points.T, mesh.cells, result.mean[name], shading="gouraud"))
        axes.triplot(*mesh.points.T, mesh.cells, color="white", lw=0.2, alpha=0.5)
        axes.set(title=title, aspect="equal")
        axes.set_axis_off()
    figure.savefig(FIGURES / "bracket.png", dpi=120)


if __name__ == "__main__":
    with house_style():
        bracket(sys.argv[1]) if sys.argv[1:] else idea()
