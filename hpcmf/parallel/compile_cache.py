"""Making FFCx's compile cache safe for many ranks and for kills, without file locks.

FFCx takes a half-written C file as a lock: other ranks give up on it after ten seconds, and after a kill
nobody can compile that form again. Here a form is built in a directory that appears under its final name
by one rename, complete or not at all. Waiting for another rank's build only saves work; nothing breaks if
two ranks build at once.
"""

import errno
import functools
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from hpcmf.mpi import own_communicator

JIT_MODULE = "ffcx.codegeneration.jit"
PULSE, HEARTBEAT_SECONDS = "pulse", 0.5
SILENCE_SECONDS = 5.0  # a build that shows no life for this long is taken as dead


@contextmanager
def guarded_compile_cache() -> Iterator[None]:
    """Guard every form compiled inside, whether FFCx is imported before, within or never."""
    with ExitStack() as undo:
        if JIT_MODULE in sys.modules:
            _guard(sys.modules[JIT_MODULE], undo)
        else:
            finder = AfterImport(JIT_MODULE, lambda jit: _guard(jit, undo))
            sys.meta_path.insert(0, finder)
            undo.callback(sys.meta_path.remove, finder)
        yield


class _NotCompiled(Exception):
    """Carries out of FFCx the name under which it would cache a form."""


def _guard(jit: Any, undo: ExitStack) -> None:
    guards = {"get_cached_module": _finished_only, "compile_forms": _atomic, "compile_expressions": _atomic}
    # An FFCx laid out otherwise is left alone, and so is one guarded by an enclosing block.
    if all(hasattr(jit, name) for name in guards) and not hasattr(jit.get_cached_module, "__wrapped__"):
        for name, guard in guards.items():
            original = getattr(jit, name)
            undo.callback(setattr, jit, name, original)
            setattr(jit, name, functools.wraps(original)(guard(original)))


def _finished_only(look_up: Callable[..., Any]) -> Callable[..., Any]:
    def guarded(name: str, objects: list[str], cache_dir: Path, timeout: int) -> Any:
        if cache_dir.suffix == ".building":
            return None, None
        for folder in (_home(cache_dir, name), cache_dir):
            if (folder / f"{name}.c.cached").exists() and (folder / f"{name}.c").exists():
                return look_up(name, objects, folder, timeout)
        raise _NotCompiled(name)

    return guarded


def _atomic(compile_objects: Callable[..., Any]) -> Callable[..., Any]:
    def guarded(
        objects: list[Any], options: Any = None, cache_dir: Any = None, *rest: Any, **more: Any
    ) -> Any:
        def compile_in(folder: Any) -> Any:
            return compile_objects(list(objects), options or {}, folder, *rest, **more)

        try:
            return compile_in(cache_dir)
        except _NotCompiled as missing:
            home = _home(Path(cache_dir), missing.args[0])
        if build := _claim(home):
            try:
                with _heartbeat(build):
                    compiled = compile_in(build)
                    _publish(build, home)
                return compiled
            except Exception:
                if not home.exists():  # otherwise a faster rank finished, and cleared this build away
                    raise
            finally:
                shutil.rmtree(build, ignore_errors=True)
        try:
            return compile_in(cache_dir)
        except _NotCompiled:
            raise RuntimeError(f"The compiled form in {home} is incomplete. Delete that directory.") from None

    return guarded


def _home(cache_dir: Path, name: str) -> Path:
    return cache_dir.absolute() / "hpcmf" / name


def _claim(home: Path) -> Path | None:
    """A fresh directory to build in, or None once another rank has built the form."""
    home.parent.mkdir(parents=True, exist_ok=True)
    attempt = 0
    while not home.exists():
        build = home.with_name(f"{home.name}.{attempt}.building")
        try:
            build.mkdir()
        except FileExistsError:
            attempt += _falls_silent(build, home)
            continue
        if not home.exists():
            return build
        shutil.rmtree(build, ignore_errors=True)
    return None


def _falls_silent(build: Path, home: Path) -> bool:
    """Wait for another rank's build. Only changes of its pulse count, since nodes' clocks differ."""
    stamp, changed = None, time.monotonic()
    while not home.exists():
        try:
            latest = _pulse(build)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
            break
        if latest != stamp:
            stamp, changed = latest, time.monotonic()
        elif time.monotonic() - changed > SILENCE_SECONDS:
            return True
        time.sleep(HEARTBEAT_SECONDS / 4)
    return False


def _pulse(build: Path) -> bytes:
    """NFS answers `stat` from a cache for 30 s or more, but asks its server whenever something is opened."""
    return (build / PULSE).read_bytes() if PULSE in os.listdir(build) else b""


@contextmanager
def _heartbeat(build: Path) -> Iterator[None]:
    done = threading.Event()

    def beat() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            with suppress(OSError), open(build / PULSE, "ab") as pulse:
                pulse.write(b".")

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _publish(build: Path, home: Path) -> None:
    for path in build.iterdir():
        if path.is_file():
            with open(path, "rb") as file:
                os.fsync(file.fileno())
    build.rename(home)  # fails if another rank was first, so a library in use is never replaced
    for abandoned in home.parent.glob(f"{home.name}.*.building"):
        shutil.rmtree(abandoned, ignore_errors=True)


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
