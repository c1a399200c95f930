"""The kinds of input. Each maps uniform numbers to its values, with one column of both for each entry."""

import hashlib
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, unknown_name
from hpcmf.files.schema import folded
from hpcmf.files.tables import Table, read_table
from hpcmf.files.text import NotANumber, parse_number
from hpcmf.limits import MAX_VECTOR_SIZE
from hpcmf.models.correlation import correlated, lower_factor

LARGEST_WHOLE = 2**53  # beyond it, a float does not hold every whole number
Value = int | float | str


class Marginal:
    """Attributes:
    shape: `()`, or `(size,)` for a vector.
    whole: its values are whole numbers.
    words: its values, where some are words. The column then holds their positions in this list.
    ordered: each value grows with its own uniform number, so that it can be given a rank correlation.
    """

    shape: tuple[int, ...] = ()
    whole, ordered, constant = False, True, False
    words: tuple[Value, ...] = ()

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    def quantile(self, unit: Floats) -> Floats:
        """From `(n, size)` to `(n, size)`."""
        raise NotImplementedError

    def fingerprints(self, unit: Floats, draws: Floats) -> list[list[float]]:
        """For each column, numbers that change whenever its distribution does."""
        return draws.T.tolist()

    def description(self) -> Any:
        """As JSON: a campaign file's table, or `[family, args, kwds, size]`. None if neither says all."""
        return None


class Distribution(Marginal):
    """A frozen SciPy distribution. Parameters that are arrays, or a `size`, make a vector of it."""

    def __init__(self, frozen: Any, size: int | None = None) -> None:
        self.frozen, self.family = frozen, _family(frozen)
        quantile: Any = getattr(frozen, "ppf", None) or getattr(frozen, "icdf", None)
        self._quantile = quantile
        try:
            median = np.asarray(quantile(0.5), dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                "It needs a frozen univariate SciPy distribution such as stats.norm(0, 1), a number or a "
                "table. Anything else can be drawn by a `sampler`."
            ) from None
        if not np.isfinite(median).all():
            raise InputError("Its distribution has invalid parameters; check its scale.")
        if median.ndim > 1 or not median.size or (size and median.shape not in ((), (size,))):
            raise InputError(f"Its parameters have the shape {median.shape}. Give one for each entry.")
        self.shape = median.shape if size is None else (size,)
        if hasattr(frozen, "pmf"):
            self.whole = _takes_whole_values(frozen, median)
        # SciPy's argument checks cost several times the arithmetic, so the commonest families skip them.
        if self.family in ("uniform", "norm"):
            given = dict(zip(("loc", "scale"), frozen.args, strict=False)) | frozen.kwds
            loc, scale = np.asarray(given.get("loc", 0), float), np.asarray(given.get("scale", 1), float)
            self._quantile = partial(_placed, self.family == "norm", loc, scale)

    def quantile(self, unit: Floats) -> Floats:
        return self._quantile(unit) if self.shape else np.reshape(self._quantile(unit[:, 0]), (-1, 1))

    def fingerprints(self, unit: Floats, draws: Floats) -> list[list[float]]:
        prints = draws.T.tolist()
        # Discrete draws may survive a change of the distribution.
        if hasattr(self.frozen, "cdf") and any(len(set(each)) < len(each) for each in prints):
            levels = np.nan_to_num(self.frozen.cdf(draws[:4] if self.shape else draws[:4, 0]))
            for each, more in zip(prints, levels.reshape(4, -1).T.tolist(), strict=True):
                each += more if len(set(each)) < len(each) else []
        return prints

    def description(self) -> Any:
        if self.family is None:
            return None
        arguments = [np.asarray(value, float).tolist() for value in self.frozen.args]
        keywords = {key: np.asarray(value, float).tolist() for key, value in self.frozen.kwds.items()}
        return [self.family, arguments, keywords, *self.shape]


def _placed(normal: bool, loc: Floats, scale: Floats, unit: Floats) -> Floats:
    return (ndtri(unit) if normal else unit) * scale + loc


def _family(frozen: Any) -> str | None:
    """Its name in `scipy.stats`, unless it is a user's own class."""
    generator = getattr(frozen, "dist", None)
    name = getattr(generator, "name", None)
    known = isinstance(name, str) and type(getattr(sys.modules.get("scipy.stats"), name, 0)) is type(
        generator
    )
    return name if known else None


def _takes_whole_values(frozen: Any, median: Floats) -> bool:
    """SciPy's discrete families step by 1. Those given by a list have it as `xk`."""
    listed = getattr(getattr(frozen, "dist", frozen), "xk", median)
    with np.errstate(all="ignore"):
        return bool((frozen.pmf(median) > 0).all() and not (median % 1).any() and not (listed % 1).any())


