"""Calling a user's function and checking what it returns."""

from contextlib import nullcontext
from itertools import pairwise
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError, Unavailable
from hpcmf.models.addresses import Addresses
from hpcmf.models.inputs import with_words
from hpcmf.models.labels import Columns, Unreadable
from hpcmf.models.model import Model

_UNWATCHED = nullcontext()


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
    """Write rows of `values` until the model raises. Returns how many were written, and what was raised.

    The model must be one of a problem's `models`.
    """
    binding, row = model.binding, 0
    assert binding is not None
    function, outputs, watch = model.function, binding.outputs, binding.watch
    # Each model gets its own copy, so one that writes into its argument cannot disturb the next.
    points = points.copy(order="K" if model.vectorized else "C")
    try:
        given = with_words(points, binding.words) if binding.words else points
        with watch.watching() if watch is not None and watch.batches_left else _UNWATCHED:
            if model.vectorized:
                _fill_at_once(values, model, outputs, given, addresses)
                return len(values), None
            column, single = values[:, 0], outputs.width == 1
            for arguments in zip(given, *((addresses,) if model.stochastic else ()), strict=True):
                returned = function(*arguments)
                if single and isinstance(returned, float):
                    column[row] = returned
                else:
                    values[row] = outputs.row(returned)
                row += 1
    except Unreadable as error:
        return row, BadReturn(f"Model {model.name!r} returned {error}")
    except Exception as error:
        if isinstance(error, Unavailable):
            raise
        return row, error
    except SystemExit as error:
        leaving = ModelError(f"Model {model.name!r} called exit({error.code!r}).")
        return row, leaving.with_traceback(error.__traceback__)
    return row, None


def not_finite(model: Model) -> ModelError:
    return ModelError(f"Model {model.name!r} returned NaN or infinity, or a masked value.")


def _fill_at_once(values: Floats, model: Model, outputs: Columns, points: Any, addresses: Addresses) -> None:
    # In a batch of some sizes, values listed by output would pass for values listed by sample. It is split.
    count, edges = len(values), [0]
    while outputs.is_ambiguous(count - edges[-1]):
        edges.append(edges[-1] + 1)
    unreadable = None
    for first, stop in pairwise([*edges, count]):
        noise = (addresses.part(first, stop),) if model.stochastic else ()
        returned = model.function(points[first:stop], *noise)
        try:
            values[first:stop] = outputs.rows(returned, stop - first)
        except Unreadable as error:  # every rank of a team must make every call, whatever it returns
            unreadable = error
    if unreadable is not None:
        raise unreadable
