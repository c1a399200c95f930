"""A problem defined in the campaign file alone: distributions, and programs or servers as models."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, PositiveInt

from hpcmf.config.declared_model import DeclaredModel
from hpcmf.config.distributions import distribution_of
from hpcmf.errors import InputError
from hpcmf.files.schema import Section, listed
from hpcmf.limits import MAX_MODELS
from hpcmf.models.outputs import Field
from hpcmf.models.problem import Problem


class DeclaredField(Section):
    name: str
    size: PositiveInt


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
        modules: dict[str, Any] = {}
        models = []
        for model in self.models:
            try:
                models.append(model.build(base.absolute(), modules))
            except InputError as error:
                raise InputError(f"Model {model.name!r}: {error}") from None
        return Problem({name: distribution_of(table) for name, table in self.inputs.items()}, outputs, models)
