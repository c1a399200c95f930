"""Outputs that the user's own regular expressions pick out."""

import re
from collections import deque
from collections.abc import Sequence

from hpcmf.errors import InputError
from hpcmf.files.text import NotANumber, parse_number
from hpcmf.models.adapters.printed.cells import COMMON_FACTOR, Found, cells_of, quoted, refuse_continued
from hpcmf.models.adapters.printed.damage import mended_lines

_DIGITS_BEFORE = re.compile(r"(?:\d|(?<!\.)\.|[\d.][edq][+-]?)$", re.IGNORECASE)
_DIGITS_AFTER = re.compile(r"\.?[\d#*\0]|\.?[edq][+-]?(?:\d|$)|[+-]\d{3}(?![\d.])", re.IGNORECASE)
# 3/2, 10^3, 1:30, 0x1.8p0, old Fortran's 1.5E 03, and SPICE's 1.5k
_GOES_ON = re.compile(r"/\d|\^[-\d]|:\d\d|(?<=0)x[\da-f]|[ED] \d\d\b|(?:[kunpµμ]|[mM][eE][gG])\b")
# Ledgers print 1.5-, and some formats put blanks after the sign. A dash after a word only separates.
_TRAILING_MINUS = re.compile(r"[-\u2212](?![\w.>-])")
_DETACHED_MINUS = re.compile(r"(?:[=:(,;|] *|  )[-\u2212] +\Z")
_RUN = re.compile(r"[+\-\u2212]?[\d.,'’_]*\d\.?(?:[edq][+-]?\d+)?", re.IGNORECASE)
_FIXED_COLUMNS = re.compile(r"\(\.\{\d+\}\)")


def last_match(pattern: re.Pattern[str], text: str, lines: Sequence[str], size: int) -> Found | None:
    history, line, position = [], 0, 0
    recent: deque[re.Match[str]] = deque(maxlen=2)
    for match in pattern.finditer(text):
        end = _span(match)[1]
        line, position = line + text.count("\n", position, end), end
        history.append((line, (match[1] or "").strip()))
        recent.append(match)
    if not history:
        return None
    match, (start, end) = recent[-1], _span(recent[-1])
    if _crosses_a_line(match) and not _crosses_a_line(recent[0]):
        raise InputError(f"The last match, {quoted(match[0])}, lacks its value and runs into the next line.")
    _refuse_part_of_a_number(pattern, text, start, end)
    refuse_continued(text, start, end)
    if match.end() == end and (more := _GOES_ON.match(text, end)):
        raise InputError(
            f"The pattern {pattern.pattern!r} takes {text[start:end][:80]!r}, which may be only part of a "
            f"number: {more[0]!r} follows. If it is whole, put that into the pattern, after the group."
        )
    line_start = text.rfind("\n", 0, end) + 1
    span = start - line_start, end - line_start
    _refuse_later_line(pattern, lines, line, span, "")
    if word := re.match(r"[^\W\d]+", text[max(match.start(), line_start) : start]):
        _refuse_later_line(pattern, lines, line, span, word[0])
    _refuse_later_heading(match)
    above = [each for each in lines[max(0, line - 6) : line] if each.strip() and "Column" not in each][-1:]
    factor = COMMON_FACTOR.fullmatch(above[0]) if above else None
    cells = [text[start:end]] if size == 1 else cells_of(text[start:end], size)
    return Found(cells, line, history[:-1], parse_number(factor[1]) if factor else 1)


def _span(match: re.Match[str]) -> tuple[int, int]:
    """Of the group, without the blanks around it."""
    value = match[1] or ""
    start = match.start(1) + len(value) - len(value.lstrip()) if value.strip() else match.end()
    return start, start + len(value.strip())


def _crosses_a_line(match: re.Match[str]) -> bool:
    return "\n" in match.string[match.start() : _span(match)[0]].lstrip()


def _refuse_part_of_a_number(pattern: re.Pattern[str], text: str, start: int, end: int) -> None:
    value, source = text[start:end], pattern.pattern
    before, after = text[max(0, start - 40) : start], text[end : end + 40].partition("\n")[0]
    spelt = "-" in re.sub(r"\[[^]]*\]|-\?|\(\?-", "", source)  # the pattern expects a dash there
    if value.startswith(("+", "-")):
        inside = re.search(r"[\d.][edq]$", before, re.IGNORECASE) is not None
    else:
        lost_sign = before.endswith(("-", "\u2212")) and "-(" not in source
        loose_sign = not spelt and (_DETACHED_MINUS.search(before) or _TRAILING_MINUS.match(after))
        inside = bool(lost_sign or loose_sign) or _DIGITS_BEFORE.search(before) is not None
    inside = inside or _DIGITS_AFTER.match(after) is not None
    around = before + value + after
    first, stop = len(before), len(before) + len(value)
    runs = [run for run in _RUN.finditer(around) if run.start() < stop and run.end() > first]
    larger = [run[0] for run in runs if (run.start() < first or run.end() > stop) and _is_number(run[0])]
    # Counted columns may part numbers that touch, and a pattern with a comma expects it as a separator.
    if _FIXED_COLUMNS.search(source):
        inside = inside and bool(larger)
    elif "," not in source:
        inside = inside or any(re.search(r"\d[,'’_]\d", run) for run in larger)
    if value and inside:
        shown = re.split(r"(?<![-\u2212])\s", before)[-1] + value + re.split(r"\s", after)[0]
        raise InputError(
            f"The pattern {source!r} takes {value[:80]!r}, which is only part of {shown[:120]!r}. "
            "Write its group as (\\S+)."
        )


def _is_number(text: str) -> bool:
    try:
        parse_number(text, ".")
    except NotANumber:
        return False
    return True


def _refuse_later_heading(match: re.Match[str]) -> None:
    """A match of several lines is stale if its first line comes again, with too few lines left to follow."""
    heading, *below = match.string[match.start() : _span(match)[0]].lstrip().split("\n")
    if below and re.search(r"[^\W\d]{3}", heading):
        again = re.sub(r"\d+", r"\\d+", re.escape(heading.strip()[:200]))
        ending = match.string[match.end() :].rstrip().rsplit("\n", len(below))[-len(below) :]
        for line in ending:
            if re.search(again, line) and not line.strip()[len(heading.strip()) :]:
                raise InputError(f"It ends soon after {quoted(line)}, before the value that should follow.")


def _refuse_later_line(
    pattern: re.Pattern[str], lines: Sequence[str], index: int, span: tuple[int, int], word: str
) -> None:
    """If the pattern would match further down once the lines there are mended, its last match is stale.

    Lines are compared from `word` on.
    """
    starts = [max(line.find(word), 0) for line in lines]
    ends = [line[start:] for line, start in zip(lines, starts, strict=True)]
    later = mended_lines(ends, index, (span[0] - starts[index], span[1] - starts[index]))
    mended = {at: lines[at][: starts[at]] + line for at, line, _ in later if line != ends[at]}
    if not mended:
        return
    text = "\n".join(mended.get(at, line) for at, line in enumerate(lines)) + "\n"
    for match in deque(pattern.finditer(text), maxlen=1):
        if (at := text.count("\n", 0, _span(match)[1])) in mended:
            raise InputError(
                f"{quoted(lines[at])} looks like a later value, but {pattern.pattern!r} does not match it. "
                "Either it overflowed or was cut off, or the pattern is too narrow: try (\\S+) as its group."
            )
