"""Calling a user's function and checking what it returns."""

from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError, Unavailable
from hpcmf.models.addresses import Addresses
from hpcmf.models.model import Model


class BadReturn(ModelError):
    """The model returned, but not the numbers it should."""


def call(model: Model, points: Floats, addresses: Addresses, width: int) -> Floats:
    """Finite values of shape `(n, width)`, or an exception."""
    values = np.empty((len(points), width))
    _, error = fill(values, model, points, addresses)
    if error is not None:
        raise error
    if not np.isfinite(values).all():
        raise not_finite(model)
    return values


def fill(values: Floats, model: Model, points: Floats, addresses: Addresses) -> tuple[int, Exception | None]:
    """Write rows of `values` until the model raises. Returns how many were written, and what was raised."""
    function, width, row = model.function, values.shape[1], 0
    noise = (addresses,) if model.stochastic else ()
    # Each model gets its own copy, so one that writes into its argument cannot disturb the next.
    points = points.copy(order="K" if model.vectorized else "C")
    try:
        if model.vectorized:
            values[:] = _rows(model, function(points, *noise), values.shape)
            return len(values), None
        column = values[:, 0]
        for arguments in zip(points, *noise, strict=True):
            returned = function(*arguments)
            if width == 1 and isinstance(returned, float):
                column[row] = returned
            else:
                values[row] = _row(model, returned, width)
            row += 1
    except Exception as error:
        if isinstance(error, Unavailable):
            raise
        return row, error
    except SystemExit as error:
        leaving = ModelError(f"Model {model.name!r} called exit({error.code!r}).")
        return row, leaving.with_traceback(error.__traceback__)
    return row, None


def not_finite(model: Model) -> ModelError:
    return ModelError(f"Model {model.name!r} returned NaN or infinity.")


def _rows(model: Model, returned: Any, shape: tuple[int, ...]) -> Floats:
    values = _numbers(model, returned)
    if values.shape != shape and not (shape[1] == 1 and values.shape == shape[:1]):
        raise BadReturn(
            f"Model {model.name!r} returned shape {values.shape} for {shape[0]} samples; "
            f"it must return {shape}."
        )
    return values.reshape(shape)


def _row(model: Model, returned: Any, width: int) -> Floats:
    values = _numbers(model, returned)
    if values.size != width or values.ndim > 1:
        raise BadReturn(f"Model {model.name!r} returned shape {values.shape}; it must return ({width},).")
    return values


def _numbers(model: Model, returned: Any) -> Floats:
    try:
        values = np.asarray(returned)
        if returned is not None and values.dtype.kind in "fiubO":
            return values.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise BadReturn(f"Model {model.name!r} returned {returned!r:.200}; it must return real numbers.")
