"""Outputs printed as columns of a table: a number is the last row's, and a field is the whole column."""

import csv
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from hpcmf.errors import InputError
from hpcmf.models.adapters.printed.cells import (
    NUMERIC,
    UNIT,
    USE_PATTERNS,
    Found,
    all_numeric,
    cells_of,
    heading_above,
    quoted,
    refuse_scaled_block,
    refuse_scaled_unit,
    spelling_of,
)

_SEPARATORS = ";|\t, "
_NO_HEADER = re.compile(r"=|[\s,;:][+-]?\d[\d.,]*(?:[eEdD][+-]?\d+)?$")
_SUMMARY = re.compile(r"total|sum|mean|av(?:era)?ge?|m(?:in|ax)(?:imum)?|std|sd", re.IGNORECASE)
_BANNER = re.compile(r"([#*]+) (?!nan |inf)[a-z ]+ \1", re.IGNORECASE)  # *** END ***
_IS_REMARK = re.compile(r"[\d.]+ ?m?s$|\d+ x \d+$|\d+%\||[a-z]+ = \S+$")  # a time, a size, a bar, a label
_LINES_BEFORE_ROWS = 3  # for rules and units
# After a message, rows go on if their first column advances by no more than so many of its longest steps.
_LONGEST_JUMP = 10
_ROWS_COMPARED = 50  # enough to show a table's habits, and a bound on the work


class Header(NamedTuple):
    separator: str
    names: list[str]
    columns: dict[str, int]


class Row(NamedTuple):
    line: int
    cells: list[str]


def last_columns(lines: Sequence[str], sizes: Mapping[str, int]) -> dict[str, Found]:
    """Each output that a table names, from the last such table."""
    mention = re.compile("|".join(map(re.escape, sizes)), re.IGNORECASE)
    filled = [index for index, line in enumerate(lines) if line.strip()]
    found: dict[str, Found] = {}
    stop, empty = len(filled), set()
    for place in reversed(range(len(filled))):
        if len(found) == len(sizes):
            break
        line = lines[filled[place]].strip()
        if not mention.search(line) or _NO_HEADER.search(line):
            continue
        header = _header(line, sizes)
        rows = _rows(lines, filled[place + 1 : stop], header) if header.columns else []
        if not rows:  # it was a sentence about the outputs, unless a table above has the same header
            empty.add(line)
            continue
        if line in empty and header.columns.keys() - found.keys():
            raise InputError(f"Its last table, below {quoted(line)}, has no readable row.")
        stop = place
        # Where each step repeats the header, the rows above it show how numbers are written.
        recent = filled[max(0, place - _ROWS_COMPARED) : place]
        older = [
            Row(at, _split(lines[at].strip().strip("|"), header.separator))
            for heading, at in pairwise(recent)
            if lines[heading].strip() == line
        ]
        first = next(index for index in filled if lines[index].strip() == line)
        above = [*heading_above(lines, first), *heading_above(lines, filled[place])]
        for name in header.columns.keys() - found.keys():
            _refuse_unclear(name, header, line, lines[filled[place] + 1 : rows[0].line], above)
            found[name] = _column(rows, older, header, header.columns[name], sizes[name])
    return found


def _header(line: str, outputs: Collection[str]) -> Header:
    """The way of splitting the line that names most outputs, perhaps with units in brackets."""
    line, best = line.strip("#%| "), Header("", [""], {})
    for text in (re.sub(UNIT, "", line), line):
        for separator in _SEPARATORS:
            names = _split(text, separator)
            spellings = {name: spelling_of(name, names, outputs) for name in outputs}
            columns = {name: names.index(word) for name, word in spellings.items() if word}
            header = Header(separator, names, columns)
            if _merit(header) > _merit(best) and not any(map(_is_value, names)):
                best = header
    return best


def _merit(header: Header) -> tuple[int, int]:
    """Brackets that tell two columns apart are no units, as in OpenFOAM's `Cl` and `Cl(f)`."""
    return len(header.columns), sum(
        header.names.count(header.names[at]) == 1 for at in header.columns.values()
    )


def _is_value(word: str) -> bool:
    """A column may be named `Na` or `missing`."""
    return NUMERIC.fullmatch(word) is not None and not word.replace("/", "").isalpha()