class Multinormal(Marginal):
    """SciPy's `multivariate_normal`: the mean plus a Cholesky factor times independent normal numbers."""

    ordered = False

    def __init__(self, frozen: Any) -> None:
        self.mean, self.covariance, self.shape = frozen.mean, frozen.cov, frozen.mean.shape
        if not np.allclose(frozen.cov, frozen.cov.T, rtol=1e-8, atol=1e-12 * frozen.cov.max()):
            raise InputError("Its covariance is not symmetric. Give the whole matrix.")
        sd = np.sqrt(frozen.cov.diagonal())
        divisor = np.where(sd > 0, sd, 1)
        factor = lower_factor(frozen.cov / np.outer(divisor, divisor))
        if factor is None:
            raise InputError("Its covariance is too nearly indefinite. Add a little to the diagonal.")
        self._factor = sd[:, None] * factor

    def quantile(self, unit: Floats) -> Floats:
        return correlated(ndtri(unit), self._factor) + self.mean

    def description(self) -> Any:
        mean, cov = self.mean.tolist(), self.covariance.tolist()
        return {"distribution": "multivariate_normal", "mean": mean, "cov": cov}


class Choice(Marginal):
    """One of a list of numbers or words. A constant is a list of one."""

    def __init__(self, values: Sequence[Value], weights: Floats | None = None) -> None:
        self.values, self.weights = list(values), np.ones(len(values)) if weights is None else weights
        self.whole = all(type(value) is int for value in values)
        if any(isinstance(value, str) for value in values):
            places = {word: place for place, word in enumerate(dict.fromkeys(values))}
            self.words, values = tuple(places), [places[word] for word in values]
        self.numbers = np.array(values, dtype=float)
        self.constant = bool(np.ptp(self.numbers[self.weights > 0]) == 0)
        self.ordered = not self.words and not self.constant
        self.arrange(np.argsort(self.numbers, kind="stable"))

    def arrange(self, order: Any) -> None:
        """Lay the values along the unit interval in this order."""
        order = order[self.weights[order] > 0]
        self._steps, edges = self.numbers[order], np.cumsum(self.weights[order])
        self._edges = edges[:-1] / edges[-1]

    def quantile(self, unit: Floats) -> Floats:
        return self._steps[np.searchsorted(self._edges, unit, side="right")]

    def fingerprints(self, unit: Floats, draws: Floats) -> list[list[float]]:
        # A few draws would miss an edit of one value among many, so a digest of all stands for them.
        content = (
            np.concatenate([self._steps, self._edges]).astype("<f8").tobytes() + ascii(self.words).encode()
        )
        return [[*map(float, hashlib.sha256(content).digest()[:16]), *unit[:, 0].tolist()]]

    def description(self) -> Any:
        return {"distribution": "choice", "values": self.values, "weights": self.weights.tolist()}


class Column(Choice):
    """A column of a data file. All the columns of one file follow the uniform number of the first."""

    def __init__(self, table: Table, name: str) -> None:
        self.table, cells = table, table.column(name)
        if all(cells) and not any(map(_is_number, cells)):
            super().__init__(cells)
            return
        numbers = table.numbers(name)
        written_whole = all(cell.lstrip("+-").isdecimal() for cell in cells)
        super().__init__([_value(int(cell)) for cell in cells] if written_whole else numbers.tolist())

    def description(self) -> Any:
        return None


def _is_number(cell: str) -> bool:
    try:
        parse_number(cell.removesuffix("%"))
    except InputError as error:
        return not isinstance(error, NotANumber)
    return True


class Declared(NamedTuple):
    """One input: a scalar, or a vector whose entries are those of its marginals in turn."""

    marginals: list[Marginal]
    is_vector: bool


