"""Tables with a header, as spreadsheets and people save them."""

import csv
import math
import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hpcmf.errors import InputError
from hpcmf.files.layout import plain_title, split_table
from hpcmf.files.text import both_readings, decimal_mark_of, parse_number, read_text, reads_either_way

MISSING = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "null", "none"})


@dataclass(frozen=True)
class Table:
    """Cells as trimmed text. Every row is as long as the header, and `lines` holds its line number."""

    source: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    def only(self, rows: Sequence[int]) -> "Table":
        return replace(self, rows=[self.rows[k] for k in rows], lines=[self.lines[k] for k in rows])

    def column(self, name: str) -> list[str]:
        """The cells under this name, in any letter case."""
        matches = self._matches(name)
        if not matches:
            found = ", ".join(map(repr, self.header))
            raise InputError(f"{self.source} has no column {name!r}, only {found:.300}. Add or rename one.")
        if len(matches) > 1:
            raise InputError(f"{self.source} has {len(matches)} columns named {name!r}. Keep one.")
        return [row[matches[0]] for row in self.rows]

    def numbers(
        self, name: str, *, allow_missing: bool = False, skip: Sequence[bool] = ()
    ) -> NDArray[np.float64]:
        """A column of finite numbers. With `allow_missing`, cells that are blank or like NA become NaN.

        So do those of the rows to `skip`.
        """
        cells = self.column(name)
        for row in np.flatnonzero(skip).tolist():
            cells[row] = ""
        if not self._has_commas:
            try:
                values = np.array([float(cell) for cell in cells])
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass
        marks = _marks(cells)
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                missing = allow_missing and cell.casefold() in MISSING
                values[row] = math.nan if missing else self._number(cell, marks)
            except InputError as error:
                raise InputError(f"{self.source}, line {self.lines[row]}, column {name!r}: {error}") from None
        return values

    def _number(self, cell: str, column_marks: set[str]) -> float:
        if not cell:
            raise InputError("The cell is empty. Fill it in or remove the row.")
        if cell.endswith("%"):
            return self._number(cell[:-1].strip(), column_marks) / 100
        if not reads_either_way(cell):
            return parse_number(cell)
        # "1,234" follows its own column. Other columns can only confirm that its mark is the decimal one.
        own = "," if "," in cell else "."
        if len(column_marks) == 1:
            return parse_number(cell, *column_marks)
        if self._table_marks == {own} or (own == "." and not self._table_marks):
            return parse_number(cell, own)
        if self.delimiter == "," and "," not in self._table_marks:
            return parse_number(cell, ".")
        raise InputError(f"{cell!r} is ambiguous in this table. {both_readings(cell)}")

    def _matches(self, name: str) -> list[int]:
        exact = [index for index, title in enumerate(self.header) if title == name]
        return exact or [
            index for index, title in enumerate(self.header) if plain_title(title) == plain_title(name)
        ]

    @cached_property
    def _has_commas(self) -> bool:
        return any("," in cell for row in self.rows for cell in row)

    @cached_property
    def _table_marks(self) -> set[str]:
        return _marks([cell for row in self.rows for cell in row])


def read_table(path: str | os.PathLike[str], expected: Collection[str] = ()) -> Table:
    """A table separated by commas, semicolons, tabs or spaces, perhaps below a title.

    The titles `expected` tell its header from rows that hold only words.
    """
    try:
        delimiter, found = split_table(read_text(path), frozenset(map(plain_title, expected)))
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}. Look for a quote that is never closed.") from None
    if len(found) < 2:
        raise InputError(f"{path} needs a header row that names the columns, and at least one row below it.")
    header, *body = found
    width = len(header.cells)
    if header.numbers == width:
        raise InputError(f"{path}, line {header.line} holds only numbers. Add a header naming the columns.")
    body = [row for row in body if row.cells != header.cells]  # joined files repeat their header
    for line, cells in body:
        if len(cells) > width or (len(cells) < width and delimiter == " "):
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells but the header on line {header.line} has "
                f"{width}: {delimiter.join(cells)[:80]!r}. Give each column one cell, and put quotes around "
                f"any cell that contains {delimiter!r}."
            )
    rows = [cells + [""] * (width - len(cells)) for _, cells in body]
    names = header.cells
    while not names[0] and not any(row[0] for row in rows):  # a table that starts in a later column
        names, rows = names[1:], [row[1:] for row in rows]
    return Table(str(path), names, rows, [row.line for row in body], delimiter)


def _marks(cells: list[str]) -> set[str]:
    return {mark for cell in cells if (mark := decimal_mark_of(cell.rstrip("% ")))}
