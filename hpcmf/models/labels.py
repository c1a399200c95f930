"""Numbers as Python code returns them: plain, masked, labelled by name, or in one piece for each name."""

import dataclasses
import re
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import nearest_name
from hpcmf.models.notes import note

_NUMBERS = frozenset({float, int, np.float64})
Sizes = tuple[tuple[str, int], ...]


class Unreadable(Exception):
    """Its message goes on from "Model 'fine' returned"."""


class Columns:
    """The named values that a model or a sampler must return. Masked values become NaN.

    Args:
        sizes: how many numbers each name stands for.
        source: who returns them, for a warning.
        others: names that mean something else in the problem, so that no such label may stand for these.
        constants: in a batch, one number may stand for all rows.
    """

    def __init__(
        self, sizes: Mapping[str, int], source: str, others: Iterable[str] = (), constants: bool = False
    ) -> None:
        self._constants = constants
        self.sizes, self.source, self.width = dict(sizes), source, sum(sizes.values())
        self._sizes, self._others = tuple(sizes.items()), tuple(name for name in others if name not in sizes)

    def is_ambiguous(self, count: int) -> bool:
        """Whether plain numbers for so many samples could be listed by sample or by name."""
        return count > 1 and count in (self.width, len(self.sizes))

    def row(self, returned: Any) -> Floats:
        """One sample's numbers."""
        if type(returned) is np.ndarray and returned.dtype.kind == "f" and returned.shape == (self.width,):
            return returned
        if type(returned) in (tuple, list) and _NUMBERS.issuperset(map(type, returned)):
            return self._shaped(np.array(returned, dtype=float), None)
        return self._read(returned, None)

    def rows(self, returned: Any, count: int, in_pieces: bool = True) -> Floats:
        """`(count, width)`. With `in_pieces`, a list or tuple may hold an array for each name."""
        if type(returned) in (list, tuple) and len(returned) == count > 0:
            first = returned[0]
            if isinstance(first, list | tuple) or _labels(first, False):
                return np.array([self.row(each) for each in returned]).reshape(count, self.width)
        return self._read(returned, count, in_pieces)

    def _read(self, returned: Any, count: int | None, in_pieces: bool = True) -> Floats:
        if hasattr(type(returned), "to_pandas") and getattr(returned, "ndim", 0) in (1, 2):
            returned = returned.to_pandas()  # an xarray, whose coordinates are its labels
        returned = self._by_own_names(_flattened(returned, count is not None))
        if labels := _labels(returned, count is not None):
            if (found := _matched(labels, self._sizes)) is not None:
                return self._joined([_piece(returned, keys) for keys in found], count)
            if not isinstance(returned, tuple) and not hasattr(type(returned), "to_numpy"):
                raise _lacking(labels, self.sizes)
            _accept_order(labels, self._sizes, self._others, self.source)
        in_pieces = in_pieces and isinstance(returned, list | tuple) and len(returned) == len(self.sizes)
        try:
            return self._shaped(numbers(returned), count)
        except Unreadable:
            if not in_pieces:
                raise
        return self._joined(list(returned), count)

    def _by_own_names(self, returned: Any) -> Any:
        """Pieces that each carry one of the names, such as `frame["drag"], frame["lift"]`, as a dict."""
        if type(returned) not in (list, tuple) or len(returned) != len(self.sizes):
            return returned
        named = {}
        for piece in returned:
            labels = _labels(piece, False)
            name = labels[0] if len(labels) == 1 else getattr(piece, "name", None)
            if not isinstance(name, str):
                return returned
            named[name] = _piece(piece, [name]) if len(labels) == 1 else piece
        return returned if _matched(tuple(named), self._sizes) is None else named

    def _shaped(self, values: Floats, count: int | None) -> Floats:
        if count is None:
            if values.size != self.width or values.ndim > 1:
                raise Unreadable(f"shape {values.shape}; it must return ({self.width},).")
            return values
        shape = (count, self.width)
        if values.shape != shape and not (self.width == 1 and values.shape == (count,)):
            raise Unreadable(f"shape {values.shape} for {count} samples; it must return {shape}.")
        return values.reshape(shape)

    def _joined(self, pieces: list[Any], count: int | None) -> Floats:
        values, start = np.empty((self.width,) if count is None else (count, self.width)), 0
        for piece, (name, size) in zip(pieces, self.sizes.items(), strict=True):
            if count is None and size == 1 and type(piece) in _NUMBERS:
                values[start] = piece
            else:
                array, shape = numbers(piece), (size,) if count is None else (count, size)
                if self._constants and array.ndim == 0 and size == 1:
                    array = np.broadcast_to(array, shape)
                if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
                    wanted = shape[:-1] if size == 1 else shape
                    raise Unreadable(
                        f"shape {array.shape} for {name!r}; it must return {wanted or 'a number'}."
                    )
                values[..., start : start + size] = array.reshape(shape)
            start += size
        return values


