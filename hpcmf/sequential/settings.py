"""The options of a design, the same in Python and in a design file."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, field_validator

from hpcmf.files.schema import Section

MAX_RUNS = 2000
MAX_INPUTS = 30
MAX_INTEGRATION_POINTS = 2**20


class DesignSettings(Section):
    """See docs/sequential-design.md for each option."""

    budget: PositiveFloat | str
    threshold: float | None = None
    output: str | None = None
    seed: NonNegativeInt = 0
    initial: dict[str, NonNegativeInt] | list[NonNegativeInt] | Path | None = None
    models: Annotated[list[str], Field(min_length=1)] | None = None
    max_runs: Annotated[int, Field(ge=2, le=MAX_RUNS)] = 500
    reference: NonNegativeFloat | str | None = None
    fidelity: str | None = None
    cost_exponent: PositiveFloat | None = None
    process: Literal["autoregressive", "additive"] | None = None
    smoothness: float = 2.5
    inference: Literal["smc", "map"] = "smc"
    fixed: dict[str, float] = {}
    measure: Any = None
    weights: Any = None
    integration_points: Annotated[int, Field(ge=16, le=MAX_INTEGRATION_POINTS)] = 8192

    @field_validator("smoothness")
    @classmethod
    def _half_integer(cls, smoothness: float) -> float:
        if smoothness not in (0.5, 1.5, 2.5):
            raise ValueError(f"{smoothness} will not do. Choose 0.5, 1.5 or 2.5.")
        return smoothness
