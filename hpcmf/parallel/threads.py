"""One BLAS thread per rank, unless the user has said otherwise. Imports nothing heavy."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from hpcmf.children import THREAD_VARIABLES


def default_to_one_thread() -> list[str]:
    """For libraries loaded from now on, and for child processes. Returns the variables that it set."""
    unset = [] if any(os.environ.get(name) for name in THREAD_VARIABLES) else list(THREAD_VARIABLES)
    os.environ.update(dict.fromkeys(unset, "1"))
    return unset


@contextmanager
def one_thread() -> Iterator[None]:
    """Libraries that are loaded already are limited too, and restored at the end."""
    with ExitStack() as undo:
        if variables := default_to_one_thread():
            for name in variables:
                undo.callback(os.environ.pop, name, None)
            undo.enter_context(_controller(len(sys.modules)).limit(limits=1))
        yield


@lru_cache(maxsize=1)
def _controller(modules: int) -> Any:
    """Finding the loaded libraries takes milliseconds, so it is repeated only after new imports."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
