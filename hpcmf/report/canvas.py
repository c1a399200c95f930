"""Figures in one style. They are made without pyplot, so they need no display and change no global state."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, LogLocator, NullLocator

# In inches. A figure this wide can still be read on a phone.
WIDTH, HEIGHT = 4.8, 3.2
# Most of them stay apart under the common kinds of colour blindness.
COLOURS = ("#1764ab", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#6b4c9a", "#8a94a0")
BLUE, GREY, INK = COLOURS[0], COLOURS[-1], "#1c2733"
LONGEST_LABEL = 24

Entries = list[tuple[str, Any]]  # of a legend: a label and what it stands for

_STYLE = {
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.6,
    "lines.markersize": 4,
    "text.color": INK,
    "svg.fonttype": "none",  # the browser has letters that matplotlib's font lacks
    "pdf.fonttype": 42,
}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show only pyplot's figures unasked."""
        return rendered(self, "png", dpi=120)


class _LogLabels(Formatter):
    """Plain text, which is much quicker to lay out than matplotlib's formulas."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        mantissa, exponent = f"{x:.3e}".split("e")
        return f"{x:,.5g}" if -4 < int(exponent) < 5 else f"{float(mantissa):g}e{int(exponent)}"


@contextmanager
def house_style() -> Iterator[None]:
    """The user's matplotlibrc is set aside: it may ask for LaTeX, or for a dark background."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_plot(
    title: str, x: str = "", y: str = "", width: float = WIDTH, height: float = HEIGHT, grid: bool = True
) -> tuple[Figure, Axes]:
    figure = _Figure(figsize=(width, height), layout="constrained")
    axes = figure.add_subplot(xlabel=x, ylabel=y)
    axes.set_title(title, pad=12)
    axes.tick_params(color=GREY, labelsize=8.5, grid_color="#e8ecf1", gridOn=grid)
    return figure, axes


def new_panels(title: str, rows: int, columns: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    figure = _Figure(figsize=(width, height), layout="constrained")
    if title:
        figure.suptitle(title, x=0.005, ha="left", fontsize=10.5, fontweight="bold")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.tick_params(color=GREY, labelsize=8.5, grid_color="#e8ecf1", gridOn=True)
    return figure, panels


def word_ticks(axes: Axes, words: Sequence[Any]) -> None:
    """For an input whose values are positions in a list of words. Many words leave no room for any."""
    if words:
        shown = [label(str(word), 10) for word in words] if len(words) <= 6 else []
        axes.set_xticks(range(len(shown)), shown, rotation=30 * (sum(map(len, shown)) > 18))
        axes.set_xlim(-0.6, len(words) - 0.4)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def label(name: str, longest: int = LONGEST_LABEL) -> str:
    """A user's name as matplotlib must be given it, to show it as it was written."""
    if len(name) > longest:
        name = f"{name[: longest // 2]}…{name[1 - longest // 2 :]}"
    # A legend leaves out a label that begins with an underscore.
    return "\N{ZERO WIDTH SPACE}" * name.startswith("_") + name.replace("$", r"\$")


def logarithmic(*axes: Axis) -> None:
    """Call it once the data are drawn."""
    for axis in axes:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
        low, high = sorted(axis.get_view_interval())
        axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5), numticks=7))
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(_LogLabels())


def legend_below(figure: Figure, entries: Entries) -> None:
    labels, handles = zip(*entries, strict=True)
    columns = max(1, min(4, int(figure.get_figwidth() * 12.5) // (max(map(len, labels)) + 6)))
    figure.set_figheight(figure.get_figheight() + 0.18 * -(-len(entries) // columns))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)


def rendered(figure: Figure, suffix: str, dpi: int = 200) -> bytes:
    with house_style(), BytesIO() as content:
        figure.savefig(content, format=suffix, dpi=dpi)
        return content.getvalue()
