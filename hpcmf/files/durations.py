"""Lengths of time, written with units or as a clock."""

import math
import re
from typing import Annotated

from pydantic import BeforeValidator

from hpcmf.errors import InputError
from hpcmf.files.text import parse_number

_UNITS = {
    name: seconds
    for seconds, names in {
        0.001: "ms",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
    }.items()
    for name in names.split()
}
_PART = r"([\d.,]++) *+([a-z]++) *+"


def parse_duration(given: str | float) -> float:
    """Seconds in `90`, `"90s"`, `"10m"`, `"1h30m"`, `"12:00:00"` or `"1-12:00:00"`."""
    text = str(given).strip().casefold()
    if clock := re.fullmatch(r"(\d+):([0-5]\d)", text):
        raise InputError(
            f"The time {given!r} could be hours or minutes. "
            f'Write "{clock[1]}h{clock[2]}m" or "{clock[1]}m{clock[2]}s".'
        )
    try:
        seconds = _seconds(text)
    except (InputError, KeyError):
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise InputError(f'{given!r} is not a positive time. Write it like "90s", "2h" or "1-12:00:00".')
    return seconds


def _seconds(text: str) -> float:
    clock = re.fullmatch(r"(?:(\d+)-)?(\d+)(?::([0-5]?\d)(?::([0-5]?\d))?)?", text)
    if clock and (clock[1] or clock[4]):
        return sum(
            float(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
        )
    if re.fullmatch(f"(?:{_PART})+", text):
        return sum(parse_number(number) * _UNITS[unit] for number, unit in re.findall(_PART, text))
    return parse_number(text)


Duration = Annotated[float, BeforeValidator(parse_duration)]
"""The type of a `Section` field that holds seconds."""


def clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
