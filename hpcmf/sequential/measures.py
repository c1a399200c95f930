"""Integration measures given by the user, as arrays or in a table."""

import os

import numpy as np
from numpy.typing import ArrayLike

from hpcmf.arrays import Floats
from hpcmf.errors import InputError
from hpcmf.files.tables import read_table
from hpcmf.sequential.frame import Frame
from hpcmf.sequential.settings import MAX_INTEGRATION_POINTS, DesignSettings


def as_points(frame: Frame, given: ArrayLike, what: str) -> Floats:
    """Rows of inputs. The column of a fidelity input may be left out, and is not used."""
    width = len(frame.columns)
    points = _finite(given, what)
    if points.ndim < 2:
        points = points.reshape(-1, 1) if width == 1 else points.reshape(1, -1)
    if points.ndim > 2 or points.shape[1] not in (width, len(frame.inputs)):
        names = ", ".join(frame.inputs[column] for column in frame.columns)
        raise InputError(f"{what} has shape {points.shape}; give a row per point and the columns {names}.")
    if points.shape[1] == len(frame.inputs):
        return points
    full = np.zeros((len(points), len(frame.inputs)))
    full[:, frame.columns] = points
    return full


def weighted_points(frame: Frame, settings: DesignSettings) -> tuple[Floats, Floats]:
    given, weights = settings.measure, settings.weights
    if isinstance(given, os.PathLike):
        table = read_table(given)
        names = [frame.inputs[column] for column in frame.columns]
        zeros = np.zeros(len(table.rows))
        given = np.column_stack([zeros if name in settings.fixed else table.numbers(name) for name in names])
        if weights is None and "weight" in table and "weight" not in names:
            weights = table.numbers("weight")
    points = as_points(frame, given, "`measure`")
    if not 0 < len(points) <= MAX_INTEGRATION_POINTS:
        raise InputError(f"`measure` has {len(points)} points; give from 1 to {MAX_INTEGRATION_POINTS}.")
    weights = np.ones(len(points)) if weights is None else _finite(weights, "`weights`")
    if weights.shape != (len(points),) or weights.min() < 0 or weights.max() == 0:
        raise InputError(f"Give `measure` {len(points)} weights, none negative and not all zero.")
    return points, weights


def _finite(given: ArrayLike, what: str) -> Floats:
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be an array of finite numbers.")
    return array
