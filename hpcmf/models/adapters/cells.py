"""The names and numbers in a line that a program printed."""

import re
from collections.abc import Collection

from hpcmf.errors import InputError
from hpcmf.files.text import both_readings, decimal_mark_of, parse_number, reads_either_way

# NaN and Fortran's overflow stars count as numbers, so that they fail instead of being passed over.
NUMERIC = re.compile(
    r"[+\-\u2212]?(?:[.,]?\d[\d.,edq+\xa0\u202f-]*|nan\S*|inf(?:inity)?|\*+(?:\.\**)?)", re.IGNORECASE
)
UNIT = r" *(?:\([^()\n]*\)|\[[^][\n]*\])"
USE_PATTERNS = "Give the model `patterns` that say which number is meant."


def cells_of(line: str, count: int) -> list[str]:
    """A line's cells. Commas separate only where that is needed to reach `count` of them."""
    cells = [cell.strip('",') for cell in re.split(r"[ \t;|]+", line.strip("#[]();| \t")) if cell != ","]
    return cells if len(cells) >= count else [part.strip('"') for cell in cells for part in cell.split(",")]


def all_numeric(cells: list[str]) -> bool:
    return all(map(NUMERIC.fullmatch, cells))


def spelling_of(name: str, printed: Collection[str], outputs: Collection[str]) -> str | None:
    """How the program wrote an output's name. Letter case counts only where it tells two names apart."""
    if name in printed:
        return name
    others = [word for word in printed if word.casefold() == name.casefold() and word not in outputs]
    return others[-1] if others else None


def numbers_of(cells: list[str]) -> list[float]:
    marks = {decimal_mark_of(cell) for cell in cells if "," in cell}
    if "," not in marks:
        return [parse_number(cell) for cell in cells]
    for cell in cells:
        if "." in cell and reads_either_way(cell):
            raise InputError(f"{cell!r} is ambiguous beside decimal commas. {both_readings(cell)}")
    return [parse_number(cell, ",") for cell in cells]
