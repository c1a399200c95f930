"""Outputs printed as the last row of a table."""

import csv
import re
from collections.abc import Collection

from hpcmf.errors import InputError
from hpcmf.models.adapters.cells import NUMERIC, UNIT, USE_PATTERNS, all_numeric, cells_of, spelling_of

_SEPARATORS = ";|\t, "
_NO_HEADER = re.compile(r"=|[\s,;:][+-]?\d[\d.,]*(?:[eEdD][+-]?\d+)?$")
_LINES_BEFORE_ROWS = 3  # for rules and units


def last_rows(lines: list[str], outputs: Collection[str]) -> dict[str, tuple[str, int]]:
    """Per output, its cell in the last table that names it, and the index of the line after that row."""
    mention = re.compile("|".join(map(re.escape, outputs)), re.IGNORECASE)
    found: dict[str, tuple[str, int]] = {}
    stop = len(lines)
    for index in reversed(range(len(lines) - 1)):
        if len(found) == len(outputs):
            break
        if not mention.search(lines[index]) or _NO_HEADER.search(lines[index]):
            continue
        separator, header, columns = _header(lines[index], outputs)
        # With no rows below, it was a sentence about the outputs.
        if columns and (last := _last_among(lines, range(index + 1, stop), separator, len(header))):
            found = {name: (last[0][column], last[1]) for name, column in columns.items()} | found
            stop = index
    return found


def _header(line: str, outputs: Collection[str]) -> tuple[str, list[str], dict[str, int]]:
    """The way of splitting the line that names most outputs, perhaps with units in brackets."""
    line, best = line.strip("#| "), ("", [""], dict[str, int]())
    for text in (re.sub(UNIT, "", line), line):
        for separator in _SEPARATORS:
            header = _split(text, separator)
            spellings = {name: spelling_of(name, header, outputs) for name in outputs}
            columns = {name: header.index(word) for name, word in spellings.items() if word}
            if len(columns) > len(best[2]) and not any(map(NUMERIC.fullmatch, header)):
                best = separator, header, columns
    return best


def _last_among(lines: list[str], indices: range, separator: str, width: int) -> tuple[list[str], int] | None:
    last, heading, fitted = None, None, False
    for index in indices:
        if not fitted and index - indices.start >= _LINES_BEFORE_ROWS:
            break
        row = _split(lines[index].strip("|"), separator)
        if len(row) != width:
            row = cells_of(lines[index], width)
        delimited = separator != " " and separator in lines[index]
        if len(row) == width and not any(map(NUMERIC.fullmatch, row)):
            heading = lines[index] if last and any(map(str.isalpha, lines[index])) else heading
        elif all_numeric(row) or (len(row) == width and (delimited or NUMERIC.fullmatch(row[0]))):
            if heading and fitted:
                raise InputError(f"The rows below {heading[:200]!r} may be another table. {USE_PATTERNS}")
            last, fitted = (row, index + 1), fitted or len(row) == width
        elif not fitted and any(map(NUMERIC.fullmatch, row)):
            break
    if last and fitted and len(last[0]) != width:
        raise InputError(f"Its last row, {' '.join(last[0])[:200]!r}, does not fit the header.")
    return last if fitted else None


def _split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]
