"""Finding the delimiter and the header in a table's text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

# Commas come late because they may be decimal marks. A space stands for any run of white space.
DELIMITERS = ("\t", ";", "|", ",", " ")
ROWS_EXAMINED = 200

_NUMERIC = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,' \xa0]*([edq][+-]?\d+)? ?%?", re.IGNORECASE)
# A name such as "#1" and a spreadsheet's "#N/A" are data.
_COMMENT = re.compile(r"#(?!\d|N/A|[A-Z/0]+[!?])")
_UNIT = re.compile(r"\[[^\]]*\]|\([^)]*\)|-?")
_RULE = re.compile(r"[-=:|+ ]*[-=]{3}[-=:|+ ]*|```\w*")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def numbers(self) -> int:
        return sum(_NUMERIC.fullmatch(cell) is not None for cell in self.cells)


def plain_title(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", name.strip().casefold())


def split_table(text: str, expected: frozenset[str] = frozenset()) -> tuple[str, list[Row]]:
    """The delimiter, and the rows from the header on, without blank rows, comments or trailing blanks."""
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    text = _without_comments("\n" + text[declared.end() :] if declared else text)
    delimiter = declared[1] if declared else max(DELIMITERS, key=lambda choice: _fit(text, choice, expected))
    rows = list(_rows(text, delimiter))
    return delimiter, rows[_header_index(rows[:ROWS_EXAMINED], expected) :]


def _without_comments(text: str) -> str:
    lines = text.split("\n")
    comments = {index for index, line in enumerate(lines) if _COMMENT.match(line)}
    first = next((index for index, line in enumerate(lines) if line.strip() and index not in comments), 0)
    # numpy.savetxt and many simulators write the header as a comment just above the numbers.
    words = Row(0, re.split(r"[\s;,|]+", lines[first].strip()))
    if first - 1 in comments and words.numbers > len(words.cells) / 2:
        comments.remove(first - 1)
        lines[first - 1] = lines[first - 1].lstrip("# ")
    return "\n".join("" if i in comments or _RULE.fullmatch(line) else line for i, line in enumerate(lines))


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = (line.replace("\t", " ").strip() if delimiter == " " else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    after_words = False
    for raw in reader:
        cells = [cell.replace("\xa0", " ").strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not (after_words and all(map(_UNIT.fullmatch, cells))):
            after_words = not Row(0, cells).numbers
            yield Row(reader.line_num, cells)


def _recognised(row: Row, expected: frozenset[str]) -> int:
    """How many of its cells are expected titles. One alone may be chance."""
    count = len(expected.intersection(map(plain_title, row.cells))) if expected else 0
    return count if count > 1 else 0


def _header_index(rows: list[Row], expected: frozenset[str]) -> int:
    """The last row of words before the numbers start. Narrower rows above it are titles."""
    if any(recognised := [_recognised(row, expected) for row in rows]):
        return recognised.index(max(recognised))
    widths = Counter(len(row.cells) for row in rows if row.numbers)
    if not widths:
        return 0
    usual = max(widths, key=lambda width: (widths[width], width))
    first = next(index for index, row in enumerate(rows) if row.numbers and len(row.cells) >= usual)
    worded = [index for index in range(first) if not rows[index].numbers and len(rows[index].cells) >= usual]
    if worded:
        return worded[-1]
    # Either the rows are wider than their header, or some columns are named by numbers.
    above = rows[first - 1].cells if first else []
    return first - 1 if len(above) > 1 or (above and rows[first].numbers == usual) else first


def _fit(text: str, delimiter: str, expected: frozenset[str]) -> tuple[int, ...]:
    """How well a delimiter explains the text; larger is better."""
    try:
        rows = list(islice(_rows(text, delimiter), ROWS_EXAMINED))
    except csv.Error:
        return ()
    if not rows:
        return ()
    header, *body = rows[_header_index(rows, expected) :]
    width = len(header.cells)
    # Between spaces an empty cell leaves no trace, so there every row must be full.
    fits = all(len(row.cells) == width or (len(row.cells) < width and delimiter != " ") for row in body)
    splits = width > 1 and any(len(row.cells) > 1 and row.numbers for row in body)
    return (
        _recognised(header, expected),
        splits and fits and not header.numbers,
        splits and fits,
        splits,
        fits,
    )
