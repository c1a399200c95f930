"""A problem defined in the campaign file alone: distributions, and programs or servers as models."""

import hashlib
import importlib.util
import json
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, PositiveFloat, PositiveInt, model_validator

from hpcmf.config.declared_command import CommandKeys
from hpcmf.config.distributions import distribution_of
from hpcmf.errors import InputError, unknown_name
from hpcmf.files.durations import Duration
from hpcmf.files.schema import Section, listed
from hpcmf.limits import MAX_MODELS
from hpcmf.models.adapters.server import Server
from hpcmf.models.model import Model
from hpcmf.models.outputs import Field
from hpcmf.models.problem import Problem


class DeclaredField(Section):
    name: str
    size: PositiveInt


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


def _valid_distribution(table: Any) -> Any:
    distribution_of(table)
    return table


class DeclaredProblem(Section):
    """The keys `inputs`, `outputs` and `models` of a campaign file."""

    inputs: dict[str, Annotated[Any, AfterValidator(_valid_distribution)]] = {}
    outputs: Annotated[list[str | DeclaredField], BeforeValidator(listed)]
    models: Annotated[list[DeclaredModel], BeforeValidator(listed)]

    def build(self, base: Path) -> Problem:
        """The problem, with relative paths taken from the directory `base`."""
        if not 1 <= len(self.models) <= MAX_MODELS:
            raise InputError(f"There are {len(self.models)} [[models]] tables. Give from 1 to {MAX_MODELS}.")
        outputs = [item if isinstance(item, str) else Field(item.name, item.size) for item in self.outputs]
        sizes = dict((item, 1) if isinstance(item, str) else (item.name, item.size) for item in outputs)
        models = []
        for model in self.models:
            try:
                models.append(model.build(base.absolute(), list(self.inputs), sizes))
            except InputError as error:
                raise InputError(f"Model {model.name!r}: {error}") from None
        return Problem({name: distribution_of(table) for name, table in self.inputs.items()}, outputs, models)
