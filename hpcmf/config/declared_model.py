"""A `[[models]]` table: a program to run, or a server to ask."""

import hashlib
import importlib.util
import json
import os
import re
import shutil
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PositiveFloat, model_validator

from hpcmf.errors import InputError, unknown_name
from hpcmf.files.durations import Duration
from hpcmf.files.schema import Section, Text, listed, words
from hpcmf.files.text import read_text
from hpcmf.models.adapters.command import Command
from hpcmf.models.adapters.placeholders import Template
from hpcmf.models.adapters.server import Server
from hpcmf.models.model import Model

TEMPLATE_SUFFIXES = (".tmpl", ".template", ".tpl")
# Scripts run where they are, so that they find their own modules. Other files are copied for each sample.
SCRIPT_SUFFIXES = (".awk", ".edp", ".jar", ".jl", ".js", ".lua", ".m", ".pl", ".py", ".r", ".rb", ".sh")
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
    scratch: str | None = None

    def build_command(
        self, base: Path, inputs: list[str], outputs: dict[str, int], fidelity: float | None
    ) -> tuple[Command, bool]:
        """The model's function, and whether it takes a seed."""
        for name in self.parameters.keys() & inputs:
            raise InputError(f"{name!r} is both an input and a parameter. Rename one.")
        for word in SHELL_WORDS.intersection(self.command):
            raise InputError(f"No shell runs the command, so {word!r} cannot work. Put the line in a script.")
        for name in (*self.template, *filter(None, [self.output_file])):
            if _inside(Path(name)) != str(Path(name)):
                raise InputError(
                    f"{name!r} would be shared by all samples. Give a path in the work directory."
                )
        parameters = {"here": str(base), **({"fidelity": fidelity} if fidelity else {}), **self.parameters}
        names = [*inputs, *parameters, "seed"]
        arguments, files = self._located(base)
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
            output_file=self.output_file and str(Path(self.output_file)),
            scratch=None if self.scratch is None else _path(base, self.scratch),
        )
        filled = (*command.arguments, *command.templates.values(), *command.environment.values())
        used = set().union(*(template.used for template in filled))
        if not used & {*inputs, "seed"}:
            example = (inputs or ["seed"])[0]
            raise InputError(f"No input reaches the program. Put {{{example}}} in `command` or a `template`.")
        return command, "seed" in used.difference(inputs, parameters)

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
    try:
        pattern = re.compile(text, re.MULTILINE)
    except re.error as error:
        raise InputError(f"The pattern {text!r} is not a regular expression: {error}.") from None
    if pattern.groups != 1:
        raise InputError(f"The pattern {text!r} needs one group around the number, as in 'CL = (\\S+)'.")
    return pattern


class DeclaredModel(CommandKeys):
    """One `[[models]]` table."""

    name: str
    cost: PositiveFloat | None = None
    fidelity: PositiveFloat | None = None
    timeout: Duration | None = None
    version: Annotated[str, BeforeValidator(str)] = ""
    stochastic: bool | None = None
    outputs: Annotated[list[str] | None, BeforeValidator(listed)] = None
    url: str | None = None
    remote_name: str | None = None
    config: dict[str, Any] = {}

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.command) == bool(self.url):
            raise InputError("Give either a `command` to run or the `url` of an UM-Bridge server.")
        foreign = CommandKeys.model_fields if self.url else ("remote_name", "config")
        for key in foreign:
            if getattr(self, key):
                raise InputError(
                    f"`{key}` has no effect on a model with a {'url' if self.url else 'command'}."
                )
        if self.url and not self.url.lower().startswith(("http://", "https://")):
            raise InputError(f'The url {self.url!r} needs a scheme, as in "http://localhost:4242".')
        return self

    def build(self, base: Path, inputs: list[str], sizes: dict[str, int]) -> Model:
        for name in self.outputs or ():
            if name not in sizes:
                raise unknown_name("output", name, sizes)
        function: Any
        definition: list[Any]
        if self.url:
            if importlib.util.find_spec("umbridge") is None:
                raise InputError("A `url` needs the UM-Bridge client: pip install 'hpcmf[umbridge]'.")
            function = Server(self.url.rstrip("/"), self.remote_name, self.config)
            stochastic = self.stochastic
            definition = [self.remote_name, self.config]
        else:
            given = {name: sizes[name] for name in self.outputs or sizes}
            function, stochastic = self.build_command(base, inputs, given, self.fidelity)
            if self.stochastic not in (None, stochastic):
                raise InputError(
                    "A command is `stochastic` exactly when it uses {seed}. Give both or neither."
                )
            texts = [template.text for template in function.templates.values()]
            keys = {"command", "parameters", "environment", "patterns", "output_file", "fidelity"}
            definition = [texts, self.model_dump(include=keys)]
        digest = hashlib.sha256(json.dumps(definition, sort_keys=True, default=str).encode()).hexdigest()
        return Model(
            self.name,
            function,
            self.cost,
            stochastic=bool(stochastic),
            outputs=self.outputs,
            fidelity=self.fidelity,
            timeout=self.timeout,
            version=self.version or f"definition-{digest[:10]}",
        )
