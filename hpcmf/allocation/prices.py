"""Lower bounds from Lagrange multipliers. They hold for any multipliers, however they were found."""

from typing import NamedTuple

import numpy as np

from hpcmf.allocation.program import Expansion, Goal, Program
from hpcmf.arrays import Floats


class Prices(NamedTuple):
    """Multipliers on the outputs' precisions and on the rows.

    With the planes in `local`, they show that all counts within the rows satisfy
    `weight / risk ≤ offset + (largest gain of any group) × cost`.
    """

    local: Expansion
    outputs: Floats
    rows: Floats
    weight: float
    offset: float

    def gains(self, slopes: Floats, program: Program) -> Floats:
        """What each group adds to the weighted precision per unit of cost."""
        return (self.outputs @ slopes - self.rows @ program.rows) / program.costs

    def bound(self, gains: Floats, goal: Goal) -> float:
        """A value that no counts of these groups can beat."""
        gain, offset = max(float(gains.max()), 0.0), float(self.offset)
        if goal.budget is None:
            needed = float(self.weight) - offset
            return goal.spent + (0.0 if needed <= 0 else needed / gain if gain else np.inf)
        most = offset + gain * goal.left
        return float(self.weight) / most if most > 0 else np.inf
