"""The joint distribution of a problem's inputs.

A sample is a row of floats: a column for each scalar and for each entry of a vector. A word is held as its
position in the list of that input's words.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, check_names, unknown_name
from hpcmf.models.addresses import PICK_FREEZE, PICKED, Addresses, Use, addresses_of
from hpcmf.models.correlation import Copula
from hpcmf.models.factors import Factors
from hpcmf.models.labels import Columns, Unreadable, has_mask
from hpcmf.models.marginals import (
    LARGEST_WHOLE,
    Distribution,
    Marginal,
    Multinormal,
    Reader,
    Value,
    shared_rows,
)

Transform = Callable[[Floats], Any]
Sampler = Callable[[np.random.Generator, int], Any]
Words = Mapping[int, Sequence[Value]]  # by column

# A user's sampler always fills blocks of this size, so a row does not depend on the batch asked for.
SAMPLER_BLOCK = 256
# Two blocks of a rare event look alike by chance, up to once in 2,000 times. This many do not.
_BLOCKS_COMPARED = 6
# A rank correlation with the row has a standard deviation of 1/16 by chance, and this is four of them.
_TREND = 0.25


class Inputs:
    """Marginals, perhaps correlated and passed through a transform; or a user's sampler.

    Attributes:
        names: of the columns. The entries of a vector `k` are `k[0]`, `k[1]` and so on.
        places: for each input as it was named, its column, or the slice of a vector's.
        marginals: the SciPy distributions of the scalar inputs that have one.
        varying: the columns that are not constants.
        files: the data files that rows are drawn from.
        factors: in a campaign for Sobol' indices, what its pick-freeze samples are made of.
    """

    factors: Factors | None = None

    def __init__(
        self,
        inputs: Mapping[str, Any] | Sequence[str],
        transform: Transform | None = None,
        sampler: Sampler | None = None,
        rank_correlation: Any = None,
        base: Path = Path(),
    ) -> None:
        names = check_names("input", inputs)
        given = inputs if isinstance(inputs, Mapping) else {}
        if sampler is not None and (given or transform is not None or rank_correlation is not None):
            raise InputError(
                "With a sampler, give `inputs` as a list of names, and leave `transform` and "
                "`rank_correlation` out."
            )
        if sampler is None and names and not given:
            raise InputError("Give `inputs` as {name: SciPy distribution}, or give a `sampler` too.")
        self.transform, self.sampler = transform, sampler
        self.names = names
        self.places: dict[str, int | slice] = {name: column for column, name in enumerate(names)}
        self.marginals: dict[str, Any] = {}
        self._parts: list[tuple[Marginal, slice]] = []
        reader = Reader(base)
        if given:
            self._lay_out(given, reader)
        self.files = set(reader.tables)
        self._sources = [self._parts[k][1] for k in shared_rows([part for part, _ in self._parts])]
        self._kinds = [part for part, _ in self._parts for _ in range(part.size)]
        self.words = {column: part.words for column, part in enumerate(self._kinds) if part.words}
        self.copula = None if rank_correlation is None else self._copula(rank_correlation)
        if transform is not None and self.words:
            raise InputError("A `transform` takes numbers only. Leave it out, or give the words as numbers.")
        if sampler is None and transform is None:
            self.varying = [column for column, part in enumerate(self._kinds) if not part.constant]
            self._whole = [part.whole for part in self._kinds]
            return
        sizes = {name: len(self.columns_of(name)) for name in self.places}
        self._returned = Columns(
            sizes, "The sampler" if transform is None else "The transform", constants=transform is None
        )
        draws = self._repeatable_draws()
        if sampler is not None:
            self._require_fresh(draws)
        self.varying, self._whole = list(range(len(self))), (draws == np.round(draws)).all(axis=0).tolist()

    def __len__(self) -> int:
        return len(self.names)

    @property
    def independent(self) -> bool:
        """Whether each column is an increasing function of its own uniform number, and of no other."""
        plain = all(part.ordered or part.constant for part in self._kinds)
        return plain and self.sampler is None and self.transform is None and self.copula is None

    def ties(self) -> Iterator[tuple[str, list[int]]]:
        """Sets of columns that are drawn together, each with the reason. A transform may tie others."""
        following: dict[int, list[int]] = {}
        for (part, columns), source in zip(self._parts, self._sources, strict=True):
            following.setdefault(source.start, []).append(columns.start)
            for row in part.covariance if isinstance(part, Multinormal) else ():
                yield "are correlated by their covariance", (columns.start + np.flatnonzero(row)).tolist()
        yield from (("are columns of one data file", tied) for tied in following.values() if len(tied) > 1)
        if (copula := self.copula) is not None:
            for row in copula.matrix:
                yield "are correlated by `rank_correlation`", [copula.columns[k] for k in np.flatnonzero(row)]

    def values(self, point: Any) -> dict[str, Any]:
        """One sample's inputs by name, as a program is given them: each an int, float, str or list."""
        has_words = any(isinstance(point[column], str) for column in self.words)
        cells = self.cells((self.point(point) if has_words else np.asarray(point, dtype=float))[None])[0]
        return {name: cells[place] for name, place in self.places.items()}

    def cells(self, points: Floats) -> list[list[Value]]:
        """The rows as lists, with words as words and whole-number inputs as `int`."""
        cells = with_words(points, self.words)
        for column in np.flatnonzero(self._whole):
            numbers = points[:, column]
            exact = (numbers == np.round(numbers)) & (np.abs(numbers) <= LARGEST_WHOLE)
            cells[exact, column] = numbers[exact].astype(np.int64)
        return cells.tolist()

    def point(self, given: Any) -> Floats:
        """The row for one sample's inputs, which are given in order or by name."""
        sizes = {name: len(self.columns_of(name)) for name in self.places}
        if self.words and isinstance(given, Mapping) and given.keys() == sizes.keys():
            given = [cell for name in sizes for cell in np.array(given[name], dtype=object).ravel()]
        if self.words and np.size(given := np.array(given, dtype=object).ravel()) == len(self):
            for column, words in self.words.items():
                if given[column] not in words:
                    raise unknown_name(f"value of {self.names[column]!r}:", given[column], map(str, words))
                given[column] = words.index(given[column])
        try:
            return np.atleast_1d(Columns(sizes, "`x`").row(given))
        except Unreadable:
            raise InputError(f"Give one value for each input {self.names}, not {given!r:.200}.") from None

    def draw(self, addresses: Addresses) -> Floats:
        """The inputs of these samples, one row each."""
        if addresses.stream & PICK_FREEZE:
            assert self.factors is not None
            return self.factors.points(self, addresses)
        if self.sampler is None:
            return self.from_unit(addresses.uniforms(Use.INPUTS, 0, len(self)))
        return np.concatenate([self._sampled(self.sampler, run) for run in addresses.runs()])

    def dimensions(self, stream: int) -> int:
        """How many numbers a sample's inputs are drawn from. One for Sobol' indices has two points."""
        return len(self) * (2 if stream & PICK_FREEZE else 1)

    def located(
        self, seed: int, stream: int, start: int, count: int, points: Floats | None
    ) -> tuple[Addresses, Floats]:
        """The addresses and the inputs of a task or a batch, which has `points` if they were chosen."""
        addresses = addresses_of(seed, stream, start, count, points, self.dimensions(stream))
        return addresses, self.draw(addresses) if points is None or stream & PICKED else points

    def _sampled(self, sampler: Sampler, addresses: Addresses) -> Floats:
        first, skipped = divmod(addresses.start, SAMPLER_BLOCK)
        blocks = [
            self._checked(sampler(addresses.generator(Use.SAMPLER, block), SAMPLER_BLOCK), SAMPLER_BLOCK)
            for block in range(first, (addresses.start + addresses.count - 1) // SAMPLER_BLOCK + 1)
        ]
        return np.concatenate(blocks)[skipped : skipped + addresses.count]

    def from_unit(self, unit: Floats) -> Floats:
        """Map points of the unit cube to inputs, so that uniform points get the inputs' distribution.

        The cube has a dimension for each column. Constants ignore theirs, and so do a data file's columns
        but the first.
        """
        if self.sampler is not None:
            raise InputError("This needs the inputs' marginals: use `transform` in place of `sampler`.")
        unit = unit if self.copula is None else self.copula(unit)
        points = np.empty(unit.shape, order="F")
        for (part, columns), source in zip(self._parts, self._sources, strict=True):
            points[:, columns] = part.quantile(unit[:, source])
        return points if self.transform is None else self._checked(self.transform(points), len(unit))

    @cached_property
    def fingerprint(self) -> dict[str, list[float]]:
        """A few numbers for each column, which change whenever its distribution does."""
        addresses = Addresses(0, 0, 0, 16)
        draws, unit = self.draw(addresses), addresses.uniforms(Use.INPUTS, 0, len(self))
        prints = draws.T.tolist()
        for (part, columns), source in zip(self._parts, self._sources, strict=True):
            own = part.fingerprints(unit[:, source], draws[:, columns])
            if self.transform is None or isinstance(part, Distribution):
                prints[columns] = own
            else:
                prints[columns] = [[*drawn, *more] for drawn, more in zip(prints[columns], own, strict=True)]
        if self.copula is not None:  # discrete draws may survive a change of it
            for column, row in zip(self.copula.columns, self.copula.matrix.tolist(), strict=True):
                prints[column] = [*prints[column], *row]
        return dict(zip(self.names, prints, strict=True))

    def description(self) -> dict[str, Any] | None:
        """Each input's distribution as JSON, or None if that would not say it all."""
        if self.sampler is not None or self.transform is not None or self.copula is not None:
            return None
        described, parts = {}, {columns.start: part for part, columns in self._parts}
        for name, place in self.places.items():
            entries = [parts[column].description() for column in self.columns_of(name) if column in parts]
            if None in entries:
                return None
            described[name] = entries[0] if isinstance(place, int) else {"entries": entries}
        return described

    @classmethod
    def from_description(cls, described: Mapping[str, Any]) -> "Inputs":
        from scipy import stats

        kinds = stats.rv_continuous | stats.rv_discrete
        families = {key: each for key, each in vars(stats).items() if isinstance(each, kinds)}

        def rebuilt(entry: Any) -> Any:
            if isinstance(entry, Mapping):
                return [rebuilt(each) for each in entry["entries"]] if "entries" in entry else entry
            family, arguments, keywords, *size = entry
            return Distribution(families[family](*arguments, **keywords), *size)

        return cls({name: rebuilt(entry) for name, entry in described.items()})

    def _lay_out(self, given: Mapping[str, Any], reader: Reader) -> None:
        names: list[str] = []
        for name, entry in given.items():
            (parts, is_vector), start = reader.read(name, entry), len(names)
            stop = start
            for part in parts:
                self._parts.append((part, slice(stop, stop := stop + part.size)))
            names += [f"{name}[{k}]" for k in range(stop - start)] if is_vector else [name]
            self.places[name] = slice(start, stop) if is_vector else start
            if not is_vector and isinstance(parts[0], Distribution):
                self.marginals[name] = parts[0].frozen
        self.names = check_names("input", names)

    def columns_of(self, name: str) -> range:
        place = self.places[name]
        return range(place, place + 1) if isinstance(place, int) else range(place.start, place.stop)

    def _copula(self, given: Any) -> Copula:
        columns = {name: range(column, column + 1) for column, name in enumerate(self.names)}
        copula = Copula(given, columns | {name: self.columns_of(name) for name in self.places}, len(self))
        for column in copula.columns:
            if not self._kinds[column].ordered:
                raise InputError(
                    f"Input {self.names[column]!r} cannot have a rank correlation: it is a constant, a word, "
                    "or tied to other inputs already. Leave it out of `rank_correlation`."
                )
        return copula

    def _repeatable_draws(self) -> Floats:
        """Otherwise the models of a group would not see the same inputs."""
        first = self.draw(Addresses(0, 0, 0, SAMPLER_BLOCK))
        again = self.draw(Addresses(0, 0, 3, SAMPLER_BLOCK - 3))
        spread = np.nan_to_num(np.ptp(first, axis=0), posinf=0)
        if not np.allclose(first[3:], again, rtol=1e-9, atol=1e-9 * spread, equal_nan=True):
            raise InputError(
                "The same sample got different inputs when drawn twice. A sampler must use the generator "
                "that it is given, and a transform must treat each row by itself."
            )
        return first

    def _require_fresh(self, first: Floats) -> None:
        """Otherwise a campaign would go over the same few samples, and its error bar would still shrink."""
        repeats = (first != first[0]).any(axis=0) & ~np.isnan(first).all(axis=0)
        ordered = np.sort(first, axis=0)
        # A few values in fixed proportions are a fair design. Many, only shuffled, are a file's first rows.
        shuffled = (np.diff(ordered, axis=0) > 0).sum(axis=0) > SAMPLER_BLOCK // 2
        level, moves, trends = (first == first[0]).all(axis=0), np.zeros(len(self), bool), _trends(first)
        for block in range(1, _BLOCKS_COMPARED):
            draws = self.draw(Addresses(0, 0, block * SAMPLER_BLOCK, SAMPLER_BLOCK))
            repeats &= np.isclose(draws, first, rtol=0, atol=0, equal_nan=True).all(axis=0)
            shuffled &= (np.sort(draws, axis=0) == ordered).all(axis=0)
            level &= (draws == draws[0]).all(axis=0)
            moves |= draws[0] != first[0]
            trends &= _trends(draws)
            if not (repeats | shuffled | level | trends).any():
                return
        for column in np.flatnonzero(repeats | shuffled):
            raise InputError(
                f"The sampler gives the same values of {self.names[column]!r} whatever its generator, so the "
                f"same {SAMPLER_BLOCK} would be used over and over. Draw with the generator that it is "
                "given, as in rows[generator.integers(len(rows), size=n)]."
            )
        for column in np.flatnonzero(level & moves):
            raise InputError(
                f"The sampler gives all its rows one value of {self.names[column]!r}. Draw one for each row, "
                "as in generator.normal(size=n)."
            )
        for column in np.flatnonzero(trends):
            raise InputError(
                f"The sampler's values of {self.names[column]!r} rise or fall with the row, so a model that "
                "runs on the first few would see only some. Draw each row independently of the others."
            )

    def _checked(self, returned: Any, rows: int) -> Floats:
        source = self._returned.source
        try:
            # Columns side by side would pass for rows, in a batch with as many rows as there are columns.
            points = self._returned.rows(returned, rows, in_pieces=self.transform is None)
        except Unreadable as error:
            raise InputError(f"{source} returned {error}") from None
        if has_mask(returned) and np.isnan(points).any():
            raise InputError(f"{source} returned masked values. Leave such rows out, or fill them in.")
        return points


def _trends(draws: Floats) -> Any:
    """Per column, whether Spearman's correlation with the row's position is beyond chance."""
    ranks = np.column_stack(
        [
            np.searchsorted(ordered, column, "left") + np.searchsorted(ordered, column, "right")
            for column, ordered in zip(draws.T, np.sort(draws, axis=0).T, strict=True)
        ]
    )
    ranks, rows = ranks - ranks.mean(axis=0), np.arange(len(draws)) - (len(draws) - 1) / 2
    return np.abs(rows @ ranks) > _TREND * np.linalg.norm(rows) * np.linalg.norm(ranks, axis=0)


def with_words(points: Floats, words: Words) -> Any:
    """An array of objects: floats, and in the columns of `words` the word at each position."""
    cells = points.astype(object)
    for column, listed in words.items():
        positions = points[:, column]
        if (positions != positions.round().clip(0, len(listed) - 1)).any():
            raise InputError(f"An input is one of {list(listed)!r:.200}, and has no values between them.")
        cells[:, column] = np.array(listed, dtype=object)[positions.astype(int)]
    return cells
