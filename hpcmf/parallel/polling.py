"""Waiting without spinning, which a blocking MPI call would do."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

SHORTEST_NAP, LONGEST_NAP = 5e-5, 1e-2
# A nap lasts this share of the time waited so far, so it delays an answer by no more than that share.
NAP_SHARE = 0.05

Found = TypeVar("Found")


def poll(look: Callable[[], Found], timeout: float = math.inf, since: float | None = None) -> Found:
    """The first true result of `look`, or its last one. `since` is when the wait really began."""
    began = time.monotonic()
    # MPI may need one call to move a message along and another to see it.
    while not (found := look() or look()):
        now = time.monotonic()
        if now > began + timeout:
            break
        time.sleep(min(max((now - (since or began)) * NAP_SHARE, SHORTEST_NAP), LONGEST_NAP))
    return found
