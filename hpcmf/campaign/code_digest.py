"""A hint that a model has been edited. It decides which models repeat a stored sample, and proves nothing."""

import dis
import hashlib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any


def code_digest(function: Any, arguments: object) -> str:
    """It changes with the function's file, the plain values bound to it, and the problem's `arguments`."""
    bound: list[Any] = [repr(arguments)]
    while isinstance(function, partial):
        bound += [*function.args, *function.keywords.values()]
        function = function.func
    digest = hashlib.sha256()
    with suppress(OSError, TypeError):
        defined = function if inspect.isroutine(function) else type(function)
        digest.update(Path(inspect.getfile(defined)).read_bytes())
    if inspect.isfunction(function):
        digest.update(function.__code__.co_code)
        bound += _values_of_function(function)
    else:
        bound += _values_of_object(getattr(function, "__self__", function))
    digest.update(repr([value for value in bound if isinstance(value, int | float | str)]).encode())
    return digest.hexdigest()[:16]


def _values_of_function(function: Any) -> Iterator[Any]:
    code, changing = function.__code__, _assigned(function)
    yield from (*code.co_consts, *(function.__defaults__ or ()))
    yield from (function.__globals__.get(name) for name in code.co_names if name not in changing)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            yield None if name in changing else cell.cell_contents


def _values_of_object(solver: Any) -> Iterator[Any]:
    methods = [each for cls in type(solver).__mro__ for name, each in vars(cls).items() if name != "__init__"]
    changing = set().union(*map(_assigned, filter(inspect.isfunction, methods)))
    yield from (value for name, value in getattr(solver, "__dict__", {}).items() if name not in changing)


def _assigned(function: Any) -> set[str]:
    """What the model assigns to is its state, such as a count of calls, and not its definition."""
    stores = ("STORE_ATTR", "STORE_DEREF", "STORE_GLOBAL")
    return {step.argval for step in dis.get_instructions(function) if step.opname in stores}
