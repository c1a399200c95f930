"""A model declared by keys, in a `[[models]]` table or from Python: a program, a server or a function."""

import hashlib
import importlib.util
import json
import os
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, NoReturn, Self

from pydantic import BeforeValidator, PositiveFloat, model_validator

from hpcmf.config.declared_command import DAKOTA_KEYS, CommandKeys
from hpcmf.config.importing import load_function
from hpcmf.errors import InputError, unknown_name
from hpcmf.files.durations import Duration
from hpcmf.files.schema import listed, validated
from hpcmf.models.adapters.server import Server
from hpcmf.models.inputs import Inputs
from hpcmf.models.model import Adapter, Model
from hpcmf.models.offline import elsewhere

_KEYS_OF = {
    "command": tuple(CommandKeys.model_fields),
    "url": ("url", "remote_name", "config", "wait"),
    "function": ("function", "parameters", "vectorized", "isolate", "ranks"),
}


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
    wait: Duration | None = None
    function: str | None = None
    vectorized: bool = False
    isolate: bool | None = None
    offline: bool = False

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = [kind for kind in _KEYS_OF if getattr(self, kind)]
        if self.offline:  # whatever else it has is kept for the day when it runs here
            return self
        if len(kinds) != 1:
            raise InputError(
                "Give either a `command` to run, the `url` of an UM-Bridge server, or a Python `function`. "
                "For a model that runs elsewhere, set offline = true."
            )
        for key in (key for keys in _KEYS_OF.values() for key in keys):
            if key not in _KEYS_OF[kinds[0]] and getattr(self, key):
                raise InputError(f"`{key}` has no effect on a model with a {kinds[0]}.")
        if self.url and not self.url.lower().startswith(("http://", "https://")):
            raise InputError(f'The url {self.url!r} needs a scheme, as in "http://localhost:4242".')
        return self

    def build(self, base: Path, modules: dict[str, ModuleType]) -> Model:
        """Paths are relative to `base`. `modules` holds the files that other models have loaded."""
        function: Any
        setup, version = None, self.version
        if self.offline:
            function = elsewhere
        elif self.url:
            if importlib.util.find_spec("requests") is None:
                raise InputError("A `url` needs an HTTP client: pip install 'hpcmf[umbridge]'.")
            function = Server(self.url.rstrip("/"), self.remote_name, self.config, self.wait)
            version = version or _digest([self.remote_name, self.config])
        elif self.function:
            function = load_function(self.function, base, modules, self.parameters)
            setup = getattr(function, "setup", None)
            function = partial(function, **self.parameters) if self.parameters else function
            version = version or _digest([self.function.rpartition(":")[2].strip(), self.parameters])
        else:
            function = _Program(self, base)
        return Model(
            self.name,
            function,
            self.cost,
            vectorized=self.vectorized,
            stochastic=bool(self.stochastic),
            setup=setup,
            ranks=self.cores,
            outputs=self.outputs,
            fidelity=self.fidelity,
            timeout=self.timeout,
            isolate=self.isolate,
            version=version,
            offline=self.offline,
        )


@dataclass(frozen=True)
class _Program(Adapter):
    """A command whose placeholders and outputs a problem has yet to give."""

    declared: DeclaredModel
    base: Path

    def __call__(self, *arguments: Any) -> NoReturn:
        raise InputError("A command runs only as a model of a Problem. Use problem.evaluate(name, x).")

    def completed(self, model: Model, inputs: Inputs, sizes: Mapping[str, int]) -> Model:
        declared = self.declared
        try:
            for name in model.outputs or ():
                if name not in sizes:
                    raise unknown_name("output", name, sizes)
            given = {name: sizes[name] for name in model.outputs or sizes}
            function, stochastic = declared.build_command(
                self.base, inputs, given, model.fidelity, bool(declared.stochastic)
            )
            if declared.stochastic not in (None, stochastic):
                raise InputError(
                    "A command is `stochastic` exactly when it uses {seed}. Give both or neither."
                )
        except InputError as error:
            raise InputError(f"Model {model.name!r}: {error}") from None
        texts = [template.text for template in function.templates.values()]
        keys = {"command", "parameters", "environment", "patterns", "output_file", "fidelity"}
        # Stored campaigns hold digests from before these keys existed.
        keys |= {key for key in ("keys", "interface", *DAKOTA_KEYS) if getattr(declared, key)}
        definition = declared.model_dump(include=keys)
        version = model.version or _digest([texts, definition])
        return replace(model, function=function, stochastic=stochastic, version=version)


def _digest(definition: list[Any]) -> str:
    text = json.dumps(definition, sort_keys=True, default=str)
    return f"definition-{hashlib.sha256(text.encode()).hexdigest()[:10]}"


def command(name: str, command: str | Sequence[Any], cost: float | None = None, **keys: Any) -> Model:
    """A program as a model. It takes the keys of a `[[models]]` table.

    Paths are relative to the calling file, or to the current directory if only that holds the files named.
    """
    given = _plain({"name": name, "command": command, "cost": cost, **keys})
    declared = validated(DeclaredModel, given, f"hpcmf.command({name!r})")
    beside = Path(sys._getframe(1).f_globals.get("__file__") or "notebook").absolute().parent
    paths = [path for path in declared.named_files() if not os.path.isabs(path)]
    base = max(beside, Path.cwd(), key=lambda folder: any(os.path.exists(folder / path) for path in paths))
    return declared.build(base, {})


def umbridge(name: str, url: str, cost: float | None = None, **keys: Any) -> Model:
    """A model on an UM-Bridge server. It takes the keys of a `[[models]]` table."""
    given = {"name": name, "url": url, "cost": cost, **keys}
    return validated(DeclaredModel, given, f"hpcmf.umbridge({name!r})").build(Path.cwd(), {})


def _plain(value: Any) -> Any:
    """Paths, tuples and compiled patterns as a campaign file would hold them."""
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, re.Pattern):
        flags = "".join(letter for letter in "isx" if value.flags & re.RegexFlag[letter.upper()])
        return f"(?{flags}){value.pattern}" if flags else value.pattern
    return os.fspath(value) if isinstance(value, os.PathLike) else value
