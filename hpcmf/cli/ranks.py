"""What the commands that run on several ranks share."""

import json
import os
import shlex
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn, TextIO

import click

from hpcmf.errors import AWAITING, STOPPED_STATUS, HpcmfError, InputError
from hpcmf.mpi import launched_tasks
from hpcmf.parallel.flight import show_stack_on_crash
from hpcmf.parallel.launch import launch, supervise, tell_launcher
from hpcmf.parallel.signals import listen
from hpcmf.parallel.threads import default_to_one_thread

BEGAN_VARIABLE = "HPCMF_BEGAN"
MOST_LOCAL_WORKERS = 1024
_IMPORTED = time.monotonic()

Command = Callable[..., None]
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
workers_option = click.option(
    "--workers",
    type=click.IntRange(0, MOST_LOCAL_WORKERS),
    metavar="N",
    help="Start mpiexec with N workers and a master.",
)


def job_options(command: Command) -> Command:
    """The arguments of `run` and `design`."""
    for decorate in (
        json_option,
        click.option("--max-time", metavar="T", help="Stop cleanly after such as 90s, 2h or 1-12:00:00."),
        click.option("--seed", type=int, metavar="S", help="Replaces the file's seed."),
        click.option("--budget", metavar="B", help='Replaces the file\'s goal: 5000, or "200 core-hours".'),
        workers_option,
        click.option(
            "--dir", "directory", metavar="D", help="Where it is kept. Default: runs/NAME beside FILE."
        ),
        click.argument("file"),
    ):
        command = decorate(command)
    return command


class Ranks:
    """Starts the ranks if `workers` asks for them, and then does not return in the process that did.

    A `stoppable` command takes stop signals as requests, from before any heavy import. Unless the
    user has started the ranks, it also goes on in a new process, which is replaced if a model kills it.

    Attributes:
        comm: None for this process alone.
        began: when the command was given, by `time.monotonic`.
    """

    def __init__(self, workers: int | None, as_json: bool, stoppable: bool = True) -> None:
        if stoppable:
            listen()
        default_to_one_thread()
        launched = BEGAN_VARIABLE in os.environ
        if workers and not launched:
            if launched_tasks() != 1:
                raise InputError("The launcher has started the ranks already. Leave --workers out.")
            os.environ[BEGAN_VARIABLE] = repr(_IMPORTED)
            sys.exit(launch(workers + 1, sys.argv[1:], as_json))
        if stoppable and not launched and launched_tasks() == 1:
            supervise()
        self.began = min(float(os.environ.pop(BEGAN_VARIABLE, _IMPORTED)), _IMPORTED)
        self._as_json, self._output = as_json, _own_stdout() if as_json else sys.stdout
        from hpcmf.mpi import world

        self.comm = world()
        if launched and self.comm is None:
            raise InputError(
                "mpiexec started ranks that mpi4py cannot join. Both must come from the same MPI."
            )
        if stoppable:
            listen()
        show_stack_on_crash()  # after MPI, which has handlers of its own, and before the models' imports
        self.leads = self.comm is None or self.comm.rank == 0

    def show(self, data: Any, text: str) -> None:
        if self.leads:
            print(json.dumps(data, indent=2) if self._as_json else text, file=self._output, flush=True)

    def conclude(self, work: Callable[..., Any], source: Any, directory: str | None) -> NoReturn:
        """Run the study of the campaign file `source`, show how it ended, and exit."""
        place = directory or source.directory
        try:
            result = work(
                directory=place, began=self.began, source=source.path, arguments=source.frame.arguments
            )
        except HpcmfError as error:
            if self._as_json and error.summary is not None:
                self.show(error.summary, "")
            raise
        done = result.state == "complete"
        if self.leads or not done:
            summary = result.to_dict()
            done |= "plan" in summary
            ending = "" if done else f" {how_to_go_on(summary, place)}"
            self.show(summary, f"{result}\n\nSaved in {place}.{ending}")
        self.exit(0 if done else STOPPED_STATUS)

    def exit(self, status: int) -> NoReturn:
        if self.leads:
            tell_launcher(status)
        sys.exit(status)


def how_to_go_on(summary: Mapping[str, Any], directory: str | Path) -> str:
    """For a study that has stopped."""
    from hpcmf.store import paths
    from hpcmf.store.exchange import Exchange

    if summary.get("stopped_by") != AWAITING:
        return "Run the same command to go on."
    if not (count := len(Exchange(Path(directory).expanduser()).outstanding())):
        return "The results that it asked for are in. Run it again to go on."
    return (
        f"It waits for {count:,} of the runs in {Path(directory, paths.REQUESTS)}. Make them, give the "
        f"results to `hpcmf import {shlex.quote(str(directory))} FILE`, and run it again."
    )


def _own_stdout() -> TextIO:
    """Whatever the models print goes to stderr from now on, so that stdout holds the JSON alone."""
    sys.stdout.flush()
    output = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    return output
