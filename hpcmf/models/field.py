"""Field-valued outputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import InputError
from hpcmf.limits import MAX_FIELD_SIZE


@dataclass(frozen=True, eq=False)
class Field:
    """An output of `size` numbers, whose error is measured in the norm of an inner product.

    `inner_product` is a vector of positive weights or a positive definite matrix, such as a mass matrix.
    The default weighs every entry by `1 / size`.
    """

    name: str
    size: int
    inner_product: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.size, int | np.integer) or not 1 <= self.size <= MAX_FIELD_SIZE:
            raise InputError(f"The size of field {self.name!r} must be from 1 to {MAX_FIELD_SIZE}.")
        _ = self.root

    @cached_property
    def root(self) -> Floats:
        """The inner product's square root: a vector, or a lower Cholesky factor."""
        given = np.full(self.size, 1 / self.size) if self.inner_product is None else self.inner_product
        weights = np.asarray(given.toarray() if hasattr(given, "toarray") else given, dtype=float)
        if weights.shape == (self.size,) and np.all(weights > 0):
            return np.sqrt(weights)
        if weights.shape == (self.size, self.size) and np.allclose(weights, weights.T):
            try:
                return np.linalg.cholesky(weights)
            except np.linalg.LinAlgError:
                pass
        raise InputError(
            f"The inner product of field {self.name!r} must be {self.size} positive weights "
            "or a symmetric positive definite matrix of that size."
        )
