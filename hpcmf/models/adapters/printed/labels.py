"""Outputs printed beside their names: `lift = 1.5`, `lift [N]: 1.5`, `lift 1.5` and Dakota's `1.5 lift`."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from hpcmf.errors import InputError
from hpcmf.files.text import parse_number
from hpcmf.models.adapters.printed.cells import (
    COMMON_FACTOR,
    NO_VALUE,
    NUMBER,
    NUMERIC,
    UNIT,
    USE_PATTERNS,
    Found,
    all_numeric,
    cells_of,
    conclusive,
    quoted,
    refuse_continued,
    refuse_scaled_block,
    refuse_scaled_unit,
    rival_of,
    spelling_of,
)

_VALUE = r"(?:[^ \t;,}\"]|,(?=\d))+"
# What may stand before a name: nothing, a separator, a number, or a logger's prefix.
_NEUTRAL = re.compile(r'(?:^|^ *-|[,;|\t{\]\d#>*]|\b(?:info|debug)(?::\w*)?:?) *"?$', re.IGNORECASE)
# "1000*lift", "10^3 lift" and "L2 lift" are other quantities.
_DERIVED = re.compile(r"(?:[\w)]\*|\b10 ?(?:\^|\*\*)\S+ *|\b[LH][12] )$")
# After a single value: more numbers alone, or arithmetic such as "3 / 2" and "9 -> 1.5".
_MORE_NUMBERS = re.compile(rf"(?:,?[ \t]+{NUMBER})+\s*$| +(?:[*/]|-+>|=>|→) *{NUMBER}(?!\S)", re.IGNORECASE)
_SECTION = re.compile(r"\s*(?:\[+([^\W\d][^][]*)\]+|&(\w+))\s*")
_PARENT = re.compile(r"[\s-]*\"?([^\W\d][^:={\"]*?)\"?\s*(?::|[:=]?\s*\{)\s*")
_INLINE_PARENT = re.compile(r"(\w+)\W*\{[^{}]*$")
_STATISTIC = re.compile(r"\b(?:max|min|mean|av|std|sd|var|err|ref|exact|init|prev|old)", re.IGNORECASE)
_COLUMNS = re.compile(r"\s*Columns? \d+.*")


class Label(NamedTuple):
    line: int
    match: re.Match[str]

    @property
    def value(self) -> str:
        return self.match["value"] or ""

    @property
    def before(self) -> str:
        start = self.match.start()
        return self.match.string[max(0, start - 200) : start]

    @property
    def is_plain(self) -> bool:
        before = self.before[-20:]
        return _NEUTRAL.search(before) is not None and not _DERIVED.search(before)


class Labels:
    """Every place where one output's name introduces a value."""

    def __init__(self, lines: Sequence[str], name: str, size: int, outputs: Collection[str]) -> None:
        self.lines, self.name, self.size = lines, name, size
        value = _VALUE if size == 1 else r"\S.*"
        pattern = re.compile(
            rf'(?<![\w.])(?P<name>{re.escape(name)})"?(?P<unit>{UNIT})?'
            rf'(?P<sign>[ \t]*[=:][ \t]*"?|[ \t;,]+(?=(?={NUMERIC.pattern}){_VALUE if size == 1 else ".+"}'
            rf"[ \t]*$))(?P<value>{value})?",
            re.IGNORECASE,
        )
        longer = tuple(other.casefold() for other in outputs if len(other) > len(name))
        folded = name.casefold()
        self._mentions = [index for index, line in enumerate(lines) if folded in line.casefold()]
        labels = [
            label
            for index in self._mentions
            for match in pattern.finditer(lines[index])
            if not ((label := Label(index, match)).before + match["name"]).casefold().endswith(longer)
        ]
        plain = [label for label in labels if label.is_plain]
        spelling = spelling_of(name, [label.match["name"] for label in plain or labels], outputs)
        self._plain = [label for label in plain if label.match["name"] == spelling and self._counts(label)]
        self._qualified = [
            label
            for label in labels
            if label.match["name"] == spelling and NUMERIC.fullmatch(label.value) and not label.is_plain
        ]
        self._outputs = outputs

    def last(self, after: int = -1) -> Found | None:
        """The last value below the line `after`."""
        labels = [label for label in self._plain if label.line > after]
        trailing = [(line, cell) for line, cell in self._value_first() if line > after]
        if not labels and self.size > 1:
            return self._numbered_entries(after)
        if not labels:
            return Found([trailing[-1][1]], trailing[-1][0], trailing[:-1]) if trailing else None
        last = labels[-1]
        found = self._read(last, labels[:-1])
        for line, cell in trailing[-1:]:
            if line > found.line and [cell] != found.cells:
                raise self._two_candidates(last.line, line)
        # "final lift = 2" may or may not supersede "lift = 1".
        for later in self._qualified[-1:]:
            is_later = (later.line, later.match.start()) > (last.line, last.match.start())
            if is_later and [later.value] != found.cells:
                raise self._two_candidates(last.line, later.line)
        self._refuse_prose_after(found)
        places = list(zip(self._sections(labels), (label.value for label in labels), strict=True))
        if (rival := rival_of(places)) is not None:
            raise InputError(
                f"{self.name!r} has one value in {' '.join(places[-1][0])!r} and another "
                f"{f'in {chr(32).join(rival)!r}' if rival else 'before it'}. {USE_PATTERNS}"
            )
        return found

    def refuse_rival_of(self, found: Found, any_qualifier: bool) -> None:
        """For a value from a table or from bare numbers, with a line such as `final lift = 2` below it."""
        for later in self._qualified[-1:]:
            doubted = (
                any_qualifier or conclusive(later.before) or not re.fullmatch(r"[\d.,eEdD+-]+", later.value)
            )
            if later.line > found.line and doubted and later.value not in found.cells:
                raise self._two_candidates(found.line, later.line)
        self._refuse_prose_after(found)

    def _refuse_prose_after(self, found: Found) -> None:
        """Lines such as `lift is 2.5` and `lift ..... NaN` are not read, but may hold the last value."""
        prose = re.compile(
            rf"\W*(?:final |the )?{re.escape(self.name)}(?: +(?:is|became) +| *(?:\.{{3,}}|-+>|=>|[~≈]) *| +)"
            rf"(?=[+-]?\d*\.\d|\d+e|{NO_VALUE}(?!\w)|\*)({NUMBER}|\S+)",
            re.IGNORECASE,
        )
        for index in self._mentions:
            match = prose.match(self.lines[index]) if index > found.line else None
            if (
                match
                and self.name in match[0]
                and not any(_rounds_to(cell, match[1]) for cell in found.cells)
            ):
                raise self._two_candidates(found.line, index)

    def _numbered_entries(self, after: int) -> Found | None:
        """Dakota labels the entries of a field `name_1`, `name_2` and so on."""
        entry = re.compile(rf"\s*(\S+)\s+{re.escape(self.name)}_(\d+)\s*", re.IGNORECASE)
        matches = {
            at: match for at in self._mentions if at > after and (match := entry.fullmatch(self.lines[at]))
        }
        if not matches or [int(match[2]) for match in matches.values()] != list(range(1, len(matches) + 1)):
            return None
        return Found([match[1] for match in matches.values()], max(matches))

    def _two_candidates(self, first: int, second: int) -> InputError:
        return InputError(
            f"{quoted(self.lines[first])} is followed by {quoted(self.lines[second])}. {USE_PATTERNS}"
        )

    def _counts(self, label: Label) -> bool:
        """A name and a colon above words are a heading."""
        if label.value or ":" not in label.match["sign"]:
            return True
        below = self._below(label) or "0"
        return all_numeric(cells_of(below, 1)) or COMMON_FACTOR.fullmatch(below) is not None

    def _below(self, label: Label) -> str:
        return next(filter(None, map(str.strip, self.lines[label.line + 1 : label.line + 4])), "")

    def _value_first(self) -> Iterator[tuple[int, str]]:
        for index in self._mentions if self.size == 1 else ():
            words = self.lines[index].partition("[")[0].split()
            values, names = words[::2], words[1::2]
            if len(values) != len(names) or not all_numeric(values):
                continue
            spelling = spelling_of(self.name, names, self._outputs)
            if spelling and (len(names) == 1 or set(names) <= set(self._outputs)):
                yield index, values[names.index(spelling)]

    def _read(self, label: Label, earlier: list[Label]) -> Found:
        match, line = label.match, self.lines[label.line]
        refuse_scaled_unit(match["unit"] or "")
        refuse_scaled_block(self.lines[max(0, label.line - 2) : label.line])
        history = [(each.line, each.value or self._below(each)) for each in earlier if self.size == 1]
        if not label.value and earlier and earlier[-1].value and self.size == 1:
            raise InputError(f"The last value of {self.name!r} is missing from {quoted(line)}.")
        if not label.value or (self.size > 1 and label.value.count("[") > label.value.count("]")):
            return replace(self._continued(label), earlier=history)
        if self.size > 1:
            return Found(cells_of(label.value, self.size), label.line)
        refuse_continued(line, *match.span("value"))
        if _MORE_NUMBERS.match(line, match.end("value")):
            raise InputError(f"{quoted(line)} has more than one number for {self.name!r}. {USE_PATTERNS}")
        if "," in match["sign"] and "," in label.value:
            raise InputError(f"{label.value!r} may be one number or two. {USE_PATTERNS}")
        return Found([label.value], label.line, history)

    def _continued(self, label: Label) -> Found:
        """Numbers that go on below their name, as MATLAB and NumPy print arrays."""
        rows, factor = [cells_of(label.value, 1)] if label.value.strip("[ ") else [], 1.0
        last, gap = label.line, False
        for index in range(label.line + 1, len(self.lines)):
            line = self.lines[index]
            if not line.strip() or _COLUMNS.fullmatch(line):
                gap = bool(rows) and not line.strip() and (gap or index == last + 1)
            elif not rows and (common := COMMON_FACTOR.fullmatch(line)):
                factor = parse_number(common[1])
            elif all_numeric(cells := cells_of(line, self.size)) and not (gap and self._is_full(rows)):
                rows.append(cells)
                last, gap = index, False
                if "]" in line:
                    break
            else:
                break
        if not rows:
            raise InputError(f"The value of {self.name!r} is missing from {quoted(self.lines[label.line])}.")
        return Found([cell for row in rows for cell in row], last, factor=factor)

    def _is_full(self, rows: list[list[str]]) -> bool:
        return sum(map(len, rows)) >= self.size

    def _sections(self, labels: list[Label]) -> list[tuple[str, ...]]:
        """Per label, what sets it apart: a `[section]`, the keys it is nested in, a comment sign, a unit."""
        if len(labels) == 1:
            return [()]
        paths, start, section = [], 0, ""
        all_have_units = all(label.match["unit"] for label in labels)
        parents: list[tuple[int, str, bool]] = []  # indent, name, and whether a brace opened it
        for label in labels:
            for index in range(start, label.line + 1):
                if not (line := self.lines[index]).strip():
                    continue
                indent = len(line) - len(line.lstrip(" \t-"))
                parents = [parent for parent in parents if parent[0] < indent]
                if heading := _SECTION.fullmatch(line):
                    section = heading[1] or heading[2]
                elif line.strip() == "{" and index:
                    parents.append((indent, self.lines[index - 1].strip(), True))
                elif index < label.line and (parent := _PARENT.fullmatch(line[:200])):
                    parents.append((indent, parent[1], "{" in line))
            start = label.line + 1
            # An indented "lift = 1" under "Solving:" is a log, and "lift: 1" there is a nested key.
            nested = [name for _, name, braced in parents if braced or ":" in label.match["sign"]]
            comment = "a comment" if re.search(r"(?:^|\s)#(?!\d)", label.before) else ""
            unit = label.match["unit"] or ""
            # OpenFOAM prints Cl and then its parts, Cl(f) and Cl(r).
            is_part = re.fullmatch(r"\([a-z]+\)", unit) or _STATISTIC.search(unit)
            unit = unit.strip() if all_have_units or is_part else ""
            inline = _INLINE_PARENT.findall(label.before)
            paths.append(tuple(filter(None, [section, *nested, *inline, comment, unit])))
        return paths


def _rounds_to(cell: str, shown: str) -> bool:
    """Whether `shown` only repeats the value, perhaps with fewer digits."""
    try:
        value, rounded = parse_number(cell), parse_number(shown)
    except InputError:
        return False
    digits = len(re.sub(r"[edq].*|\D", "", shown.lower()).lstrip("0"))
    return float(f"{value:.{digits}g}") == rounded