class Reader:
    """Reads inputs as they are given, in Python or in a campaign file. Paths are relative to `base`."""

    def __init__(self, base: Path) -> None:
        self._base = base
        self.tables: dict[Path, Table] = {}

    def read(self, name: str, given: Any) -> Declared:
        try:
            declared = self._read(name, given)
            if not 1 <= sum(marginal.size for marginal in declared.marginals) <= MAX_VECTOR_SIZE:
                raise InputError(f"A vector must have from 1 to {MAX_VECTOR_SIZE:,} entries.")
        except InputError as error:
            raise InputError(f"Input {name!r}: {error}") from None
        return declared

    def _read(self, name: str, given: Any) -> Declared:
        if isinstance(given, Marginal):
            return Declared([given], bool(given.shape))
        if isinstance(given, Mapping):
            return self._from_table(name, given)
        if isinstance(given, str) and not _is_number(given):
            raise InputError(
                f'{given!r:.80} is not a distribution. Write {{ distribution = "normal", mean = 0, '
                'sd = 1 }, or for a fixed word { distribution = "constant", value = "steel" }.'
            )
        if isinstance(given, Real | str | np.ndarray):
            return _constants(parse_number(given) if isinstance(given, str) else given)
        if isinstance(given, list | tuple):
            if all(isinstance(item, Real | str | list | tuple) for item in given):
                raise InputError(
                    f"The list {given!r:.80} could be a range, a choice or a fixed vector. Give a table with "
                    'distribution = "uniform", `low` and `high`; "choice" and `values`; '
                    'or "constant" and `value`.'
                )
            return Declared([each for item in given for each in self._read(name, item).marginals], True)
        is_multinormal = type(given).__name__ == "multivariate_normal_frozen"
        marginal = Multinormal(given) if is_multinormal else Distribution(given)
        return Declared([marginal], bool(marginal.shape))

    def _from_table(self, name: str, table: Mapping[str, Any]) -> Declared:
        keys = {folded(key): value for key, value in table.items()}
        kind, size = folded(keys.get("distribution", "")), keys.get("size")
        if size is not None and not (str(size).isdecimal() and 1 <= (size := int(size)) <= MAX_VECTOR_SIZE):
            raise InputError(f"Give `size` as a whole number from 1 to {MAX_VECTOR_SIZE:,}.")
        if kind == "constant":
            return _constants(_only(table, "value")["value"])
        if kind == "choice":
            keys = _only(table, "values", "weights", "size")
            return Declared([_choice(keys["values"], keys.get("weights"))] * (size or 1), size is not None)
        if kind == "data":
            keys = _only(table, "file", "column")
            data, columns = self._table(keys["file"]), keys.get("column", name)
            is_vector = isinstance(columns, list | tuple)
            return Declared(
                [Column(data, str(each)) for each in (columns if is_vector else [columns])], is_vector
            )
        from hpcmf.models.distributions import distribution_of  # loads scipy.stats, which is slow

        frozen = distribution_of({key: value for key, value in table.items() if folded(key) != "size"})
        return self._read(name, frozen) if size is None else Declared([Distribution(frozen, size)], True)

    def _table(self, file: Any) -> Table:
        path = (self._base / Path(str(file).replace("\\", "/")).expanduser()).resolve()
        if path not in self.tables:
            self.tables[path] = read_table(path)
        return self.tables[path]


def shared_rows(marginals: Sequence[Marginal]) -> list[int]:
    """Make the columns of each data file keep to one row. Returns whose uniform numbers each takes."""
    files: dict[int, dict[int, Column]] = {}
    for index, marginal in enumerate(marginals):
        if isinstance(marginal, Column):
            files.setdefault(id(marginal.table), {})[index] = marginal
    leaders = list(range(len(marginals)))
    for columns in files.values():
        order = np.lexsort([column.numbers for column in reversed(columns.values())])
        for index, column in columns.items():
            column.arrange(order)
            leaders[index] = min(columns)
            column.ordered &= index == leaders[index]
    return leaders


def _only(table: Mapping[str, Any], required: str, *optional: str) -> dict[str, Any]:
    keys = {folded(key): value for key, value in table.items()}
    if len(keys) < len(table):
        raise InputError(f"Two of {', '.join(table)} mean the same. Keep one.")
    for key in keys:
        if key not in ("distribution", required, *optional):
            raise unknown_name("key", key, [required, *optional])
    if required not in keys:
        raise InputError(f"The key `{required}` is missing. Add it.")
    return keys


def _constants(given: Any) -> Declared:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    is_vector = isinstance(given, list | tuple)
    return Declared([Choice([_value(item)]) for item in (given if is_vector else [given])], is_vector)


def _choice(values: Any, weights: Any) -> Choice:
    if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
        raise InputError('Give `values` as a list, such as ["steel", "aluminium"].')
    if weights is not None:
        listed = weights if isinstance(weights, list | tuple | np.ndarray) else []
        weights = np.array([parse_number(str(weight)) for weight in listed])
        if len(weights) != len(values) or weights.min() < 0 or not 0 < weights.sum() < np.inf:
            raise InputError(
                f"Give {len(values)} `weights`, one for each value: none negative, and not all 0."
            )
    return Choice([_value(value) for value in values], weights)


def _value(given: Any) -> Value:
    if isinstance(given, str):
        return str(given)
    if isinstance(given, Integral) and not isinstance(given, bool):
        if abs(int(given)) > LARGEST_WHOLE:
            raise InputError(f"{given} has more digits than a float holds. Put it in quotes, as a word.")
        return int(given)
    if isinstance(given, Real) and not isinstance(given, bool) and np.isfinite(float(given)):
        return float(given)
    raise InputError(f"{given!r:.80} will not do. Give a finite number, or a word in quotes.")
