"""Noticing that a model draws from a random generator that outlives its call."""

import pickle
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from hpcmf.models.notes import note

# Reading the generators' states takes tens of microseconds, so only a model's first batches are watched.
WATCHED_BATCHES = 32
# A generator is followed for 4 million steps, some 20 ms, to tell being drawn from being seeded.
_STEPS, _STRIDES = 2**18, 16
_LIBRARIES = frozenset({*sys.stdlib_module_names, "numpy", "scipy", "hpcmf"})
# Where models that seed a generator have left it. Another that seeds it alike seems to go on from there.
_left_by_seeding: deque[Any] = deque(maxlen=256)


class GeneratorWatch:
    """Such a model gives a sample other values on each worker and each try, and workers that seed the
    generator alike at import repeat each other's numbers. A model that seeds it in every call is sound.
    """

    def __init__(self, model: str, function: Callable[..., Any]) -> None:
        self._model, self._function = model, function
        self._generators: list[tuple[str, Any]] | None = None
        self.batches_left = WATCHED_BATCHES

    @contextmanager
    def watching(self) -> Iterator[None]:
        if self._generators is None:  # not before the model's set-up, which may make one
            self._generators = _generators_near(self._function)
        self.batches_left -= 1
        before = [_state(generator) for _, generator in self._generators]
        yield
        for (name, generator), state in zip(self._generators, before, strict=True):
            if _drawn_from(state, _state(generator)):
                self.batches_left = 0
                note(
                    f"Model {self._model!r} draws from the global random generator `{name}`. If its values "
                    "depend on those numbers, workers may repeat each other's and the error bars are wrong. "
                    "Set stochastic=True, and draw from the generator that the model is then given."
                )
                return


def _state(generator: Any) -> Any:
    if generator is random or isinstance(generator, random.Random):
        return generator.getstate()[1]
    if isinstance(generator, np.random.Generator):
        return pickle.dumps(generator.bit_generator.state)
    return pickle.dumps(generator.get_state(legacy=False))


def _bits(state: Any) -> Any:
    """A NumPy bit generator in this state. Python's generator is the same Mersenne twister."""
    fields: Any
    if isinstance(state, tuple):
        fields = {"bit_generator": "MT19937", "state": {"key": state[:-1], "pos": state[-1]}}
    else:
        fields = pickle.loads(state)
    bits = np.random.MT19937(0) if fields["bit_generator"] == "MT19937" else None
    if bits is not None:
        bits.state = fields
    return bits


def _drawn_from(before: Any, after: Any) -> bool:
    """Whether the generator went on from where it was, as against standing still or being seeded."""
    if before == after or before in _left_by_seeding:
        return False
    old, new = _bits(before), _bits(after)
    if old is None or new is None:  # NumPy's newer generators have no `seed` to call
        return True
    first, second = new.random_raw(2)
    for _ in range(_STRIDES):
        stream = old.random_raw(_STEPS)
        if ((stream[:-1] == first) & (stream[1:] == second)).any():
            return True
    _left_by_seeding.append(after)
    return False


def _generators_near(function: Any) -> list[tuple[str, Any]]:
    """NumPy's and Python's own, and those among the function's variables or one step away from them."""
    found = {id(np.random): ("numpy.random", np.random), id(random): ("random", random)}
    near = list(_variables(function))
    further = ((f"{name}.{key}", inner) for name, value in near for key, inner in _variables(value))
    for name, each in chain(near, further):
        if type(each) in (np.random.Generator, np.random.RandomState, random.Random):
            found.setdefault(id(each), (name, each))
    return list(found.values())


def _variables(owner: Any) -> Iterator[tuple[str, Any]]:
    """Without running any of the owner's code, as `getattr` on a lazy module or a proxy would."""
    kind = type(owner)
    if issubclass(kind, partial):
        yield from (("argument", each) for each in owner.args)
        yield from (*owner.keywords.items(), *_variables(owner.func))
    elif kind is MethodType:
        yield from (*_variables(owner.__self__), *_variables(owner.__func__))
    elif kind is FunctionType:
        if not _is_library(owner.__module__):
            for name, cell in zip(owner.__code__.co_freevars, owner.__closure__ or (), strict=True):
                with suppress(ValueError):  # not assigned yet
                    yield name, cell.cell_contents
            yield from (("default", each) for each in owner.__defaults__ or ())
            yield from (*(owner.__kwdefaults__ or {}).items(), *owner.__globals__.items())
    elif kind is ModuleType:
        yield from () if _is_library(owner.__name__) else tuple(vars(owner).items())
    elif str(kind.__module__).startswith("scipy.stats."):  # a distribution with a `random_state` of its own
        holder = vars(owner).get("dist", vars(owner).get("_dist", owner)) if kind.__dictoffset__ else None
        yield "random_state", getattr(holder, "__dict__", {}).get("_random_state")
    elif not _is_library(kind.__module__):
        yield from tuple(vars(owner).items()) if kind.__dictoffset__ else ()
        yield from (*vars(kind).items(), *_variables(vars(kind).get("__call__")))


def _is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
