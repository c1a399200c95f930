"""The keys that declare a program as a model, and finding the files that they name."""

import os
import re
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from hpcmf.errors import InputError, unknown_name
from hpcmf.files.schema import Section, Text, listed, words
from hpcmf.files.text import read_text
from hpcmf.limits import MAX_CORES, MAX_THREADS
from hpcmf.models.adapters.command import Command
from hpcmf.models.adapters.dakota import PARAMETERS_FILE, RESULTS_FILE, DakotaDriver
from hpcmf.models.adapters.launching import launchers_in
from hpcmf.models.adapters.placeholders import Template
from hpcmf.models.addresses import Addresses
from hpcmf.models.inputs import Inputs

TEMPLATE_SUFFIXES = (".tmpl", ".template", ".tpl")
# Scripts run where they are, so that they find their own modules. Other files are copied for each sample.
SCRIPT_SUFFIXES = (".awk", ".edp", ".jar", ".jl", ".js", ".lua", ".m", ".pl", ".py", ".r", ".rb", ".sh")
DAKOTA_KEYS = ("parameters_format", "parameters_file", "analysis_components")
SHARED_SCRATCH = ".hpcmf-work"
SHELL_WORDS = frozenset({"|", "||", "&&", "<", ">", ">>", "2>", "2>&1"})


def _by_destination(given: Any) -> Any:
    """`"deck.in.tmpl"` is short for `{"deck.in" = "deck.in.tmpl"}`."""
    if not isinstance(given, str | list):
        return given
    paths = [Path(str(source)) for source in listed(given)]
    return {_inside(p.with_suffix("") if p.suffix in TEMPLATE_SUFFIXES else p): str(p) for p in paths}


