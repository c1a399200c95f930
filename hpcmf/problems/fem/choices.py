"""Checks on the arguments that choose a problem's grids."""

from collections.abc import Iterable, Sequence
from numbers import Integral

from hpcmf.errors import InputError


def finest_first(argument: str, chosen: Iterable[int], allowed: Sequence[int]) -> list[int]:
    listed = list(chosen) if isinstance(chosen, Iterable) else []
    valid = all(isinstance(each, Integral) and each in allowed for each in listed)
    if not listed or not valid or len(set(listed)) < len(listed):
        raise InputError(f"`{argument}` is {chosen!r}; give a list of different values from {list(allowed)}.")
    return sorted(map(int, listed), reverse=True)
