"""Spline interpolation on a tensor grid."""

import numpy as np

from hpcmf.arrays import Floats


class Interpolant:
    """The spline through values at `designs.tensor_grid` points, continued linearly outside the grid."""

    def __init__(self, points: Floats, values: Floats, degree: int) -> None:
        from scipy.interpolate import NdBSpline, make_interp_spline

        axes = [np.unique(column) for column in points.T]
        coefficients, knots = values.reshape(*map(len, axes), -1), []
        for axis, nodes in enumerate(axes):
            along = make_interp_spline(nodes, coefficients, k=degree, axis=axis)
            coefficients = np.moveaxis(along.c, 0, axis)
            knots.append(along.t)
        self.spline = NdBSpline(tuple(knots), coefficients, degree)
        self.low, self.high = points.min(axis=0), points.max(axis=0)

    def __call__(self, points: Floats) -> Floats:
        nearest = np.clip(points, self.low, self.high)
        values = self.spline(nearest)
        # A cubic piece swings wildly a few cells beyond its own, and would spoil the correlation.
        for beyond, along in zip((points - nearest).T, np.eye(len(self.low), dtype=int), strict=True):
            if (outside := np.flatnonzero(beyond)).size:
                values[outside] += beyond[outside, None] * self.spline(nearest[outside], nu=along)
        return values
