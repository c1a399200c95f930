"""Finding a model's outputs in what a program printed."""

import json
import re
from collections.abc import Mapping

from hpcmf.errors import InputError
from hpcmf.models.adapters.cells import all_numeric, cells_of, numbers_of, spelling_of
from hpcmf.models.adapters.printed_labels import last_labelled
from hpcmf.models.adapters.printed_table import last_rows


def read_outputs(text: str, sizes: Mapping[str, int], patterns: Mapping[str, re.Pattern[str]]) -> list[float]:
    """The numbers of each output in `sizes`, in that order. Where one is printed twice, the last counts."""
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    if not lines:
        raise InputError("It is empty.")
    named = {} if patterns.keys() == sizes.keys() else _named(text, lines, sizes, patterns)
    found = {
        name: _last_match(patterns[name], text, size) if name in patterns else named[name]
        for name, size in sizes.items()
    }
    if not patterns and not any(found.values()):
        return numbers_of(_unlabelled(lines, sizes))
    for name, cells in found.items():
        if not cells and name in patterns:
            raise InputError(f"Output {name!r} is missing: nothing matches {patterns[name].pattern!r}.")
        if not cells:
            raise InputError(
                f"Output {name!r} is missing. Print a line like '{name} = 1.5', or give the model `patterns`."
            )
        if len(cells) != sizes[name]:
            raise InputError(f"Output {name!r} has {len(cells)} numbers and must have {sizes[name]}.")
    return numbers_of([cell for cells in found.values() for cell in cells])


def _named(
    text: str, lines: list[str], sizes: Mapping[str, int], patterns: Mapping[str, object]
) -> dict[str, list[str]]:
    """The cells of each output without a pattern; none where the text does not name it."""
    wanted = [name for name in sizes if name not in patterns]
    keyed = _from_json(text) or _from_json(lines[-1])
    found = {name: keyed.get(spelling_of(name, keyed, sizes) or "", []) for name in wanted}
    if all(found.values()):
        return found
    tabled = last_rows(lines, [name for name in wanted if sizes[name] == 1])
    for name in wanted:
        if not found[name] and name in tabled:
            cell, end = tabled[name]
            found[name] = last_labelled("\n".join(lines[end:]), name, 1, sizes) or [cell]
        elif not found[name]:
            found[name] = last_labelled(text, name, sizes[name], sizes)
    return found


def _from_json(text: str) -> dict[str, list[str]]:
    try:
        document = json.loads(text) if text.lstrip().startswith("{") else {}
    except (RecursionError, ValueError):
        return {}
    return {
        key: [str(item) for item in (value if isinstance(value, list) else [value])]
        for key, value in document.items()
    }


def _last_match(pattern: re.Pattern[str], text: str, size: int) -> list[str]:
    values = pattern.findall(text)
    if not values:
        return []
    return values[-1:] if size == 1 else cells_of(values[-1], size)


def _unlabelled(lines: list[str], sizes: Mapping[str, int]) -> list[str]:
    """The last line, or else all lines of bare numbers together, if that gives exactly enough."""
    count = sum(sizes.values())
    last = cells_of(lines[-1], count)
    if len(last) == count and all_numeric(last):
        return last
    rows = (cells_of(line, 1) for line in lines)
    cells = [cell for row in rows if all_numeric(row) for cell in row]
    if len(cells) == count:
        return cells
    raise InputError(
        f"Its last line is {lines[-1][:200]!r}. End with a line of {count} number{'s' * (count > 1)}, "
        f"or print lines like '{next(iter(sizes))} = 1.5'. For any other layout, give the model `patterns`."
    )
