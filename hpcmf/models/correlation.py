"""Rank correlation between inputs, through a Gaussian copula."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator
from scipy.special import ndtr, ndtri

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, unknown_name
from hpcmf.files.schema import Section, Text, validated
from hpcmf.files.text import parse_number

# Of a correlation: far above round-off, and far below what any number of samples could show.
_NEGLIGIBLE = 1e-10
_INSIDE = 2.0**-54, 1 - 2.0**-53  # an unbounded input is infinite at 0 and 1
_Number = Annotated[float, BeforeValidator(lambda cell: parse_number(cell) if type(cell) is str else cell)]


class _Table(Section):
    inputs: list[Text] | None = None
    matrix: list[list[_Number]]


class Copula:
    """Maps independent uniform numbers to ones with a given matrix of Spearman's rank correlations.

    Normal variables with the correlation `2 sin(π ρ / 6)` have the rank correlation `ρ` (Kruskal 1958),
    which every increasing map keeps.

    Args:
        given: a matrix over all the inputs, a table of `inputs` and `matrix`, or a labelled DataFrame.
        columns: the columns that each name stands for.
    """

    def __init__(self, given: Any, columns: Mapping[str, Sequence[int]], width: int) -> None:
        table = validated(_Table, _as_table(given), "rank_correlation")
        for name in table.inputs or ():
            if name not in columns:
                raise unknown_name("input in `rank_correlation`:", name, columns)
        order = range(width) if table.inputs is None else [k for name in table.inputs for k in columns[name]]
        if len(set(order)) < len(order):
            raise InputError("`rank_correlation` names an input twice. Name each once.")
        matrix = _checked(table.matrix, len(order))
        # The other inputs keep their draws, and the order in which inputs are named changes nothing.
        tied = sorted(np.flatnonzero(np.count_nonzero(matrix, axis=1) > 1), key=order.__getitem__)
        self.columns = [order[row] for row in tied]
        self.matrix = matrix[np.ix_(tied, tied)]
        factor = lower_factor(2 * np.sin(np.pi / 6 * self.matrix))
        if factor is None:
            raise InputError(
                "The entries of `rank_correlation` contradict each other, or nearly do: the matrix that they "
                "give the copula is not positive semidefinite. Check their signs, or move them towards 0."
            )
        self._factor = factor

    def __call__(self, unit: Floats) -> Floats:
        unit = np.array(unit, dtype=float, order="F")
        normal = correlated(ndtri(unit[:, self.columns].clip(*_INSIDE)), self._factor)
        unit[:, self.columns] = ndtr(normal).clip(*_INSIDE)
        return unit


def correlated(normal: Floats, factor: Floats) -> Floats:
    """`normal @ factor.T`, in a fixed order: how BLAS rounds a row depends on the size of its batch."""
    total = np.zeros(normal.shape, order="F")
    for k in range(len(factor)):
        total[:, k:] += normal[:, k, None] * factor[k:, k]
    return total


def lower_factor(correlation: Floats) -> Floats | None:
    """Cholesky's factor, or None. Unlike LAPACK's it takes a singular matrix, as a correlation of 1 gives."""
    rest, factor = correlation.copy(), np.zeros(correlation.shape)
    for k in range(len(rest)):
        if rest[k, k] > _NEGLIGIBLE:
            factor[k:, k] = rest[k:, k] / np.sqrt(rest[k, k])
            rest[k:, k:] -= np.outer(factor[k:, k], factor[k:, k])
    # Beside a pivot that was passed over, a semidefinite matrix has at most the pivot's square root.
    return factor if (np.abs(rest) <= np.sqrt(_NEGLIGIBLE)).all() else None


def _as_table(given: Any) -> Any:
    if hasattr(given, "loc") and all(isinstance(name, str) for name in given.columns):
        rows = given.loc[given.columns] if set(given.index) == set(given.columns) else given
        return {"inputs": list(given.columns), "matrix": rows.to_numpy().tolist()}
    if isinstance(given, Mapping):
        return given
    return {"matrix": np.asarray(given).tolist() if hasattr(given, "shape") else given}


def _checked(rows: list[list[float]], size: int) -> Floats:
    if len(rows) != size or any(len(row) != size for row in rows):
        raise InputError(
            f"`rank_correlation` needs {size} rows of {size} numbers, one for each input or vector entry. "
            'To correlate only some, name them: { inputs = ["a", "b"], matrix = [[1, 0.5], [0.5, 1]] }.'
        )
    matrix = np.array(rows).reshape(size, size)
    faults = {
        "has ones on its diagonal": np.diag(np.abs(matrix.diagonal() - 1)),
        "lies between -1 and 1": np.abs(matrix) - 1,
        "is symmetric": np.abs(matrix - matrix.T),
    }
    for rule, excess in faults.items():
        for row, column in np.argwhere(excess > _NEGLIGIBLE):
            raise InputError(
                f"`rank_correlation` has {matrix[row, column]:g} in row {row + 1}, column {column + 1}. "
                f"Correct it: a correlation matrix {rule}."
            )
    return (matrix + matrix.T) / 2
