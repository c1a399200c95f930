"""Outputs: fields of many numbers, and where each output lies among the numbers that a model returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from hpcmf.errors import InputError
from hpcmf.limits import MAX_FIELD_SIZE
from hpcmf.models.meshes import FieldMesh


@dataclass(frozen=True, eq=False)
class Field:
    """An output of `size` numbers, whose error is measured in the norm of an inner product.

    `inner_product` is a vector of positive weights or a positive definite matrix, such as a mass matrix.
    The default weighs every entry by `1 / size`.
    """

    name: str
    size: int
    inner_product: Any = None
    mesh: FieldMesh | None = field(default=None, kw_only=True, repr=False)  # comes with its own mass matrix

    def __post_init__(self) -> None:
        if not isinstance(self.size, int | np.integer) or not 1 <= self.size <= MAX_FIELD_SIZE:
            raise InputError(f"The size of field {self.name!r} must be from 1 to {MAX_FIELD_SIZE}.")
        _ = self.matrix

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The inner product as a matrix."""
        given = np.full(self.size, 1 / self.size) if self.inner_product is None else self.inner_product
        try:
            matrix = sparse.diags_array(np.asarray(given, float)) if np.ndim(given) == 1 else given
            matrix = sparse.csr_array(matrix, dtype=float)
            if matrix.shape == (self.size, self.size) and (self.mesh or _is_positive_definite(matrix)):
                return matrix
        except (TypeError, ValueError, RuntimeError):
            pass
        raise InputError(
            f"The inner product of field {self.name!r} must be {self.size} positive weights "
            "or a symmetric positive definite matrix of that size."
        )


def _is_positive_definite(matrix: sparse.csr_array) -> bool:
    if not abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max():
        return False
    from scipy.sparse.linalg import splu  # slow to load

    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


class Layout:
    """All that reading stored values needs to know of a problem.

    Args:
        given: per model, the outputs that it returns, in its order.
        inner_products: a sparse matrix for each output that is a field.
    """

    def __init__(
        self, outputs: Sequence[str], given: Sequence[Sequence[str]], inner_products: Mapping[str, Any]
    ) -> None:
        self.outputs, self.given = tuple(outputs), [tuple(names) for names in given]
        self.inner_products = dict(inner_products)
        self.columns: list[dict[str, slice]] = []
        self.widths: list[int] = []
        self._entries: dict[int | None, list[str]] = {}
        for names in self.given:
            columns, width = {}, 0
            for name in names:
                columns[name] = slice(width, width := width + self.size(name))
            self.columns.append(columns)
            self.widths.append(width)

    def size(self, output: str) -> int:
        return int(self.inner_products[output].shape[0]) if output in self.inner_products else 1

    def entries(self, model: int | None = None) -> list[str]:
        """A name for each number that a model returns, or for those of all outputs: a field has `p[0]`."""
        if model not in self._entries:
            self._entries[model] = [
                f"{name}[{k}]" if name in self.inner_products else name
                for name in (self.outputs if model is None else self.given[model])
                for k in range(self.size(name))
            ]
        return self._entries[model]

    def to_dict(self) -> dict[str, Any]:
        matrices = {
            name: [matrix.data.tolist(), matrix.indices.tolist(), matrix.indptr.tolist()]
            for name, matrix in self.inner_products.items()
        }
        given = [list(names) for names in self.given]
        return {"outputs": list(self.outputs), "given": given, "inner_products": matrices}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        matrices = {name: sparse.csr_array(tuple(parts)) for name, parts in data["inner_products"].items()}
        return cls(data["outputs"], data["given"], matrices)
