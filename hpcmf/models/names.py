"""Checks on the names users give to inputs, outputs and models."""

from collections import Counter
from collections.abc import Iterable

from hpcmf.errors import InputError


def check_names(kind: str, names: Iterable[str], limit: int | None = None) -> tuple[str, ...]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"Give the {kind}s as a list, such as [{names!r}].")
    listed = tuple(names)
    if limit is not None and len(listed) > limit:
        raise InputError(f"There are {len(listed)} {kind}s; the limit is {limit}. Leave some out.")
    for name in listed:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"{name!r} cannot name a {kind}: use printable text that is not blank.")
    for name, count in Counter(listed).items():
        if count > 1:
            raise InputError(f"Two {kind}s are named {name!r}. Give each its own name.")
    return listed
