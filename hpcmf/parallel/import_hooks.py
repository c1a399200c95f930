"""Acting on a library at the moment when a user's code imports it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from hpcmf.parallel.world import own_communicator


class AfterImport:
    """A finder for `sys.meta_path` that calls `action` on the module `name` once it has been executed."""

    def __init__(self, name: str, action: Callable[[ModuleType], None]) -> None:
        self.name, self.action = name, action

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(name, path) if name == self.name else None
        if spec is not None:
            execute = spec.loader.exec_module
            spec.loader.exec_module = lambda module: (execute(module), self.action(module))
        return spec


@contextmanager
def petsc_on_its_own() -> Iterator[None]:
    """By default PETSc starts on the whole world, so a worker that imports it alone would wait for ever."""

    def start(petsc4py: ModuleType) -> None:
        petsc4py.init(comm=own_communicator())

    finder = AfterImport("petsc4py", start)
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
