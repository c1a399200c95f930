"""A design's history."""

from dataclasses import dataclass

from hpcmf.sequential.emulator import Parameters


@dataclass(frozen=True)
class Step:
    """What was known after the first `count` finished runs."""

    count: int
    cost: float
    uncertainty: float
    probability: float | None
    parameters: Parameters
