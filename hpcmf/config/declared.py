"""A problem defined in the campaign file alone: distributions, and programs or servers as models."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, PositiveInt

from hpcmf.config.declared_model import DeclaredModel
from hpcmf.errors import InputError
from hpcmf.files.schema import Section, folded, listed
from hpcmf.limits import MAX_MODELS
from hpcmf.models.inputs import Inputs
from hpcmf.models.model import Model
from hpcmf.models.outputs import Field
from hpcmf.models.problem import Problem


class DeclaredField(Section):
    name: str
    size: PositiveInt


class DeclaredProblem(Section):
    """The keys `inputs`, `rank_correlation`, `outputs` and `models` of a campaign file."""

    inputs: dict[str, Any] = {}
    rank_correlation: Any = None
    outputs: Annotated[list[str | DeclaredField], BeforeValidator(listed)]
    models: Annotated[list[DeclaredModel], BeforeValidator(listed)]

    def build(self, base: Path) -> Problem:
        """The problem, with relative paths taken from the directory `base`."""
        if not 1 <= len(self.models) <= MAX_MODELS:
            raise InputError(f"There are {len(self.models)} [[models]] tables. Give from 1 to {MAX_MODELS}.")
        inputs = Inputs(self.inputs, rank_correlation=self.rank_correlation, base=base)
        modules: dict[str, Any] = {}
        models = []
        for model in self.models:
            try:
                models.append(model.build(base.absolute(), modules))
            except InputError as error:
                raise InputError(f"Model {model.name!r}: {error}") from None
        return Problem(inputs, self._outputs(), models)

    def outline(self, base: Path) -> Problem | None:
        """To check settings against: its models cannot run. None if it reads a data file, yet to be made."""
        tables = (each for each in self.inputs.values() if isinstance(each, dict))
        if any(folded(key) == "file" for table in tables for key in table):
            return None
        models = [
            Model(
                each.name,
                print,
                each.cost,
                ranks=each.cores,
                outputs=each.outputs,
                fidelity=each.fidelity,
                offline=each.offline,
            )
            for each in self.models
        ]
        return Problem(
            Inputs(self.inputs, None, None, self.rank_correlation, base=base), self._outputs(), models
        )

    def _outputs(self) -> list[str | Field]:
        return [item if isinstance(item, str) else Field(item.name, item.size) for item in self.outputs]
