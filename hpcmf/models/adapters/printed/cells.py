"""The names and numbers in a line that a program printed."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from hpcmf.errors import InputError
from hpcmf.files.text import both_readings, decimal_mark_of, parse_number, reads_either_way

# What programs print where a number should be. It counts as one, so that it fails and is not passed over.
# A longer row of # is a rule.
NO_VALUE = (
    r"[+-]?(?:[qs]?nan[qs]?(?:\(\w*\)|%)?|inf(?:inity)?|∞|n/?a|<na>|none|null|nil|undef(?:ined)?|missing"
    r"|indeterminate|(?:over|under)flow|\?+|#{2,15}(?!#)|#N/A|#[\w/]+[!?])"
)
NUMERIC = re.compile(
    rf"[+\-\u2212]?(?:[.,]?\d|\*)(?:[\d.,edq+*\xa0\u202f\u2212\0-]|#[a-z]*+|nan|inf(?:inity)?)*+|{NO_VALUE}",
    re.IGNORECASE,
)
NUMBER = r"[+\-\u2212]?(?:\d+\.?\d*|\.\d+)(?:[edq][+-]?\d+)?"
UNIT = r" *(?:\([^()\n]*\)|\[[^][\n]*\])"
USE_PATTERNS = "Give the model `patterns` that say which number is meant."

# A power of ten other than 1: 10^3, 10³, 1e-3, 1000 or 0.001.
_EXPONENTIAL = r"(?:10 ?(?:\^|\*\*|[⁻⁰¹²³⁴-⁹])|1(?:\.0*)?[ed][+-]?0*[1-9])"
POWER_OF_TEN = rf"(?:{_EXPONENTIAL}|(?:10+(?:\.0*)?|0\.0*1)(?!\.?\d))"
_FACTOR_IN_UNIT = re.compile(
    rf"(?<![\d.=])(?<!= ){_EXPONENTIAL}|[x×*/] *{POWER_OF_TEN}|\b10{{3,}} +[a-z]|\b(?:thousand|million)s?\b",
    re.IGNORECASE,
)
# MATLAB and Octave print this line above an array.
COMMON_FACTOR = re.compile(r"\s*(\d[\d.]*(?:e[+-]?\d+)?)\s*\*\s*", re.IGNORECASE)
_FACTOR_IN_WORDS = re.compile(
    r"(?:(?:multipl|divid|scal)\w+(?: \w+){0,2} by|^\W*(?:common )?(?:scale|(?:scal\w+ )?factor|multiplier)"
    rf"(?: is| of)?|units of|(?<!\d )\btimes)[^\w.]*{POWER_OF_TEN}"
    rf"|(?<![\w.])(?<!\d )[x×] ?(?:{_EXPONENTIAL}|10{{3,}}(?![\d.]))(?!\S* *=)",
    re.IGNORECASE,
)
# A program that echoes a parameter named `scale`, or says what it did to its mesh.
_NOT_ABOUT_VALUES = re.compile(
    r"^\s*(?:scale|factor|multiplier) *[=:] *\S+\s*$"
    r"|\b(?:mesh|grid|geometry|coordinates|matrix|step|dt|tolerance|speed-?up)\b(?!.*\b(?:values|results)\b)",
    re.IGNORECASE,
)
_LONGEST_HEADING = 40  # lines
_ABOUT_ALL_VALUES = re.compile(r"\W*(?:\w+: *)?(?:all |the )*(?:values|results|numbers)\b", re.IGNORECASE)
_CONTINUED = re.compile(
    rf" [ed][+-]?\d+\b| *[(\[]? *[x×*·⋅] *{POWER_OF_TEN}| +(?:thousand|[mb]illion)"
    r"| *[+-] *[\d.]+(?:e[+-]?\d+)? ?[ij]m?\b",
    re.IGNORECASE,
)
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3} \d{3}(?!\d)")
_CONCLUSIVE = re.compile(r"\W*(?:final|results?|outputs?|converged|summary)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Found:
    """An output's cells, and the index of the line on which they end.

    Attributes:
        earlier: the line and the cell of each value that this one supersedes.
        factor: what the printed numbers must be multiplied by.
    """

    cells: list[str]
    line: int
    earlier: Sequence[tuple[int, str]] = ()
    factor: float = 1


def cells_of(line: str, count: int) -> list[str]:
    """A line's cells. Commas separate only where nothing else does, and `count` cells need it."""
    line = re.sub(r"^\s*#(?![#A-Z])", "", line).strip("[](); \t\n|")
    cells = [cell.strip('",') for cell in re.split(r"[ \t\n;|]+", line) if cell != ","]
    if len(cells) >= count or re.search(r"[^,\s][\s;|]+[^,\s]", line):
        return cells
    return [part.strip('"') for cell in cells for part in cell.split(",")]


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


def quoted(line: str) -> str:
    return repr(line.strip()[:200])


def conclusive(words: str) -> bool:
    """Whether a heading or a qualifier says that what follows is the final result."""
    return _CONCLUSIVE.match(words) is not None


def rival_of(places: Sequence[tuple[tuple[str, ...], object]]) -> tuple[str, ...] | None:
    """Given values and the sections that hold them, a section whose value competes with the last one.

    Sections that differ only in a number are steps of one history, so the last supersedes the others.
    """
    last, value = places[-1]
    steps = {path: tuple(re.sub(r"[\d.]+(?:e[+-]?\d+)?", "", part) for part in path) for path, _ in places}
    latest = {steps[path]: (path, each) for path, each in places}
    for step, (path, other) in latest.items():
        if last and other != value:
            ours, theirs = set(steps[last]) - set(step), set(step) - set(steps[last])
            if not any(map(conclusive, ours)) or any(map(conclusive, theirs)):
                return path
    return None


def refuse_scaled_unit(unit: str) -> None:
    if _FACTOR_IN_UNIT.search(unit):
        raise InputError(
            f"{quoted(unit)} holds a scale factor, which may multiply or divide. Print the plain value, "
            "or give the model `patterns` to take the number as it stands."
        )


def refuse_scaled_block(lines_above: Sequence[str]) -> None:
    for line in lines_above:
        in_words = _FACTOR_IN_WORDS.search(line[:400]) and not _NOT_ABOUT_VALUES.search(line[:400])
        if in_words or COMMON_FACTOR.fullmatch(line):
            raise InputError(
                f"{quoted(line)} may scale the numbers. Print the plain values, "
                "or give the model `patterns` to take them as they stand."
            )


def heading_above(lines: Sequence[str], index: int) -> list[str]:
    """The text between line `index` and the row of numbers before it, where a table's factor may stand."""
    heading: list[str] = []
    for at in reversed(range(index)):
        if not (line := lines[at]).strip():
            continue
        is_row = (
            not COMMON_FACTOR.fullmatch(line) and all_numeric(cells_of(line, 2)) and re.search(r"\d", line)
        )
        if is_row or len(heading) == _LONGEST_HEADING:
            break
        heading.append(line)
    return heading[::-1]


def refuse_scaling_note(lines: Sequence[str]) -> None:
    """A note such as `all values x 1000` counts wherever it stands."""
    refuse_scaled_block(list(filter(_ABOUT_ALL_VALUES.match, lines)))


def refuse_continued(text: str, start: int, end: int) -> None:
    """`1 234`, `1.5 E-3`, `1.5 x 10^3` and `1.5 + 2i` go on after the cell `text[start:end]`."""
    more = _CONTINUED.match(text, end) or _SPACED_THOUSANDS.match(text, start)
    if more and more.end() > end:
        raise InputError(f"{text[start : more.end()]!r} may be one number or two. Print it like 1.5e-3.")