def _rows(lines: Sequence[str], indices: Sequence[int], header: Header) -> list[Row]:
    """Empty unless a row fits the header soon. Rows that do not fit are among them."""
    rows: list[Row] = []
    width, fitted = len(header.names), False
    interruption: list[str] = []
    for count, index in enumerate(indices):
        if not fitted and count >= _LINES_BEFORE_ROWS:
            break
        line = lines[index].strip()
        if rows and (_BANNER.fullmatch(line) or _IS_REMARK.match(line)):
            interruption.append(line)
            continue
        cells = _split(line.strip("|"), header.separator)
        if len(cells) != width:
            cells = cells_of(line, width)
        fits, numeric = len(cells) == width, [NUMERIC.fullmatch(cell) is not None for cell in cells]
        delimited = header.separator != " " and header.separator in line
        wordless = bool(rows) and any(numeric) and not re.search(r"[^\W\d]{2}|=|^[^\W\d] \S+$", line)
        if (
            all(numeric)
            or wordless
            or (fits and (any(numeric) if delimited else numeric[0] and header.separator in " \t"))
        ):
            if interruption and fitted:
                _refuse_another_table(interruption, [*rows[-_ROWS_COMPARED:], Row(index, cells)], header)
            rows.append(Row(index, cells))
            fitted, interruption = fitted or fits, []
        elif not fitted and any(numeric):
            break
        elif rows and any(map(str.isalpha, line)):
            interruption.append(line)
            if fits and cells[0].casefold() == "final" and all(numeric[1:]):
                raise InputError(f"{quoted(line)} may be the table's last row. {USE_PATTERNS}")
            if delimited and fits and _is_like(cells, rows[-1].cells):
                raise InputError(f"Its row {quoted(line)} holds no number.")
    return rows if fitted else []


def _is_like(cells: list[str], row: list[str]) -> bool:
    """Whether these words are a named row whose numbers are blank."""
    return not NUMERIC.fullmatch(row[0]) and bool(cells[0]) and "" in cells


def _refuse_another_table(interruption: list[str], rows: list[Row], header: Header) -> None:
    width = len(header.names)
    for line in interruption:
        words = _split(line.strip("|"), header.separator)
        words = words if len(words) == width else cells_of(line, width)
        if line.endswith(":") or (len(words) == width and not any(map(NUMERIC.fullmatch, words))):
            raise InputError(f"The rows below {quoted(line)} may be another table. {USE_PATTERNS}")
    try:
        *steps, jump = (b - a for a, b in pairwise(float(row.cells[0]) for row in rows))
    except ValueError:
        return
    counts = 0 not in header.columns.values() and all(step > 0 for step in steps)
    if counts and steps and not 0 <= jump <= _LONGEST_JUMP * max(steps):
        raise InputError(f"The rows below {quoted(interruption[-1])} may be another table. {USE_PATTERNS}")


def _refuse_unclear(name: str, header: Header, line: str, units: Sequence[str], above: list[str]) -> None:
    column = header.columns[name]
    word = header.names[column]
    if header.names.count(word) > 1:
        raise InputError(f"Two columns of {quoted(line)} are named {word!r}. {USE_PATTERNS}")
    for unit in re.findall(rf"(?<!\w){re.escape(word)}((?:{UNIT})+| +[x×*/] ?\d\S*)", line):
        refuse_scaled_unit(unit)
    for row in units:
        cells = _split(row.strip().strip("|"), header.separator)
        refuse_scaled_unit(cells[column] if len(cells) == len(header.names) else row)
    refuse_scaled_block([*above, *(row for row in units if "(" not in row and "[" not in row)])


def _column(rows: list[Row], older: list[Row], header: Header, column: int, size: int) -> Found:
    width = len(header.names)
    for row in rows[-1:] if size == 1 else rows:
        if len(row.cells) != width:
            raise InputError(f"Its row {quoted(' '.join(row.cells))} does not fit the header.")
    last = rows[-1]
    if _SUMMARY.fullmatch(last.cells[0]) and all_numeric(rows[0].cells[:1]):
        raise InputError(f"Its last row, {quoted(' '.join(last.cells))}, sums up the others. {USE_PATTERNS}")
    if size > 1:
        return Found([row.cells[column] for row in rows], last.line)
    earlier = [(row.line, row.cells[column]) for row in (*older, *rows[:-1]) if len(row.cells) == width]
    return Found([last.cells[column]], last.line, earlier)


def _split(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ") if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]
