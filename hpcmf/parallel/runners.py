"""Where a model runs: in the worker itself, or in a child process whose death the worker survives."""

import ctypes
import mmap
import os
import resource
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import HpcmfError, ModelError, one_line, users_traceback
from hpcmf.models.addresses import Addresses
from hpcmf.models.calling import fill
from hpcmf.models.notes import collected_notes, note
from hpcmf.models.problem import Problem
from hpcmf.mpi import cut_off_launcher
from hpcmf.parallel.compile_cache import guarded_compile_cache, petsc_on_its_own
from hpcmf.parallel.flight import on_exit_call, show_exit, show_stack_on_crash, users_stack
from hpcmf.parallel.launch import die_with_parent, how_it_ended
from hpcmf.parallel.scheduler import NUMBERS_PER_TASK
from hpcmf.parallel.signals import CHECK_SECONDS, GRACE_SECONDS, listen

# The bits of a NaN that no arithmetic gives. The first row that still holds them is where a child died.
_UNWRITTEN = 0x7FF8_DEAD_DEAD_DEAD


class Fault(Exception):
    """Why one try of a sample failed, as text."""

    def __init__(self, message: str, traceback: str, crashed: bool = False) -> None:
        super().__init__(message, traceback, crashed)
        self.message, self.traceback, self.crashed = message, traceback, crashed

    @classmethod
    def of(cls, error: BaseException) -> "Fault":
        return error if isinstance(error, Fault) else cls(one_line(error), users_traceback(error))

    @classmethod
    def crash(cls, model: str, how: str, stack: str) -> "Fault":
        message = f"The process of model {model!r} {how}."
        return cls(message, f"{stack}\n{message}".strip(), True)


class InProcess:
    """The worker's own process, or those of its team."""

    def __init__(self, problem: Problem, index: int, comm: Any = None) -> None:
        self.problem, self.index, self._comm = problem, index, comm
        self.model = problem.models[index]

    def ready(self) -> bool:
        return self.problem.is_prepared(self.index)

    def prepare(self) -> None:
        with guarded_compile_cache(), petsc_on_its_own():
            self.problem.prepare(self.index, self._comm)
        listen()

    def fill(self, values: Floats, points: Floats, addresses: Addresses) -> tuple[int, Exception | None]:
        return fill(values, self.model, points, addresses)

    def discard(self) -> None:
        self.problem.discard(self.index)


class Reserved(InProcess):
    """A worker whose core is lent to the program that its team's leader starts."""

    def fill(self, values: Floats, points: Floats, addresses: Addresses) -> tuple[int, Exception | None]:
        return len(values), None


class InChild:
    """A fork of this process sets the model up, and evaluates it until it dies or is discarded."""

    def __init__(self, problem: Problem, index: int) -> None:
        self.problem, self.index, self.model = problem, index, problem.models[index]
        self._pid: int | None = None
        self._crashed = False
        width = problem.width(index)
        rows = max(NUMBERS_PER_TASK // width, 1)
        self._values = np.frombuffer(mmap.mmap(-1, 8 * rows * width)).reshape(rows, width)

    def ready(self) -> bool:
        """A child that was killed between two batches is replaced, and no sample is blamed."""
        if self._pid is not None and self._has_ended():
            self.discard()
        return self._pid is not None

    def prepare(self) -> None:
        self._fork()
        if isinstance(fault := self._answer(), Fault) and fault.crashed:
            self._fork()  # the first may have been killed from outside
            fault = self._answer()
        if fault is not None:
            self.discard()
            raise fault

    def fill(self, values: Floats, points: Floats, addresses: Addresses) -> tuple[int, Exception | None]:
        shared = self._values[: len(values)]
        marks = shared.view(np.int64)[:, -1]
        marks[:] = _UNWRITTEN
        error = self._answer((points, addresses))
        if isinstance(error, HpcmfError):
            raise error
        values[:] = shared
        if error is None:
            return len(values), None
        return int(np.append(marks[:-1] == _UNWRITTEN, True).argmax()), error

    def discard(self) -> int:
        """End the child and all that it has started. Returns its exit code."""
        pid, self._pid = self._pid, None
        if pid is None:
            return 0
        self._line.close()
        self._stack.close()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)
        os.kill(pid, signal.SIGKILL)  # it may have no group of its own yet
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    def _has_ended(self) -> bool:
        return bool(os.waitid(os.P_PID, self._pid or 0, os.WEXITED | os.WNOHANG | os.WNOWAIT))

    def _answer(self, request: tuple[Floats, Addresses] | None = None) -> Exception | None:
        try:
            with suppress(EOFError, OSError):
                if request is not None:
                    self._line.send(request)
                # The model's own children may keep the line open after its death.
                while not self._has_ended():
                    if self._line.poll(CHECK_SECONDS):
                        answer, notes = self._line.recv()
                        for text in notes:
                            note(text)
                        return answer
            until = time.monotonic() + GRACE_SECONDS
            while not self._has_ended() and time.monotonic() < until:
                time.sleep(0.001)
        except BaseException:  # a time-out, or the work is cancelled
            self.discard()
            raise
        self._stack.seek(0)
        stack, self._crashed = users_stack(self._stack.read().decode(errors="replace")), True
        return Fault.crash(self.model.name, how_it_ended(self.discard()), stack)

    def _fork(self) -> None:
        self._line, theirs = Pipe()
        self._stack = tempfile.TemporaryFile()  # noqa: SIM115
        _flush()
        with theirs, warnings.catch_warnings():
            # Python warns of forks beside threads. Ours hold no lock that the child needs.
            warnings.simplefilter("ignore", DeprecationWarning)
            if pid := os.fork():
                self._pid = pid
                return
            self._be_the_child(theirs)

    def _be_the_child(self, line: Connection) -> NoReturn:
        try:
            die_with_parent()
            self._line.close()
            cut_off_launcher()
            if self._crashed:  # a core file for each bad sample would fill the disk
                resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            show_stack_on_crash(stack := self._stack.fileno())
            with (
                on_exit_call(partial(show_exit, stack, "the model")),
                guarded_compile_cache(),
                petsc_on_its_own(),
            ):
                self.problem.discard(self.index)
                _reply(line, lambda: self.problem.prepare(self.index))
                while True:
                    _reply(line, self._evaluate, *line.recv())
        finally:
            os._exit(1)  # nothing of the worker's may run here, least of all MPI_Finalize

    def _evaluate(self, points: Floats, addresses: Addresses) -> Fault | None:
        _, error = fill(self._values[: len(points)], self.model, points, addresses)
        return None if error is None else Fault.of(error)


def _reply(line: Connection, action: Callable[..., Fault | None], *arguments: Any) -> None:
    answer: Exception | None
    try:
        with collected_notes() as notes:
            answer = action(*arguments)
    except HpcmfError as error:
        answer = ModelError(str(error))
    except (Exception, SystemExit) as error:
        answer = Fault.of(error)
    _flush()
    line.send((answer, notes))


def _flush() -> None:
    """Text left in a buffer would be printed twice after a fork, and never after a kill."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    _LIBC.fflush(None)


_LIBC = ctypes.CDLL(None)
Runner = InProcess | InChild