class CommandKeys(Section):
    command: Annotated[list[Text], BeforeValidator(words)] = []
    template: Annotated[dict[str, str], BeforeValidator(_by_destination)] = {}
    files: Annotated[list[str], BeforeValidator(listed)] = []
    parameters: dict[str, bool | int | float | str] = {}
    environment: dict[str, Text] = {}
    output_file: str | None = None
    patterns: dict[str, str] = {}
    keys: dict[str, str] = {}
    failure_pattern: str | None = None
    success_pattern: str | None = None
    scratch: str | None = None
    ranks: Annotated[int, Field(ge=1, le=MAX_CORES)] | None = None
    threads: Annotated[int, Field(ge=1, le=MAX_THREADS)] | None = None
    launcher: Annotated[list[Text] | None, BeforeValidator(words)] = None
    interface: Literal["dakota"] | None = None
    parameters_format: Literal["standard", "aprepro"] | None = None
    parameters_file: str | None = None
    analysis_components: Annotated[list[Text], BeforeValidator(listed)] = []

    @property
    def cores(self) -> int:
        return (self.ranks or 1) * (self.threads or 1)

    def build_command(
        self, base: Path, inputs: Inputs, outputs: dict[str, int], fidelity: float | None, seeded: bool
    ) -> tuple[Command, bool]:
        """The model's function, and whether it takes a seed. A Dakota driver gets one if it is `seeded`."""
        example = inputs.values(inputs.draw(Addresses(0, 0, 0, 1))[0])
        for name in self.parameters.keys() & example:
            raise InputError(f"{name!r} is both an input and a parameter. Rename one.")
        for word in SHELL_WORDS.intersection(self.command):
            raise InputError(f"No shell runs the command, so {word!r} cannot work. Put the line in a script.")
        for key in DAKOTA_KEYS:
            if getattr(self, key) and not self.interface:
                raise InputError(f'`{key}` is for a Dakota driver. Add interface = "dakota".')
        for name in (*self.template, *filter(None, [self.output_file, self.parameters_file])):
            if _inside(Path(name)) != str(Path(name)):
                raise InputError(
                    f"{name!r} would be shared by all samples. Give a path in the work directory."
                )
        parameters = {"here": str(base), **({"fidelity": fidelity} if fidelity else {}), **self.parameters}
        parallel = self.ranks or self.threads or self.launcher
        placed = {"ranks": 1, "threads": 1, "hosts": ""} if parallel else {}
        names = {"seed": 1, **placed, **parameters, **example}
        arguments, files = self._located(base)
        calls = self._launchers_called(base)
        launcher = [] if self.launcher is None and calls else self.launcher
        command = Command(
            arguments=[Template(argument, names) for argument in arguments],
            inputs=inputs,
            outputs=outputs,
            parameters=parameters,
            templates={
                str(Path(name)): Template(read_text(_path(base, source)), names)
                for name, source in self.template.items()
            },
            files=files,
            environment={name: Template(value, names) for name, value in self.environment.items()},
            patterns={name: _pattern(name, text, outputs) for name, text in self.patterns.items()},
            keys=self._checked_keys(outputs),
            failure_pattern=_compiled(self.failure_pattern) if self.failure_pattern else None,
            success_pattern=_compiled(self.success_pattern) if self.success_pattern else None,
            output_file=self.output_file and str(Path(self.output_file)),
            scratch=None if self.scratch is None else _path(base, self.scratch),
            ranks=self.ranks or 1,
            threads=self.threads or 1,
            launcher=None if launcher is None else [Template(word, names) for word in launcher],
            calls=frozenset(calls),
            shared_scratch=base / SHARED_SCRATCH,
        )
        filled = (*command.arguments, *command.templates.values(), *command.environment.values())
        used = set().union(*(template.used for template in filled))
        if self.interface:
            if seeded and "seed" in {*example, *parameters}:
                raise InputError("A `stochastic` driver gets the variable 'seed'. Rename the one of yours.")
            seeded |= "seed" in used.difference(example, parameters)
            return self._driver(command, names, seeded), seeded
        if not used & {*example, "seed"}:
            first = next(iter(example), "seed")
            raise InputError(f"No input reaches the program. Put {{{first}}} in `command` or a `template`.")
        return command, "seed" in used.difference(example, parameters)

    def _driver(self, command: Command, names: Mapping[str, Any], seeded: bool) -> DakotaDriver:
        files = [str(Path(self.parameters_file or PARAMETERS_FILE)), command.output_file or RESULTS_FILE]
        if files[0] == files[1]:
            raise InputError("`parameters_file` and `output_file` are the same file. Rename one.")
        program = Path(command.arguments[0].fill(names))
        # Dakota starts a driver by execvp, which hands a script without a first line `#!` to the shell.
        shell = ["/bin/sh"] if program.is_absolute() and _lacks_interpreter(program) else []
        before, after = ([Template(word, names) for word in part] for part in (shell, files))
        shared = {each.name: getattr(command, each.name) for each in fields(command) if each.init}
        shared.update(arguments=[*before, *command.arguments, *after], output_file=files[1])
        return DakotaDriver(
            **shared,
            parameters_file=files[0],
            aprepro=self.parameters_format == "aprepro",
            states=[*self.parameters, *["seed"] * seeded],
            components=self.analysis_components,
            driver=self.command[0],
        )

    def named_files(self) -> list[str]:
        """Whatever may be the path of a file of the user's."""
        return [*self.command, *self.template.values(), *self.files]

    def _launchers_called(self, base: Path) -> set[str]:
        """By the command or a script that it names. Under another, each rank would start them all."""
        texts = [" ".join(self.command)]
        for name in (*self.named_files(), shutil.which(self.command[0]) or ""):
            if not os.path.isfile(path := base / os.path.expanduser(name)):
                continue
            with suppress(OSError), open(path, "rb") as file:
                start = file.read(2)
                if start == b"#!" or not {*SCRIPT_SUFFIXES, ".bash"}.isdisjoint(Path(name.lower()).suffixes):
                    texts.append((start + file.read(2**20)).decode(errors="replace"))
        return set().union(*map(launchers_in, texts))

    def _checked_keys(self, outputs: Mapping[str, int]) -> dict[str, str]:
        for name in self.keys:
            if name not in outputs:
                raise unknown_name("output in `keys`:", name, outputs)
            if name in self.patterns:
                raise InputError(f"Output {name!r} is in both `keys` and `patterns`. Keep one.")
        return self.keys

    def _located(self, base: Path) -> tuple[list[str], dict[str, Path]]:
        """The arguments as seen from a work directory, and what must be copied there."""
        files = {_inside(Path(name)): _path(base, name) for name in self.files}
        for source in files.values():
            if not source.exists():
                raise InputError(f"There is no file {source}. Correct it in `files`.")
        provided = [Path(name) for name in (*files, *self.template, *filter(None, [self.output_file]))]
        arguments = list(self.command)
        for index, argument in enumerate(self.command):
            path = Path(argument)
            if "{" in argument or any(path.is_relative_to(name) for name in provided):
                continue
            if index == 0:
                arguments[0] = self._program(base, argument)
            elif os.path.isfile(base / path):
                in_place = path.suffix.lower() in SCRIPT_SUFFIXES or os.access(base / path, os.X_OK)
                if in_place or _inside(path) != str(path):
                    arguments[index] = "{here}/" + argument if not path.is_absolute() else argument
                else:
                    files[str(path)] = base / path
        return arguments, files

    def _program(self, base: Path, name: str) -> str:
        if "/" not in name and ("PATH" in self.environment or shutil.which(name)):
            return name
        path = _path(base, name)
        if not os.path.isfile(path):
            raise InputError(f"There is no program {name!r} on PATH or in {base}. Correct `command`.")
        if not os.access(path, os.X_OK):
            raise InputError(f"{path} is not executable. Run chmod +x on it, or name its interpreter first.")
        return "{here}/" + name if path == base / name and not os.path.isabs(name) else str(path)


def _lacks_interpreter(program: Path) -> bool:
    try:
        with open(program, "rb") as file:
            start = file.read(64)
    except OSError:
        return False
    return not start.startswith(b"#!") and b"\0" not in start


def _path(base: Path, name: str) -> Path:
    expanded = os.path.expanduser(os.path.expandvars(name))
    if unset := re.search(r"\$\{?\w+\}?", expanded):
        raise InputError(f"{unset[0]} in {name!r} is not set. Export it, or write the path out.")
    return base / expanded


def _inside(path: Path) -> str:
    """Where a file goes in the work directory: at the same relative path, or else under its bare name."""
    return path.name if path.is_absolute() or ".." in path.parts or str(path)[0] in "~$" else str(path)


def _pattern(name: str, text: str, outputs: dict[str, int]) -> re.Pattern[str]:
    if name not in outputs:
        raise unknown_name("output in `patterns`:", name, outputs)
    pattern = _compiled(text)
    if pattern.groups != 1:
        raise InputError(f"The pattern {text!r} needs one group around the number, as in 'CL = (\\S+)'.")
    return pattern


def _compiled(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text, re.MULTILINE)
    except re.error as error:
        raise InputError(f"The pattern {text!r} is not a regular expression: {error}.") from None
