"""The function of a model that has none here."""

from typing import Any, NoReturn

from hpcmf.errors import Unavailable


def elsewhere(*arguments: Any) -> NoReturn:
    """It has a file to itself because a change in a function's file counts as a change in the model."""
    raise Unavailable("This model is offline, so it cannot be run here.")
