"""Finding a model's outputs in what a program printed."""

import json
import re
from collections.abc import Mapping

from hpcmf.errors import InputError
from hpcmf.files.text import decimal_mark_of, parse_number

# NaN and Fortran's overflow stars count as numbers, so that they fail instead of being passed over.
_NUMERIC = re.compile(
    r"[+\-\u2212]?(?:[.,]?\d[\d.,edq+-]*|nan\S*|inf(?:inity)?|\*+(?:\.\**)?)", re.IGNORECASE
)
_VALUE = r"(?:[^ \t\n;,}\"]|,(?=\d))+"


def read_outputs(text: str, sizes: Mapping[str, int], patterns: Mapping[str, re.Pattern[str]]) -> list[float]:
    """The numbers of each output in `sizes`, in that order. Where one is printed twice, the last counts."""
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    if not lines:
        raise InputError("It is empty.")
    named = _from_json(text) or _from_json(lines[-1])
    if not any(name.casefold() in named for name in sizes):
        named = _from_table(lines, sizes)
    found = {}
    for name, size in sizes.items():
        if name in patterns:
            found[name] = _last_match(patterns[name], text, size)
        else:
            found[name] = named.get(name.casefold()) or _last_match(_labelled(name, size), text, size)
    if not patterns and not any(found.values()):
        return _numbers(_unlabelled(lines, sizes))
    for name, cells in found.items():
        if not cells:
            wanted = repr(patterns[name].pattern) if name in patterns else f"a line like '{name} = 1.5'"
            raise InputError(f"Output {name!r} is missing: nothing matches {wanted}.")
        if len(cells) != sizes[name]:
            raise InputError(f"Output {name!r} has {len(cells)} numbers and must have {sizes[name]}.")
    return _numbers([cell for cells in found.values() for cell in cells])


def _numbers(cells: list[str]) -> list[float]:
    decimal_commas = any("," in cell and decimal_mark_of(cell) == "," for cell in cells)
    return [parse_number(cell, "," if decimal_commas and "," in cell else None) for cell in cells]


def _cells(line: str, count: int) -> list[str]:
    """A line's cells. Commas separate only where that is needed to reach `count` of them."""
    cells = [cell.strip('",') for cell in re.split(r"[ \t;|]+", line.strip("#[]();| \t")) if cell != ","]
    return cells if len(cells) >= count else [part.strip('"') for cell in cells for part in cell.split(",")]


def _from_json(text: str) -> dict[str, list[str]]:
    try:
        document = json.loads(text) if text.lstrip().startswith("{") else {}
    except ValueError:
        return {}
    return {
        key.casefold(): [str(item) for item in (value if isinstance(value, list) else [value])]
        for key, value in document.items()
    }


def _from_table(lines: list[str], sizes: Mapping[str, int]) -> dict[str, list[str]]:
    """The last row of numbers below a header that names every output, perhaps with units in brackets."""
    names = {name.casefold() for name in sizes}
    any_name = min(names)
    for index in reversed(range(len(lines) - 1)):
        if any_name not in lines[index].casefold() or (header := _header(lines[index], names)) is None:
            continue
        below = (_cells(line, len(header)) for line in lines[index + 1 :])
        rows = [row for row in below if all(map(_NUMERIC.fullmatch, row))]
        if any(len(row) == len(header) for row in rows):  # otherwise it was a sentence about the outputs
            if len(rows[-1]) != len(header):
                raise InputError(f"Its last row, {' '.join(rows[-1])[:200]!r}, does not fit the header.")
            return {name: [cell] for name, cell in zip(header, rows[-1], strict=True)}
    return {}


def _header(line: str, names: set[str]) -> list[str] | None:
    line = line.casefold().strip("#;,| ")
    for text in (re.sub(r" *(\(.*?\)|\[.*?\])", "", line), line):
        for separator in (r"[;,|\t]", r"\s+"):
            header = [cell.strip('" ') for cell in re.split(separator, text)]
            if names <= set(header) and "=" not in line and not any(map(_NUMERIC.fullmatch, header)):
                return header
    return None


def _labelled(name: str, size: int) -> re.Pattern[str]:
    """`lift = 1`, `lift: 1` or a line `lift 1`, but not `maximum lift = 1`."""
    label, value = rf'"?{re.escape(name)}"?', _VALUE if size == 1 else ".+"
    return re.compile(
        rf'(?:^|[,;|\t{{]|(?<=\d) ) *{label}[ \t]*[=:][ \t]*"?({value})'
        rf"|^[ \t]*{label}[ \t;,]+(?={_NUMERIC.pattern})({value})[ \t]*$",
        re.IGNORECASE | re.MULTILINE,
    )


def _last_match(pattern: re.Pattern[str], text: str, size: int) -> list[str]:
    matches = list(pattern.finditer(text))
    if not matches:
        return []
    value = matches[-1][matches[-1].lastindex or 0]
    return [value] if size == 1 else _cells(value, size)


def _unlabelled(lines: list[str], sizes: Mapping[str, int]) -> list[str]:
    """The last line, or else all lines of bare numbers together, if that gives exactly enough."""
    count = sum(sizes.values())
    last = _cells(lines[-1], count)
    if len(last) == count and all(map(_NUMERIC.fullmatch, last)):
        return last
    rows = (_cells(line, 1) for line in lines)
    cells = [cell for row in rows if all(map(_NUMERIC.fullmatch, row)) for cell in row]
    if len(cells) == count:
        return cells
    raise InputError(
        f"Its last line is {lines[-1][:200]!r}. End with a line of {count} number{'s' * (count > 1)}, "
        f"or print lines like '{next(iter(sizes))} = 1.5'. For any other layout, give the model `patterns`."
    )
