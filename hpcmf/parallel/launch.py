"""Running the command under `mpiexec` or in a child, and starting it again when a model has killed it.

The job writes words to a file: `ready` once all ranks handle signals, `working:STANDING` while models run
(see driver/inquest.py), `ended` after that, and last its exit status. A job that says no status has died.
The launcher adds `signal:NAME` when it passes one on.
"""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from hpcmf.errors import STOPPED_STATUS, HpcmfError
from hpcmf.parallel.signals import STOP, STOP_SIGNALS, listen

READY_VARIABLE = "HPCMF_READY_FILE"
TERMINAL_VARIABLE = "HPCMF_TERMINAL_COLUMNS"
_PR_SET_PDEATHSIG = 1
_SI_KERNEL = 0x80

# It is taken out of the environment, so that a campaign which a model starts does not write there too.
_words_file = os.environ.pop(READY_VARIABLE, None)


def launch(ranks: int, arguments: Sequence[str], as_json: bool) -> int:
    """Run `hpcmf ARGUMENTS` on so many ranks, and return its exit status."""
    beside = Path(sys.executable).with_name("mpiexec")
    mpiexec = str(beside) if beside.exists() else shutil.which("mpiexec") or shutil.which("mpirun")
    if mpiexec is None:
        raise HpcmfError(
            "--workers needs mpiexec, and there is none on PATH. Load your site's MPI module, run "
            "pip install 'hpcmf[mpich]', or leave --workers out to run in one process."
        )
    command = [mpiexec, "-n", str(ranks), sys.executable, "-P", "-m", "hpcmf", *arguments]
    return _until_it_ends(partial(_under_mpiexec, command, as_json))


def supervise() -> None:
    """Return in a child, and again in a new one whenever that is worth it. This process only waits."""
    if "mpi4py.MPI" in sys.modules or threading.active_count() > 1 or not hasattr(signal, "sigwaitinfo"):
        return
    with suppress(_InChild):
        status = _until_it_ends(_forked)
        sys.stderr.flush()
        os._exit(status)  # a profiler's or debugger's last steps belong to the child


class _InChild(Exception):
    """Takes the child out of its parent's loop."""


def _until_it_ends(start: Callable[[Path], tuple[int, str]]) -> int:
    """`start` runs the job once. It returns the exit code, and how to describe a death."""
    standing = None
    while True:
        descriptor, name = tempfile.mkstemp(prefix="hpcmf-")
        os.close(descriptor)
        words, parent = Path(name), os.getpid()
        try:
            code, death = start(words)
            last = _last_word(words)
        finally:
            if os.getpid() == parent:
                words.unlink(missing_ok=True)
        # Launchers differ in how they combine the ranks' exit statuses, so the master's word counts.
        if last.isdigit():
            return int(last)
        if STOP.signal is not None:
            return STOPPED_STATUS
        if not last.startswith("working:"):
            if code not in (1, 2):  # with those, Python or the command has said why
                print(f"hpcmf: {death} before the work was done.", file=sys.stderr)
            return 2 if code == 2 else 1
        if last == standing:
            raise HpcmfError(
                f"{death} again, with nothing new stored and no sample to blame. If memory ran out, give the "
                "job more or use fewer workers. Finished samples are saved."
            )
        standing = last
        print(f"hpcmf: {death}. Starting again from what is saved.", file=sys.stderr, flush=True)


def _under_mpiexec(command: Sequence[str], as_json: bool, words: Path) -> tuple[int, str]:
    # The master mostly sleeps, so it needs no core of its own; Open MPI must be told.
    environment = {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        **({TERMINAL_VARIABLE: str(shutil.get_terminal_size().columns)} if sys.stderr.isatty() else {}),
        **os.environ,
        READY_VARIABLE: str(words),
    }
    with ExitStack() as undo:
        # MPICH reports a dead rank on stdout, which must hold the JSON alone.
        output = undo.enter_context(tempfile.TemporaryFile("w+", errors="replace")) if as_json else None
        job = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=output, preexec_fn=die_with_parent
        )
        forwarded = False
        while job.poll() is None:
            time.sleep(0.02)
            # Launchers differ in what they do on SIGINT and SIGTERM, but all pass SIGUSR1 on to the ranks.
            if STOP.signal is not None and not forwarded and _last_word(words):
                with open(words, "a") as file:
                    print(f"signal:{STOP.signal}", file=file)
                job.send_signal(signal.SIGUSR1)
                forwarded = True
        if output is not None:
            output.seek(0)
            shutil.copyfileobj(output, sys.stdout if _last_word(words).isdigit() else sys.stderr)
    return job.returncode, "A rank died"


def _forked(words: Path) -> tuple[int, str]:
    global _words_file
    awaited = {*STOP_SIGNALS, signal.SIGCHLD}
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if it is ignored, none is sent
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    try:
        if not (child := os.fork()):
            _words_file = str(words)
            die_with_parent(own_session=False)
            listen()
            raise _InChild
        while not (ended := os.waitpid(child, os.WNOHANG))[0]:
            if (received := signal.sigwaitinfo(awaited)).si_signo != signal.SIGCHLD:
                STOP.make(signal.Signals(received.si_signo).name)
                if received.si_code != _SI_KERNEL:  # Ctrl-C at a terminal has reached the child too
                    os.kill(child, received.si_signo)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    code = os.waitstatus_to_exitcode(ended[1])
    return code, f"The process {how_it_ended(code)}"


def tell_launcher(word: object) -> None:
    if _words_file is not None:
        with suppress(OSError), open(os.open(_words_file, os.O_WRONLY | os.O_APPEND), "w") as file:
            print(word, file=file)


def as_sent(reason: str) -> str:
    """Why the work stopped. The ranks of `--workers` get SIGUSR1, whichever signal the user sent."""
    sent = [word for word in _words(Path(_words_file or os.devnull)) if word.startswith("signal:")]
    return sent[0].removeprefix("signal:") if sent and reason == "SIGUSR1" else reason


def _last_word(words: Path) -> str:
    return "".join([word for word in _words(words) if not word.startswith("signal:")][-1:])


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def how_it_ended(code: int) -> str:
    """For an exit code as `subprocess` gives it."""
    if code >= 0:
        return f"exited with status {code}"
    hints = {
        signal.SIGKILL: ", as when memory runs out",
        signal.SIGALRM: ", as after exit() in another thread",
    }
    return f"was killed by signal {-code} ({signal.strsignal(-code)}){hints.get(-code, '')}"  # type: ignore[call-overload]


def die_with_parent(own_session: bool = True) -> None:
    """For a new child, which must not run on alone. In a session of its own, Ctrl-C does not reach it."""
    if own_session:
        os.setsid()
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