def numbers(returned: Any) -> Floats:
    try:
        values = np.asarray(_unmasked(returned))
        # NumPy would cast a complex number among objects to its real part.
        hides_complex = values.dtype.kind == "O" and any(map(np.iscomplexobj, values.flat))
        if returned is not None and values.dtype.kind in "fiubO" and not hides_complex:
            return values.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise Unreadable(f"{returned!r:.200}; it must return real numbers.")


def _unmasked(value: Any) -> Any:
    """NumPy drops the masks when it converts masked arrays, which leaves their fill values as data."""
    if isinstance(value, list | tuple) and not _NUMBERS.issuperset(map(type, value)):
        return [_unmasked(item) for item in value]
    if hasattr(type(value), "filled") and value.dtype.kind in "fiubO":
        return value.astype(float).filled(np.nan)
    return value


def has_mask(value: Any) -> bool:
    """Whether it is a masked array, or holds one."""
    if isinstance(value, list | tuple | Mapping):
        return any(map(has_mask, value.values() if isinstance(value, Mapping) else value))
    return hasattr(type(value), "filled")


def _flattened(value: Any, batch: bool) -> Any:
    """Labels of several levels become words in a row, so that they can speak against the order."""
    if not hasattr(type(value), "iloc") or (batch and value.ndim == 1):
        return value
    labels = value.axes[-1]
    if labels.nlevels == 1:
        return value
    return value.set_axis([" ".join(map(str, label)) for label in labels], axis=value.ndim - 1)


def _labels(value: Any, batch: bool) -> tuple[str, ...]:
    """Empty for plain numbers. In a batch, a Series is labelled by sample and not by name."""
    keys: Any = None
    if isinstance(value, Mapping):
        keys = value
    elif isinstance(value, np.ndarray | np.generic):
        keys = value.dtype.names
    elif isinstance(value, tuple):
        keys = getattr(value, "_fields", None)
    elif isinstance(value, SimpleNamespace):
        keys = vars(value)
    elif dataclasses.is_dataclass(value):
        keys = [field.name for field in dataclasses.fields(value)]
    elif hasattr(type(value), "columns"):
        keys = value.columns
    elif hasattr(type(value), "iloc") and not batch:
        keys = value.index
    return () if keys is None else tuple(key for key in keys if isinstance(key, str))


def _piece(value: Any, keys: list[str]) -> Any:
    by_attribute = isinstance(value, tuple) or not hasattr(value, "__getitem__")
    pieces = [getattr(value, key) if by_attribute else value[key] for key in keys]
    if len(pieces) == 1:
        return pieces[0]
    entries = [numbers(piece) for piece in pieces]
    if len({entry.shape for entry in entries}) > 1:
        raise Unreadable(f"{keys[0]!r} to {keys[-1]!r} in different shapes; they must have one.")
    return np.stack(entries, axis=-1)


@lru_cache(maxsize=256)
def _matched(labels: tuple[str, ...], sizes: Sizes) -> list[list[str]] | None:
    """Each name's label, or the labels `name[0]`, `name[1]`, ... of its entries. None if one has neither."""
    exact: dict[str, list[str]] = {}
    alike: dict[str, list[str]] = {}
    names = dict(sizes)
    for label in labels:
        exact.setdefault(label, []).append(label)
        if label not in names:
            alike.setdefault(_plain(label), []).append(label)

    def label_of(name: str) -> list[str]:
        found = exact.get(name) or alike.get(_plain(name), [])
        if len(found) > 1:
            raise Unreadable(f"{len(found)} values labelled {name!r}; it must return one.")
        return found

    matched = []
    for name, size in sizes:
        keys = label_of(name)
        if not keys and len(keys := [key for k in range(size) for key in label_of(f"{name}[{k}]")]) < size:
            return None
        matched.append(keys)
    return matched if len({key for keys in matched for key in keys}) == sum(map(len, matched)) else None


@lru_cache(maxsize=256)
def _accept_order(labels: tuple[str, ...], sizes: Sizes, others: tuple[str, ...], source: str) -> None:
    """Labels that are not the names leave only their order to go by, unless they speak against it."""
    names = [name for name, _ in sizes]
    owners = names if len(labels) == len(names) else [name for name, size in sizes for _ in range(size)]
    if len(labels) != len(owners):
        raise _lacking(labels, names)
    words = {name: _words(name) for name in (*names, *others)}
    for own, owner in zip(map(_words, labels), owners, strict=True):
        if not words[owner] <= own and any(each <= own for each in words.values()):
            raise _lacking(labels, names)
    if len(names) > 1:
        note(
            f"{source} labels its values {list(labels)!r:.200}. They are taken in this order as "
            f"{names!r:.200}. Use those names, and the order will not matter."
        )


def _lacking(labels: tuple[str, ...], names: Collection[str]) -> Unreadable:
    plain = set(map(_plain, labels))
    name = next((name for name in names if _plain(name) not in plain), next(iter(names), ""))
    near = nearest_name(name, [label for label in labels if label not in names])
    advice = f"If {near!r} is meant, rename it." if near else "Add it, or rename a label."
    return Unreadable(f"values labelled {list(labels)!r:.200}, and none labelled {name!r}. {advice}")


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+", " ", name.casefold()).strip()


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())) or {name}
