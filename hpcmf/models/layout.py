"""Where each output lies among the numbers that a model returns."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from scipy import sparse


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
        for names in self.given:
            columns, width = {}, 0
            for name in names:
                columns[name] = slice(width, width := width + self.size(name))
            self.columns.append(columns)
            self.widths.append(width)

    def size(self, output: str) -> int:
        return int(self.inner_products[output].shape[0]) if output in self.inner_products else 1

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
