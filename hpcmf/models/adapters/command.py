"""Any executable as a model function."""

import os
import re
import shlex
import shutil
import signal
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.children import without_launcher
from hpcmf.errors import InputError, ModelError
from hpcmf.files.text import decode
from hpcmf.limits import MAX_FILE_BYTES
from hpcmf.models.adapters.launching import Placement, Seat, launchers_in
from hpcmf.models.adapters.placeholders import Template
from hpcmf.models.adapters.printed import read_outputs
from hpcmf.models.adapters.process import STDERR, STDOUT, run_program
from hpcmf.models.adapters.seeds import draw_seed
from hpcmf.models.inputs import Inputs
from hpcmf.models.model import Model, Program

FAILURES_KEPT = 5  # work directories per model and process, so that dropped samples cannot fill a disk
STDERR_BYTES_SHOWN = 3000


@dataclass
class Command(Program):
    """Runs `arguments` in a fresh directory for each sample, and reads the outputs from what it leaves.

    `templates` and `files` are keyed by their path in that directory, and `outputs` holds each one's size.

    Attributes:
        launcher: None for the default, and empty for none.
        calls: the launchers that its own scripts call.
        shared_scratch: for a program on several nodes, which cannot share a node's own temporary folder.
        seats: those of the workers that are reserved for it, if any are.
    """

    arguments: Sequence[Template]
    inputs: Inputs
    outputs: Mapping[str, int]
    parameters: Mapping[str, Any]
    templates: Mapping[str, Template]
    files: Mapping[str, Path]
    environment: Mapping[str, Template]
    patterns: Mapping[str, re.Pattern[str]]
    keys: Mapping[str, str]
    failure_pattern: re.Pattern[str] | None
    success_pattern: re.Pattern[str] | None
    output_file: str | None
    scratch: Path | None
    ranks: int = 1
    threads: int = 1
    launcher: Sequence[Template] | None = None
    calls: frozenset[str] = frozenset()
    shared_scratch: Path | None = None
    seats: Sequence[Seat] = field(default=(), init=False)
    failures: int = field(default=0, init=False)

    def completed(self, model: Model, inputs: Inputs, sizes: Mapping[str, int]) -> Model:
        if inputs.names != self.inputs.names or list(self.outputs) != list(model.outputs or sizes):
            raise InputError(
                f"Model {model.name!r} belongs to a problem with other inputs or outputs. "
                "Declare it again with hpcmf.command."
            )
        return replace(model, function=replace(self, inputs=inputs))

    def __call__(self, point: Floats, generator: np.random.Generator | None = None) -> list[float]:
        placement = Placement(
            self.ranks, self.threads, self.seats or [Seat.own()] * self.ranks * self.threads
        )
        values = {**placement.placeholders(), **self.parameters, **self.inputs.values(point)}
        if generator is not None:
            values["seed"] = draw_seed(generator)
        arguments = [text for argument in self.arguments for text in argument.arguments(values)]
        launcher = None if self.launcher is None else [word.fill(values) for word in self.launcher]
        arguments = placement.command(launcher, arguments)
        scratch = self.scratch or (self.shared_scratch if placement.spans_nodes else None)
        if scratch is not None:
            scratch.mkdir(parents=True, exist_ok=True)
        folder, keep = Path(tempfile.mkdtemp(prefix="hpcmf-", dir=scratch)), False
        try:
            self._prepare(folder, values)
            self._run(arguments, folder, values, placement)
            return self._read(folder)
        except ModelError as error:
            self.failures += 1
            keep = self.failures <= FAILURES_KEPT
            kept = f"\nIts work directory is kept: {folder}" if keep else ""
            raise ModelError(f"{error}\n{_context(arguments, folder)}{kept}") from None
        except BaseException as interruption:  # a time-out arrives this way
            interruption.add_note(_context(arguments, folder))
            raise
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _prepare(self, folder: Path, values: Mapping[str, Any]) -> None:
        for name in (*self.files, *self.templates):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self.files.items():
            if source.is_dir():
                shutil.copytree(source, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy(source, folder / name)
        for name, template in self.templates.items():
            (folder / name).unlink(missing_ok=True)
            (folder / name).write_text(template.fill(values), encoding="utf-8")
            if template.text.startswith("#!"):
                (folder / name).chmod(0o755)
        # A result copied in from an earlier run by hand must not pass for this sample's.
        if self.output_file is not None and self.output_file not in self.templates:
            (folder / self.output_file).unlink(missing_ok=True)

    def _environment(self, values: Mapping[str, Any], added: dict[str, str]) -> dict[str, str]:
        own = {name: value.fill(values) for name, value in self.environment.items()}
        return without_launcher(os.environ) | added | own

    def _run(
        self, arguments: list[str], folder: Path, values: Mapping[str, Any], placement: Placement
    ) -> None:
        added = placement.variables(folder, self.calls | launchers_in(" ".join(arguments)))
        try:
            status = run_program(arguments, folder, self._environment(values, added))
        except OSError as error:
            raise ModelError(
                f"The program could not start: {error.strerror}. Check that it is installed here; "
                "a script needs a first line such as #!/bin/sh, and Unix line ends."
            ) from None
        number = -status if status < 0 else status - 128
        if number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
            time.sleep(1)  # a scheduler signals every process; this worker's own signal makes it a stop
        if status < 0:
            raise ModelError(f"The program was ended by signal {number} ({signal.strsignal(number)}).")
        if status > 0:
            raise ModelError(f"The program exited with status {status}.")

    def _read(self, folder: Path) -> list[float]:
        path = folder / (self.output_file or STDOUT)
        text = _tail(path, MAX_FILE_BYTES) if path.is_file() else None
        if self.failure_pattern or self.success_pattern:
            logs = [folder / name for name in (STDOUT, STDERR) if folder / name != path]
            self._judge([text or "", *(_tail(log, MAX_FILE_BYTES) for log in logs if log.is_file())])
        if text is None:
            raise ModelError(f"The program wrote no file {self.output_file!r} in its work directory.")
        try:
            return self._outputs_in(text, path, folder)
        except InputError as error:
            raise ModelError(f"Cannot read the program's {self.output_file or 'stdout'}. {error}") from None

    def _outputs_in(self, text: str, path: Path, folder: Path) -> list[float]:
        return read_outputs(
            text,
            self.outputs,
            self.patterns,
            self.keys,
            suffix=path.suffix,
            stderr=_stderr(folder),
            succeeded=self.success_pattern is not None,
        )

    def _judge(self, texts: list[str]) -> None:
        for text in texts:
            if self.failure_pattern and (match := self.failure_pattern.search(text)):
                line = text[text.rfind("\n", 0, match.start()) + 1 :].lstrip().partition("\n")[0]
                raise ModelError(f"The program printed {line[:300]!r}, which matches its `failure_pattern`.")
        if self.success_pattern and not any(map(self.success_pattern.search, texts)):
            raise ModelError(
                f"The program printed nothing that matches its `success_pattern`, "
                f"{self.success_pattern.pattern!r}."
            )


def _stderr(folder: Path) -> str:
    return _tail(folder / STDERR, STDERR_BYTES_SHOWN).strip() if (folder / STDERR).exists() else ""


def _context(arguments: list[str], folder: Path) -> str:
    stderr = _stderr(folder)
    return f"Command: {shlex.join(arguments)}" + (stderr and f"\nIts stderr ends:\n{stderr}")


def _tail(path: Path, size: int) -> str:
    """The last `size` bytes as text, from the start of a line where there is one."""
    with open(path, "rb") as file:
        start = file.seek(max(0, path.stat().st_size - size))
        text, _ = decode(file.read(size))
    return text.split("\n", 1)[-1] if start else text
