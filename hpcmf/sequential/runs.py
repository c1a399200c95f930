"""One evaluation of a simulator."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Run:
    """`index` counts runs as they are proposed, after any made earlier, and fixes a stochastic model's noise.

    A run that has failed, or has not yet finished, has NaN as its `value`. `seconds` are core-seconds.
    """

    index: int
    model: str
    inputs: tuple[float, ...]
    value: float = math.nan
    seconds: float = math.nan
    error: str = ""

    @property
    def failed(self) -> bool:
        return math.isnan(self.value)
