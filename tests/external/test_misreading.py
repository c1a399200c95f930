"""Known values are printed in many layouts and then damaged. Each text is read right or refused."""

import json
import random
import re
from collections import Counter

import pytest

from hpcmf.errors import InputError
from hpcmf.models.adapters.printed import read_outputs

TRIALS = 12  # per layout
SIZES = {"lift": 1, "drag": 1}
FORMATS = [
    "{:.6e}".format,
    "{:.4E}".format,
    "{:.4f}".format,
    lambda value: f"{value:.5e}".replace("e", "D"),
]
NO_NUMBERS = ["*******", "NaN", "-nan(ind)", "Infinity", "1.#QNAN", "-1.#IND00", "N/A", "######", "null"]
BEFORE = ["", "Solver 4.2, built 2021-03-04\n", "Reading 128 cells\n\n", "tolerance = 1e-8\n"]
AFTER = ["", "Done\n", "\nElapsed: 3.2 s\n", "0 errors, 2 warnings\n", "L2 error: 1e-9\n"]

ANY, NARROW = r"(\S+)", r"(-?\d+\.\d+(?:[eED][+-]\d+)?)"
# A header, a step with its number {0}, lift {1} and drag {2}, and patterns with GROUP around the number.
LAYOUTS = {
    "labels": ("", "lift = {1}\ndrag = {2}\n", None),
    "labels reversed": ("", "drag: {2}\nlift: {1}\n", None),
    "labels with units": ("", "step {0}\n  lift [N] = {1}\n  drag [N] = {2}\n", None),
    "labels in one line": ("", "step {0}: t = {0}.5, lift={1}, drag={2}\n", None),
    "lone labels": ("", "lift {1}\ndrag {2}\n", None),
    "logger": ("", "[00:0{0}] INFO: lift = {1}\n[00:0{0}] INFO: drag = {2}\n", None),
    "dakota": ("", "{1} lift\n{2} drag\n", None),
    "matlab": ("", "drag =\n\n   {2}\n\nlift =\n\n   {1}\n\n", None),
    "columns": ("  it          drag          lift\n", "{0:>4}{2:>14}{1:>14}\n", None),
    "columns with messages": ("it lift drag\n", "{0} {1} {2}\n  mesh smoothed\n", None),
    "repeated header": ("", "it lift drag\n{0} {1} {2}\n", None),
    "csv": ("step,lift,drag\n", "{0},{1},{2}\n", None),
    "csv with words": ("case;drag;lift;state\n", "run{0};{2};{1};ok\n", None),
    "markdown": ("| lift | drag |\n|---|---|\n", "| {1} | {2} |\n", None),
    "json lines": ("", '{{"step": {0}, "lift": "{1}", "drag": "{2}"}}\n', None),
    "nested json": ("", '{{\n "loads": {{\n  "drag": "{2}",\n  "lift": "{1}"\n }}\n}}\n', None),
    "yaml": ("steps:\n", "  - number: {0}\n    lift: {1}\n    drag: {2}\n", None),
    "patterns": ("", "CL is {1} here\nCD is {2}\n", ("CL is GROUP here", "CD is GROUP")),
    "patterns after a sign": ("", "{0}: CL = {1}  CD = {2}\n", (r"CL =\s*GROUP", r"CD =\s*GROUP")),
    "patterns before words": ("", "{1} upward force\n{2} backward force\n", ("GROUP up", "GROUP back")),
    "patterns by column": ("", "{0:>4}{1:>14}{2:>14}\n", (r"^ +\d+ +GROUP +\S+$", r"^ +\d+ +\S+ +GROUP$")),
    "bare": ("", "{1} {2}\n", None),
}


def number(cell):
    return float(cell.replace("D", "e"))


def read(text, sizes, patterns):
    try:
        return read_outputs(text, sizes, patterns)
    except InputError:
        return None


