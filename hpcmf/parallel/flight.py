"""Recording what a process is evaluating, so that its death names the model, the samples and the stack.

A worker's file starts with what is in flight, rewritten for each batch. A crash appends the stack. Python can
dump that to one place only, so it goes through a shell, which also shows it on stderr.
"""

import ctypes
import faulthandler
import json
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, NoReturn, Self, TypeVar

from hpcmf.errors import LONGEST, PACKAGE

HEADER_BYTES = 128
# Nothing below the frame that names the flight is the model's. Stop signals may be sent to every process.
_RELAY = """trap '' HUP INT PIPE TERM USR1
while IFS= read -r line; do
    printf '%s\\n' "$line" >> "$0"
    case $line in '  File "'*/hpcmf/parallel/*) continue; esac
    [ "$named" ] || printf '%s\\n' "$line"
    case $line in '  File "<hpcmf>"'*) named=1; esac
done"""
STDERR = 2
# A thread that calls exit() while another keeps Python's lock cannot report it. SIGALRM then ends both.
EXIT_SECONDS = 3
# These runtimes cause and handle segmentation faults as they work, so their handlers must stay in place.
_RUNTIMES = frozenset({"jpype", "jnius", "julia", "juliacall"})
_REPORTING = (" in _exited", " in _exiting", " in _leaving", " in show_exit")

Returned = TypeVar("Returned")


class Flight(NamedTuple):
    """Consecutive samples in one model's hands. With no `samples` it is the model's set-up."""

    model: int
    stream: int = 0
    start: int = 0
    samples: int = 0

    def described(self, names: Sequence[str]) -> str:
        model, first = f"model {names[self.model]!r}", f"{self.stream}:{self.start}"
        if self.samples < 2:
            return f"{model} on sample {first}" if self.samples else f"the set-up of {model}"
        return f"{model} on a sample from {first} to {self.stream}:{self.start + self.samples - 1}"

    def overlaps(self, other: "Flight") -> bool:
        ends = (flight.start + max(flight.samples, 1) for flight in (self, other))
        return self[:2] == other[:2] and max(self.start, other.start) < min(ends)


class Recorder:
    """Until it is given a file to `write_to`, a crash is shown on stderr alone."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._flight: Flight | None = None
        self._file: int | None = None
        self._stacks, self._undo = STDERR, ExitStack()

    def __enter__(self) -> Self:
        if not faulthandler.is_enabled():
            show_stack_on_crash()
            self._undo.callback(_show_no_stack)
        self._undo.enter_context(on_exit_call(self._exited))
        return self

    def __exit__(self, *error: object) -> None:
        self._undo.close()

    def write_to(self, path: Path) -> None:
        """A worker that cannot reach the directory works on without a record."""
        with suppress(OSError):
            file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
            self._undo.callback(_close, file)
            self._file = file
            self._note(None)
            relay: Any = subprocess.Popen(
                ["/bin/sh", "-c", _RELAY, path],
                stdin=subprocess.PIPE,
                stdout=STDERR,
                env={},
                start_new_session=True,
            )
            self._undo.enter_context(relay)
            self._undo.callback(relay.kill)  # a model's own children may keep the pipe open
            self._undo.callback(show_stack_on_crash)
            self._stacks = relay.stdin.fileno()
            show_stack_on_crash(self._stacks)

    def call(self, flight: Flight, function: Callable[..., Returned], *arguments: Any) -> Returned:
        """A dump holds nothing but frames, so the call goes through one that is named after the flight."""
        earlier = self._flight
        code = _through.__code__.replace(co_filename="<hpcmf>", co_name=flight.described(self._names))
        named = FunctionType(code, {})
        self._note(flight)
        try:
            return named(function, arguments)
        finally:
            self._note(earlier)

    def _note(self, flight: Flight | None) -> None:
        self._flight = flight
        if self._file is not None:
            with suppress(OSError):
                os.pwrite(self._file, json.dumps(flight).encode().ljust(HEADER_BYTES), 0)

    def _exited(self) -> None:
        """Fortran's STOP exits with 0, which would pass for success."""
        show_exit(self._stacks, "no model" if self._flight is None else self._flight.described(self._names))
        ctypes.CDLL(None).exit(1)  # unlike _exit, it flushes what the library has printed


def show_exit(descriptor: int, where: str) -> None:
    with suppress(OSError):
        os.write(descriptor, f"An exit was called, as by a Fortran STOP, in {where}.\n".encode())
        faulthandler.dump_traceback(descriptor, all_threads=False)


def _through(function: Callable[..., Returned], arguments: tuple[Any, ...]) -> Returned:
    return function(*arguments)


def _close(file: int) -> None:
    with suppress(OSError):  # a network file system reports a failed write only now
        os.close(file)


def show_stack_on_crash(descriptor: int = STDERR) -> None:
    if faulthandler.is_enabled() or _RUNTIMES.isdisjoint(sys.modules):
        faulthandler.enable(descriptor)


def _show_no_stack() -> None:
    if _RUNTIMES.isdisjoint(sys.modules):
        faulthandler.disable()


def _forked() -> None:
    """The crash of a model's own child is not its worker's."""
    if faulthandler.is_enabled():
        faulthandler.enable(STDERR)


os.register_at_fork(after_in_child=_forked)


@contextmanager
def on_exit_call(action: Callable[[], None]) -> Iterator[None]:
    """Run `action` if this process calls C's exit() or `os._exit`, which Python's own `atexit` misses."""
    libc, pid, armed, leave = ctypes.CDLL(None), os.getpid(), True, os._exit

    def _leaving(status: int) -> NoReturn:
        if armed and os.getpid() == pid:
            action()
        leave(status)

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    def _exiting(_: object) -> None:
        signal.alarm(0)
        if armed and os.getpid() == pid:
            action()

    owner = ctypes.c_void_p(id(_exiting))
    libc["__cxa_atexit"](_exiting, None, owner)
    libc["__cxa_atexit"](libc.alarm, ctypes.c_void_p(EXIT_SECONDS), owner)  # the last one runs first
    os._exit = _leaving
    try:
        yield
    finally:
        os._exit = leave
        # Running the handlers is the only way to remove them, and none may be left when Python has ended.
        armed, timer = False, signal.getitimer(signal.ITIMER_REAL)
        libc["__cxa_finalize"](owner)
        signal.setitimer(signal.ITIMER_REAL, *timer)


def last_flight(path: Path) -> tuple[Flight, str] | None:
    """What a dead worker was evaluating, and its stack if it crashed and was not killed."""
    try:
        content = path.read_bytes()
        flight = Flight(*json.loads(content[:HEADER_BYTES]))
    except (OSError, ValueError, TypeError):
        return None
    return flight, users_stack(content[HEADER_BYTES:].decode(errors="replace"))


def users_stack(dump: str) -> str:
    """A dump without the other threads and without the driver's frames."""
    ours = (
        f'  File "{PACKAGE / "models" / "calling.py"}"',
        f'  File "{PACKAGE / "parallel"}',
        '  File "<hpcmf>"',
    )
    paragraphs = [each for each in dump.split("\n\n") if not each.startswith(("Thread 0x", "Extension mod"))]
    lines = [line for line in "\n".join(paragraphs).splitlines() if not line.endswith(_REPORTING)]
    end = next((number for number, line in enumerate(lines) if line.startswith(ours)), None)
    return "\n".join(lines[:end]).strip()[:LONGEST]
