"""Outputs printed as numbers alone, in the order in which they are declared."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise

from hpcmf.errors import InputError
from hpcmf.files.text import parse_number
from hpcmf.models.adapters.printed.cells import (
    COMMON_FACTOR,
    NUMERIC,
    Found,
    all_numeric,
    cells_of,
    heading_above,
    numbers_of,
    quoted,
    refuse_scaled_block,
)
from hpcmf.models.adapters.printed.damage import damaged
from hpcmf.models.adapters.printed.tables import Row

# One word that is no time of day, duration or percentage.
_BEGINS_LIKE_A_NUMBER = re.compile(r"\s*[+-]?\.?\d[\d.]*+(?![:%]|(?:m?s|sec|min)\b)\S+\s*")
_NONE = re.compile(r"(?:None|null|nil|undefined)\s*")


def bare_numbers(lines: Sequence[str], sizes: Mapping[str, int]) -> Found:
    """The last line, or else all lines of numbers, if that gives exactly enough in an order beyond doubt."""
    count = sum(sizes.values())
    filled = [index for index, line in enumerate(lines) if line.strip()]
    advice = (
        f"End with a line of {count} number{'s' * (count > 1)}, print lines like "
        f"'{next(iter(sizes))} = 1.5', or name the columns. If the program has other names or another "
        "layout, give the model `keys` or `patterns`."
    )
    block = _last_block(lines, filled, count)
    earlier = [(row.line, row.cells[-1]) for row in block[:-1]]
    if block:
        rows, doubt = block[-1:], _doubt_about_last_line(lines, filled, block, sizes)
    else:
        rows = [Row(at, cells) for at in filled if all_numeric(cells := _cells(lines[at], 1))]
        if sum(len(row.cells) for row in rows) != count:
            raise InputError(f"Its last line is {quoted(lines[filled[-1]])}. {advice}")
        doubt = _doubt_about_lines(lines, rows, sizes)
        for line in lines[rows[0].line :]:
            if _BEGINS_LIKE_A_NUMBER.fullmatch(line) and not all_numeric(_cells(line, 1)):
                raise damaged(line)
    first = (block or rows)[0]
    above = [lines[index] for index in filled if index < first.line][-3:]
    if doubt := doubt or _doubt_about_heading(above, lines[first.line], first.cells, sizes):
        raise InputError(f"{doubt} {advice}")
    above = [line for line in above if not re.match(r"\s*Columns? \d", line)]
    common = COMMON_FACTOR.fullmatch(above[-1]) if above else None
    if common and rows[-1].line - rows[0].line >= len(rows):
        raise InputError(f"{quoted(above[-1])} may scale only some of the numbers. {advice}")
    if not common:
        refuse_scaled_block([*heading_above(lines, first.line), *lines[rows[0].line : rows[-1].line]])
    cells = [cell for row in rows for cell in row.cells]
    return Found(cells, rows[-1].line, earlier, parse_number(common[1]) if common else 1)


def without_stray_none(lines: Sequence[str], sizes: Mapping[str, int]) -> list[str]:
    """`print(main())` ends a log with `None`. That is passed over, unless it may stand for a value."""
    if not any(map(_NONE.fullmatch, lines)):
        return list(lines)
    filled = [line.strip() for line in lines if line.strip()]
    count = sum(sizes.values())
    rows = (cells_of(line, count) for line in filled if not _NONE.fullmatch(line))
    single = sum(len(cells) == 1 and all_numeric(cells) for cells in rows)
    names = {name.casefold() for name in sizes}
    announced = any(
        (_NONE.fullmatch(line) and above.endswith(("=", ":"))) or above.casefold() in names
        for above, line in pairwise(filled)
    )
    if announced or single not in (0, count) or all(map(_NONE.fullmatch, filled)):
        return list(lines)
    return ["" if _NONE.fullmatch(line) else line for line in lines]


def _cells(line: str, count: int) -> list[str]:
    return [line] if COMMON_FACTOR.fullmatch(line) and " " in line.strip() else cells_of(line, count)


def _last_block(lines: Sequence[str], filled: list[int], count: int) -> list[Row]:
    """The lines of `count` numbers with which the text ends."""
    block = []
    for index in reversed(filled):
        cells = _cells(lines[index], count)
        if len(cells) != count or not all_numeric(cells):
            break
        block.append(Row(index, cells))
    return block[::-1]


def _doubt_about_last_line(
    lines: Sequence[str], filled: list[int], block: list[Row], sizes: Mapping[str, int]
) -> str:
    last, count = lines[block[-1].line], sum(sizes.values())
    if len(block) > 1 and len(block) in sizes.values():
        return f"Its last {len(block)} lines may hold a field as a row or as a column."
    if (
        count > 1
        and len(block) == count
        and all(re.fullmatch(r"\s*-?\d+,\d+\s*", lines[at]) for at, _ in block)
    ):
        return "Its commas may be decimal marks or separators."
    above = [lines[index] for index in filled if index < block[0].line][-1:]
    aligned = above and len(above[0]) == len(last) and "  " in last and len(block) == 1
    if aligned and len(wider := cells_of(above[0], count)) > count and all_numeric(wider):
        return f"{quoted(last)} may be columns that touch."
    if len(sizes) == 1 < len(block) and above and len(words := cells_of(above[0], count)) == count > 1:
        stems = {re.sub(r"[\W\d]", "", word) for word in words}
        if len(stems) > 1 and "" not in stems:
            return f"Its header, {quoted(above[0])}, does not name the field."
    values = [lines[index].split() for index in filled if not lines[index].lstrip().startswith("[")][-count:]
    gradient = values and all(len(each) <= 2 and NUMERIC.fullmatch(each[0]) for each in values)
    if gradient and re.match(r"\s*\[ " if values[-1][0].isdigit() else r"\s*\[", last):
        return f"{quoted(last)} may be the gradient of the values above it."
    return ""


def _doubt_about_lines(lines: Sequence[str], rows: list[Row], sizes: Mapping[str, int]) -> str:
    """Lines may be joined where each holds whole outputs, or one field runs on over several."""
    ends = list(accumulate(len(row.cells) for row in rows))
    widths = {len(row.cells) for row in rows}
    if len(rows) > 1 and widths == {len(sizes)} != {1} and set(sizes.values()) == {len(rows)}:
        return "Its numbers may be arranged in rows or in columns."
    for size, end in zip(sizes.values(), accumulate(sizes.values()), strict=True):
        part = [row for row, at in zip(rows, ends, strict=True) if end - size < at < end + len(row.cells)]
        if len(part) > 1 and (sum(len(row.cells) for row in part) != size or not _is_one_array(lines, part)):
            return f"The {len(part)} lines from {quoted(lines[part[0].line])} on may not be one field."
    return ""


def _is_one_array(lines: Sequence[str], rows: list[Row]) -> bool:
    between = set(range(rows[0].line, rows[-1].line)) - {row.line for row in rows}
    if any(lines[index].strip() and "Column" not in lines[index] for index in between):
        return False
    width = len(rows[0].cells)
    if any(len(row.cells) != width for row in rows[:-1]) or len(rows[-1].cells) > width:
        return False
    if width == 1:
        # 0,300 may be an index and a value, unless that index comes twice or a value begins with 0.
        pairs = [row.cells[0].split(",") for row in rows if "," in row.cells[0]]
        padded = any(re.match(r"0\d", pair[1]) for pair in pairs)
        return len(pairs) < len(rows) - 1 or len({pair[0] for pair in pairs}) < len(pairs) or padded
    above = lines[rows[0].line - 1] if rows[0].line else ""
    if len(words := cells_of(above, width)) == width and not any(map(NUMERIC.fullmatch, words)):
        return False
    # A first column that counts in even steps, unlike the numbers as a whole, is an index or a coordinate.
    numbers = numbers_of([cell for row in rows for cell in row.cells])
    steps = [b - a for a, b in pairwise(numbers[: max(len(numbers) - 1, width + 1) : width])]
    even = all(step > 0 and math.isclose(step, steps[0], rel_tol=0.01) for step in steps)
    counts = (even and (len(steps) > 1 or steps == [1])) or (width == 2 and numbers[0] == 0)
    return not counts or numbers == sorted(numbers)


def _doubt_about_heading(above: list[str], line: str, cells: list[str], sizes: Mapping[str, int]) -> str:
    heading = above[-1] if above else ""
    names = heading.split(",")
    is_header = not any(map(NUMERIC.fullmatch, names)) and not re.search(r", \w+ \w", heading)
    if is_header and len(cells) < len(names) == len(line.split(",")):
        return f"Its header, {quoted(heading)}, does not name the outputs."
    places = [re.search(rf"(?<!\w){re.escape(name)}(?!\w)", heading, re.IGNORECASE) for name in sizes]
    order = [place.start() for place in places if place]
    if order != sorted(order):
        return f"{quoted(heading)} names the outputs in another order."
    return ""
