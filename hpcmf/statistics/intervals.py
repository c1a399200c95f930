"""Student intervals."""

from typing import Any

from scipy.special import stdtrit

from hpcmf.errors import InputError


def student_factor(level: float, dof: Any) -> Any:
    """How many standard errors an interval reaches to either side."""
    if not 0 < level < 1:
        raise InputError(f"The level is {level!r}. Give a probability such as 0.95.")
    return stdtrit(dof, (1 + level) / 2)
