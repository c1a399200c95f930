"""The options of a design, the same in Python and in a design file."""

from enum import IntEnum
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, field_validator

from hpcmf.config.settings import Budget, RunSettings, parse_budget
from hpcmf.files.schema import listed

MAX_RUNS = 2000  # each likelihood factors a matrix of this order, in a time that grows as its cube
MAX_INPUTS = 30  # each adds a length per component to the parameters, all to be learnt from few runs
MAX_INTEGRATION_POINTS = 2**20  # every fit predicts at all of them, and the state stores them


class Draw(IntEnum):
    """What random numbers are for. Each use has its own generator, so a restart draws the same ones."""

    MEASURE, INITIAL, FIT, SEARCH = range(4)


class DesignSettings(RunSettings):
    """See docs/sequential-design.md for each option."""

    budget: Annotated[Budget, BeforeValidator(parse_budget)]
    threshold: float | None = None
    output: str | None = None
    retries: Annotated[int, Field(ge=0, le=100)] = 0  # repeating a costly run is for the user to ask for
    initial: dict[str, NonNegativeInt] | list[NonNegativeInt] | Path | None = None
    levels: Annotated[list[str], BeforeValidator(listed), Field(min_length=1)] | None = None
    max_runs: Annotated[int, Field(ge=2, le=MAX_RUNS)] = 500
    rounds: Annotated[int, Field(ge=1, le=MAX_RUNS)] = 3  # of offline runs, after the initial design
    reference: NonNegativeFloat | str | None = None
    fidelity: str | None = None
    cost_exponent: PositiveFloat | None = None
    process: Literal["autoregressive", "additive"] | None = None
    smoothness: float = 2.5
    inference: Literal["smc", "map"] = "smc"
    fixed: dict[str, float] = {}
    measure: Annotated[
        Any, BeforeValidator(lambda given: Path(given) if isinstance(given, str) else given)
    ] = None
    weights: Any = None
    integration_points: Annotated[int, Field(ge=16, le=MAX_INTEGRATION_POINTS)] = 8192

    @field_validator("smoothness")
    @classmethod
    def _half_integer(cls, smoothness: float) -> float:
        if smoothness not in (0.5, 1.5, 2.5):
            raise ValueError(f"{smoothness} will not do. Choose 0.5, 1.5 or 2.5.")
        return smoothness

    def generator(self, draw: Draw, step: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, draw, step])
