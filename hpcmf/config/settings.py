"""The options of a campaign, the same in Python and in a campaign file."""

import re
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeInt,
    PlainSerializer,
    PlainValidator,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from hpcmf.allocation.methods import METHODS
from hpcmf.allocation.request import Tolerance
from hpcmf.errors import InputError
from hpcmf.files.durations import Duration, parse_duration
from hpcmf.files.schema import Section, Text, listed
from hpcmf.files.text import NotANumber, parse_number
from hpcmf.limits import MAX_SAMPLES
from hpcmf.models.problem import Problem

ToleranceField = Annotated[Tolerance, PlainValidator(Tolerance.parse), PlainSerializer(Tolerance.to_json)]
SINCE_FORMAT_2 = ("min_samples", "overlap", "input_groups", "existing", "sampling")
Names = Annotated[list[str], BeforeValidator(listed)]


class Budget(NamedTuple):
    amount: float
    in_core_seconds: bool

    def amount_for(self, problem: Problem) -> float:
        if self.in_core_seconds and (declared := [model.name for model in problem.models if model.cost]):
            raise InputError(
                f"The budget is a time, but model {declared[0]!r} declares a cost, whose unit is unknown. "
                "Give the budget as a number in that unit, or leave the costs out to have them measured."
            )
        return self.amount


def parse_budget(given: Any) -> Budget:
    """A number in the models' cost unit, or a time such as `"200 core-hours"`."""
    timed = re.fullmatch(r"(.+?)\s*(?:core|cpu)[-_ ]?([a-z]+)", str(given).strip(), re.IGNORECASE)
    try:
        amount = parse_number(timed[1] if timed else str(given))
    except NotANumber:
        amount = 0.0
    amount *= parse_duration(f"1{timed[2]}") if timed else 1
    if not 0 < amount < float("inf"):
        raise InputError(
            f'{given!r} is not a budget. Give a positive number, or a time like "200 core-hours".'
        )
    return Budget(amount, bool(timed))


def _unless_auto(given: Any) -> Any:
    return None if isinstance(given, str) and given.casefold() == "auto" else given


class PilotSettings(Section):
    samples: Annotated[Annotated[int, Field(ge=2, le=MAX_SAMPLES)] | None, BeforeValidator(_unless_auto)] = (
        None
    )
    statistics: Path | dict[str, Any] | None = None
    extrapolate: Names = []

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.statistics is not None and (self.samples is not None or self.extrapolate):
            raise InputError("Known `statistics` replace the pilot. Leave out `samples` and `extrapolate`.")
        return self


def _pilot(given: Any) -> Any:
    if _unless_auto(given) is None:
        return {}
    if isinstance(given, Real) or (isinstance(given, str) and given.strip().isdigit()):
        return {"samples": given}
    return {"statistics": given} if isinstance(given, str | Path) else given


class ExistingTable(Section):
    """One `[[existing]]` table. With no `model`, the file's own column says, or else it is the first."""

    file: Path
    model: Text | None = None
    random: bool = False


class RunSettings(Section):
    """What campaigns and sequential designs have in common."""

    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    max_time: Duration | None = None
    retries: Annotated[int, Field(ge=0, le=100)] = 1
    verify: bool = True

    @property
    def drops_failures(self) -> bool:
        """Whether a failed evaluation is a row of NaN, and not the end."""
        return True

    @property
    def keeps_all(self) -> bool:
        return True


class Settings(RunSettings):
    """See docs/campaign-file.md for each option."""

    budget: Annotated[Budget, BeforeValidator(parse_budget)] | None = None
    tolerance: ToleranceField | None = None
    mse: PositiveFloat | None = None
    method: Literal[tuple(METHODS)] = "mlblue"  # type: ignore[valid-type]
    pilot: Annotated[PilotSettings, BeforeValidator(_pilot)] = PilotSettings()
    rounds: Annotated[int, Field(ge=1, le=20)] | None = None
    unbiased: bool = False
    sampling: Literal["random", "qmc"] = "random"
    overlap: bool = True
    keep: Literal["all", "costly"] = "all"
    quantities: Names = []
    input_groups: dict[str, Annotated[Names, Field(min_length=1)]] = {}
    targets: Names = []
    on_failure: Literal["stop", "drop"] = "stop"
    objective: Literal["relative", "absolute", "sum", "norm"] = "relative"
    output_weights: dict[str, PositiveFloat] = {}
    max_group_size: PositiveInt | None = None
    groups: list[list[str]] | None = None
    uncoupled: list[Annotated[list[str], Field(min_length=2, max_length=2)]] = []
    max_samples: dict[str, NonNegativeInt] = {}
    min_samples: dict[str, Annotated[int, Field(ge=0, le=MAX_SAMPLES)]] = {}
    models: Names | None = None
    chain: Names | None = None
    existing: Annotated[list[ExistingTable], BeforeValidator(listed)] = []

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = [key for key in ("budget", "tolerance", "mse") if getattr(self, key) is not None]
        if not given:
            raise InputError("Give a `budget` or a `tolerance`.")
        if len(given) > 1:
            raise InputError(f"Give either `{given[0]}` or `{given[1]}`, not both.")
        if self.unbiased and (self.rounds or 1) > 1:
            raise InputError("An `unbiased` campaign has one round. Leave `rounds` out.")
        method = METHODS[self.method]
        if self.tolerance and self.tolerance.outputs and self.targets:
            raise InputError("A table of tolerances names the targets already. Leave `targets` out.")
        if self.budget is None and (self.output_weights or self.objective != "relative"):
            raise InputError(
                "`objective` and `output_weights` go with a budget. Give a tolerance per output instead."
            )
        if self.chain is not None and not method.has_chain:
            raise InputError(f"A `chain` is for MFMC and MLMC, not {method.name}. List the `models` instead.")
        for name, floor in self.min_samples.items():
            if floor > self.max_samples.get(name, floor):
                raise InputError(
                    f"`min_samples` for {name!r} is above its `max_samples`. Change one of them."
                )
        if method.one_round and (self.budget is None or self.max_samples):
            raise InputError(
                f"{method.name} takes a budget, and neither a tolerance nor caps. Use mfmc for those."
            )
        return self

    @property
    def drops_failures(self) -> bool:
        return self.on_failure == "drop"

    @property
    def keeps_all(self) -> bool:
        return self.keep == "all"

    def quantity_names(self) -> list[str]:
        named = self.tolerance.outputs if self.tolerance else ()
        return [*self.quantities, *self.targets, *named, *self.output_weights]

    def goal(self) -> dict[str, Any]:
        """All that decides which samples are wanted, as JSON."""
        goal = self.model_dump(
            mode="json", exclude={*RunSettings.model_fields, "on_failure", "keep"}, fallback=repr
        )
        # The rest of a path depends on where the command is given.
        if isinstance(self.pilot.statistics, Path):
            goal["pilot"]["statistics"] = self.pilot.statistics.name
        goal["existing"] = len(self.existing)  # the campaign checks that earlier files are as they were
        # Left at their defaults, settings that format 1 lacked must not make its goals look new.
        unset = [key for key in SINCE_FORMAT_2 if getattr(self, key) == Settings.model_fields[key].default]
        return {key: value for key, value in goal.items() if key not in unset}