def damages(rng, head, step, cells, tail):
    """Texts whose last step is damaged, by kind. The values of the steps before it are all wrong."""
    victim = rng.choice(cells[1:])
    whole = step.format(*cells)
    start = whole.index(victim)
    left, right = whole[:start], whole[start + len(victim) :]
    for word in NO_NUMBERS:
        yield "no number", head + left + word + right + tail
    yield "blank", head + left + right + tail
    if left.endswith(" ") and left.rstrip(" ")[-1:] not in ("", "\n"):
        gap = len(left) - len(left.rstrip(" "))
        yield "stars that touch", head + left[:-gap] + "*" * (gap + len(victim)) + right + tail
        yield "columns that touch", head + left[:-gap] + victim + right + tail
    # Until the step's first value has begun, a cut leaves what a run of one step less would print.
    first = min(whole.index(cell) for cell in cells[1:])
    for end in range(first + 1, len(whole)):
        yield "cut", head + whole[:end]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_history_is_read_right_or_refused(layout):
    header, step, expressions = LAYOUTS[layout]
    rng, refused = random.Random(layout), Counter()
    for _ in range(TRIALS):
        form, group = rng.choice(FORMATS), rng.choice([ANY, NARROW])
        patterns = {
            name: re.compile(expression.replace("GROUP", group), re.MULTILINE)
            for name, expression in zip(SIZES, expressions or (), strict=False)
        }
        *history, last = (
            [index + 1, *(form(rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 4)) for _ in SIZES)]
            for index in range(rng.randint(3, 6))
        )
        head = rng.choice(BEFORE) + header + "".join(step.format(*cells) for cells in history)
        tail, right = "" if layout == "bare" else rng.choice(AFTER), list(map(number, last[1:]))
        whole = head + step.format(*last)
        assert read_outputs(whole + tail, SIZES, patterns) == right
        assert read(whole + "ERROR: the solver diverged\n", SIZES, patterns) is None
        for kind, text in damages(rng, head, step, last, tail):
            outcome = read(text, SIZES, patterns)
            assert outcome in (None, right), f"{kind}:\n{text}"
            refused[kind] += outcome is None
    assert refused["no number"] == TRIALS * len(NO_NUMBERS)


def rows(template, cells):
    return "".join(template.format(index, cell, 0.5 * index) for index, cell in enumerate(cells))


# Each gives the text of a field's cells, and whether it must be read.
FIELDS = {
    "label": (lambda cells: f"temp = {' '.join(cells)}\n", True),
    "wrapped array": (lambda cells: f"temp = [{' '.join(cells[:2])}\n {' '.join(cells[2:])}]\n", True),
    "csv": (lambda cells: "node,temp\n" + rows("{0},{1}\n", cells), True),
    "columns": (lambda cells: "# x temp node\n" + rows("{2} {1} {0}\n", cells), True),
    "one column": (lambda cells: rows("{1}\n", cells), True),
    "one row": (lambda cells: " ".join(cells) + "\n", True),
    "json": (lambda cells: json.dumps({"fields": {"temp": cells}}, indent=1) + "\n", True),
    "records": (lambda cells: json.dumps([{"x": 1, "temp": cell} for cell in cells]) + "\n", True),
    "yaml": (lambda cells: "temp:\n" + rows("  - {1}\n", cells), True),
    "xml": (lambda cells: f"<run><temp>{' '.join(cells)}</temp></run>\n", True),
    "other header": (lambda cells: "node,T\n" + rows("{0},{1}\n", cells), False),
    "no header": (lambda cells: rows("{0},{1}\n", cells), False),
    "coordinates": (lambda cells: rows("{2} {1}\n", cells), False),
}


@pytest.mark.parametrize("layout", FIELDS)
def test_a_field_is_read_right_or_refused(layout):
    (printed, readable), rng = FIELDS[layout], random.Random(layout)
    for _ in range(TRIALS):
        form, size = rng.choice([*FORMATS, "{:.0f}".format]), rng.randint(3, 8)
        cells = [form(rng.uniform(100, 900)) for _ in range(size)]
        text, right, victim = printed(cells), list(map(number, cells)), rng.randrange(size)
        assert read(text, {"temp": size}, {}) == (right if readable else None), text
        for word in NO_NUMBERS:
            assert read(printed([*cells[:victim], word, *cells[victim + 1 :]]), {"temp": size}, {}) is None
        for other in (size + 1, 2 * size):
            assert read(text, {"temp": other}, {}) is None, text
        # A whole number that is cut short looks like any other.
        for end in range(1, len(text)) if "." in cells[0] else ():
            assert read(text[:end], {"temp": size}, {}) in (None, right), text[:end]
