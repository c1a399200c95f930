"""Least-squares polynomials of a total degree chosen by cross-validation."""

from math import comb

import numpy as np

from hpcmf.arrays import Floats

MAX_DEGREE = 12
MAX_TERMS = 2000
MAX_ENTRIES = 20_000_000  # of the least-squares matrix: runs times terms
# Terms are built for about this many numbers at a time, so that they stay in cache.
_BLOCK = 2**16


def term_count(dimension: int, degree: int) -> int:
    return comb(dimension + degree, degree)


def monomials(points: Floats, degree: int) -> Floats:
    """One row per monomial, in order of total degree; one column per point."""
    count, dimension = points.shape
    terms = np.empty((term_count(dimension, degree), count))
    terms[0] = 1
    starts, end = [0] * dimension, 1
    for _ in range(degree):
        stop = end
        # Each input multiplies those terms of the last degree that hold no earlier input.
        for axis, start in enumerate(starts):
            np.multiply(terms[start:stop], points[:, axis], out=terms[end : end + stop - start])
            starts[axis], end = end, end + stop - start
    return terms


def _least_squares(terms: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The coefficients, and each output's mean squared leave-one-out error."""
    inverse = np.linalg.pinv(terms, rcond=1e-12)
    coefficients = inverse @ values
    leverage = np.einsum("ij,ji->i", terms, inverse)
    left_out = (values - terms @ coefficients) / np.maximum(1 - leverage, 1e-12)[:, None]
    return coefficients, np.mean(left_out**2, axis=0)


class Polynomial:
    """With no degree given, each output gets the one with the least leave-one-out error."""

    def __init__(self, points: Floats, values: Floats, degree: int | None) -> None:
        count, dimension = points.shape
        most = min(count - 1, MAX_TERMS, MAX_ENTRIES // count)
        affordable = [p for p in range(2, MAX_DEGREE + 1) if term_count(dimension, p) <= most]
        degrees = [degree] if degree else [1, *affordable]
        terms = monomials(points, degrees[-1]).T
        fits, errors = zip(
            *(_least_squares(terms[:, : term_count(dimension, p)], values) for p in degrees), strict=True
        )
        best = np.argmin(errors, axis=0)
        self.degree = degrees[best.max()]
        self.coefficients = np.zeros((term_count(dimension, self.degree), values.shape[1]))
        for output, choice in enumerate(best):
            self.coefficients[: len(fits[choice]), output] = fits[choice][:, output]

    def __call__(self, points: Floats) -> Floats:
        terms, outputs = self.coefficients.shape
        rows = 32 * max(1, _BLOCK // (32 * (terms + outputs)))
        # Every product has the same shape, so that a value is rounded alike in every batch.
        padded = np.zeros((len(points) + -len(points) % rows, points.shape[1]), order="F")
        padded[: len(points)] = points
        values = np.empty((len(padded), outputs))
        for first in range(0, len(padded), rows):
            block = slice(first, first + rows)
            np.matmul(monomials(padded[block], self.degree).T, self.coefficients, out=values[block])
        return values[: len(points)]
