"""Calling a user's function and checking what it returns."""

from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError
from hpcmf.models.addresses import Addresses
from hpcmf.models.model import Model


def call(model: Model, points: Floats, addresses: Addresses, width: int) -> Floats:
    """Finite values of shape `(n, width)`, or an exception."""
    function = model.function
    # Each model gets its own copy, so one that writes into its argument cannot disturb the next.
    if model.vectorized:
        points = points.copy(order="K")
        returned = function(points, addresses) if model.stochastic else function(points)
        values = _numbers(model, returned)
        if values.shape != (len(points), width) and not (width == 1 and values.shape == (len(points),)):
            raise ModelError(
                f"Model {model.name!r} returned shape {values.shape} for {len(points)} samples; "
                f"it must return {(len(points), width)}."
            )
        values = values.reshape(len(points), width)
    else:
        points = points.copy(order="C")
        values = np.empty((len(points), width))
        column = values[:, 0]
        each = map(function, points, addresses) if model.stochastic else map(function, points)
        for row, returned in enumerate(each):
            if width == 1 and isinstance(returned, float):
                column[row] = returned
            else:
                values[row] = _row(model, returned, width)
    if not np.isfinite(values).all():
        raise ModelError(f"Model {model.name!r} returned NaN or infinity.")
    return values


def _row(model: Model, returned: Any, width: int) -> Floats:
    values = _numbers(model, returned)
    if values.size != width or values.ndim > 1:
        raise ModelError(f"Model {model.name!r} returned shape {values.shape}; it must return ({width},).")
    return values


def _numbers(model: Model, returned: Any) -> Floats:
    try:
        values = np.asarray(returned)
        if returned is not None and values.dtype.kind in "fiubO":
            return values.astype(float)  # a copy: solvers often reuse the array they return
    except (TypeError, ValueError):
        pass
    raise ModelError(f"Model {model.name!r} returned {returned!r:.200}; it must return real numbers.")
