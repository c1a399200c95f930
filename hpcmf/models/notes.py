"""Warnings about a model that only the process which runs it can see, on their way to the result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

_collections: list[list[str]] = []


def note(text: str) -> None:
    """It is logged here unless someone is collecting."""
    if _collections:
        _collections[-1].append(text)
    else:
        log.warning(text)


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    notes: list[str] = []
    _collections.append(notes)
    try:
        yield notes
    finally:
        _collections.pop()
