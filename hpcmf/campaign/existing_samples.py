"""Existing runs as samples: which runs share their inputs, and whether those look drawn at random."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from hpcmf.arrays import Floats, Ints
from hpcmf.config.existing import RunFile, Runs, read_existing
from hpcmf.config.settings import Settings
from hpcmf.errors import InputError
from hpcmf.models.addresses import (
    EXISTING,
    SCRAMBLED,
    Addresses,
    Purpose,
    is_sampled,
    stream_of,
)
from hpcmf.models.problem import Problem
from hpcmf.statistics.conformity import LARGER, departures

# Draws to compare the inputs with: at least, at most, and at most as numbers.
FEWEST_DRAWS, MOST_DRAWS, MOST_NUMBERS = 4096, 40_000, 10**7
# Two points are one if they differ by less than this share of each input's spread, as after rounding. With
# few inputs and many points it is less, so that fair draws come as close only once in a million tables.
ROUNDING, BY_CHANCE = 1e-4, 1e-6
SEARCHED_INPUTS, NEIGHBOURS, LEADING_DRAWS, DEPARTURES_NAMED = 8, 4, 64, 3


class ExistingSamples:
    """A sample is a point, with the values that any files give there.

    Attributes:
        given_in: `[sample, model]`, the number of the first file with that value, or the count of files.
        values: by model, a row for each sample.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self.files = problem, [read_existing(table, problem) for table in settings.existing]
        self.notes = [note for file in self.files for note in file.notes]
        every = [(number, runs) for number, file in enumerate(self.files) for runs in file.runs]
        points = np.concatenate([runs.points for _, runs in every])
        draws = min(
            max(LARGER * len(points), FEWEST_DRAWS), MOST_DRAWS, MOST_NUMBERS // max(points.shape[1], 1)
        )
        self._reference = problem.inputs.draw(Addresses(0, EXISTING, 0, draws))
        ordered = np.sort(self._reference, axis=0)
        self._continuous = np.flatnonzero((np.diff(ordered, axis=0) > 0).mean(axis=0) > 0.999)[
            :SEARCHED_INPUTS
        ]
        self._spreads = ordered[3 * draws // 4] - ordered[draws // 4]
        alike = self._first_alike(points) if len(self._continuous) else self._first_in_step(every)
        firsts, samples = np.unique(alike, return_inverse=True)
        self.points, self.random = points[firsts], np.concatenate([runs.random for _, runs in every])[firsts]
        self.given_in = np.full((len(firsts), len(problem.models)), len(self.files))
        self.values = {runs.model: np.full((len(firsts), runs.values.shape[1]), np.nan) for _, runs in every}
        parts = np.split(samples, np.cumsum([len(runs.points) for _, runs in every]))
        for (number, runs), own in zip(every, parts, strict=False):
            self._add(number, runs, own)
        for file in self.files:
            self._refuse_own_draws(file, settings.seed)
            self._doubt(file)

    def count(self, model: int) -> int:
        """Of the runs that enter the estimate."""
        return int(np.sum(self.random & (self.given_in[:, model] < len(self.files))))

    def has_failures(self) -> bool:
        given = self.given_in < len(self.files)
        return any(np.isnan(rows[self.random & given[:, m]]).any() for m, rows in self.values.items())

    def for_training(self, model: int) -> tuple[Floats, Floats]:
        """Points and values. Runs that enter the estimate would make a fit look better than it is."""
        values = self.values.get(model, np.full((len(self.points), self._problem.width(model)), np.nan))
        rows = np.flatnonzero(~self.random & ~np.isnan(values[:, 0]))
        rows = np.random.default_rng(0).permutation(rows)  # a fit may take only the first so many
        return self.points[rows], values[rows]

    def _add(self, number: int, runs: Runs, samples: Ints) -> None:
        name, model = self.files[number].name, self._problem.models[runs.model]
        for row in np.flatnonzero(runs.random != self.random[samples]):
            raise InputError(
                f"{name}, line {runs.lines[row]}: these inputs are given both with and without random = "
                "true. A run either enters the estimate or trains surrogates, so keep it in one table."
            )
        # Of repeats, one that succeeded is kept.
        order = np.argsort(np.isnan(runs.values[:, 0]), kind="stable")
        new = order[np.unique(samples[order], return_index=True)[1]]
        new = new[self.given_in[samples[new], runs.model] > number]
        values = self.values[runs.model]
        values[samples[new]], self.given_in[samples[new], runs.model] = runs.values[new], number
        sizes = np.nan_to_num(abs(runs.values)).max(axis=0)
        differs = (abs(values[samples] - runs.values) > ROUNDING * sizes).any(axis=1)
        for row in np.flatnonzero(differs & runs.random & (not model.stochastic)):
            raise InputError(
                f"{name}, line {runs.lines[row]}: an earlier run of {model.name!r} has the same inputs and "
                "other outputs. Keep one of them, or check `model`."
            )
        if repeats := len(samples) - len(new):
            self.notes.append(f"{repeats:,} runs of {model.name!r} in {name} repeat others, and count once.")
        if failed := np.sum(np.isnan(runs.values[new, 0]) & ~runs.random[new]):
            self.notes.append(
                f"{failed:,} runs of {model.name!r} in {name} have no result, and are not used."
            )

    def _nearest(self, points: Floats, others: Floats, count: int) -> Ints:
        """For each of `others`, up to so many of the `points` that equal it, and then `len(points)`."""
        columns = self._continuous
        reach = min(ROUNDING, (BY_CHANCE / len(points) / len(others)) ** (1 / len(columns)))
        tree, scaled = (each[:, columns] / self._spreads[columns] for each in (points, others))
        from scipy.spatial import KDTree  # slow to load

        found = KDTree(tree).query(scaled, range(1, count + 1), p=np.inf, distance_upper_bound=reach)[1]
        for near in found.T:
            rows = np.flatnonzero(near < len(points))
            apart = abs(points[near[rows]] - others[rows]) > ROUNDING * self._spreads + 1e-6 * abs(
                others[rows]
            )
            near[rows[apart.any(axis=1)]] = len(points)
        return found

    def _first_alike(self, points: Floats) -> Ints:
        """For each run, the first one with its inputs."""
        distinct, firsts, which = np.unique(points, axis=0, return_index=True, return_inverse=True)
        firsts = np.append(firsts, len(points))[self._nearest(distinct, distinct, NEIGHBOURS)].min(axis=1)
        alike = firsts[which.ravel()]
        while (alike != alike[alike]).any():
            alike = alike[alike]
        return alike

    @staticmethod
    def _first_in_step(every: Sequence[tuple[int, Runs]]) -> Ints:
        """Discrete inputs repeat by chance. Runs then share a sample by address, or in equal lists."""
        keys: list[object] = []
        for number, runs in every:
            if runs.addresses is not None:
                keys += [(number, *address) for address in runs.addresses.tolist()]
            else:
                whole = hash(runs.points.tobytes()) if runs.points.size else (number, runs.model)
                keys += [(whole, row) for row in range(len(runs.points))]
        firsts: dict[object, int] = {}
        return np.array([firsts.setdefault(key, run) for run, key in enumerate(keys)])

    def _refuse_own_draws(self, file: RunFile, seed: int) -> None:
        """Runs from an earlier campaign with this seed would be drawn again, and count twice."""
        inputs, streams = self._problem.inputs, set(_likely_streams(file, len(self._problem.models)))
        count = max(min(LEADING_DRAWS, MOST_NUMBERS // max(len(inputs) * len(streams), 1)), 1)
        drawn = [inputs.draw(Addresses(seed, stream, 0, count)) for stream in streams]
        if len(self._continuous):
            points = np.unique(np.concatenate([runs.points for runs in file.runs]), axis=0)
            again = bool((self._nearest(points, np.concatenate(drawn), 1) < len(points)).any())
        else:
            again = any(self._begins_with(runs, draws) for runs in file.runs for draws in drawn)
        if again:
            raise InputError(
                f"{file.name} holds points that a campaign with the seed {seed} drew, so this one would draw "
                f"them again. Give it another, such as seed = {seed + 1}."
            )

    def _begins_with(self, runs: Runs, draws: Floats) -> bool:
        """Whether a stream's discrete points stand in a row, more of them than chance would have it."""
        by_chance = (self._reference[1:] == self._reference[:-1]).all(axis=1).mean()
        for start in [0] if runs.addresses is None else np.flatnonzero(runs.addresses[:, 1] == 0).tolist():
            points = runs.points[start : start + len(draws)]
            leading = np.append((points == draws[: len(points)]).all(axis=1), False).argmin()
            if max(by_chance, 1 / FEWEST_DRAWS) ** leading < BY_CHANCE:
                return True
        return False

    def _doubt(self, file: RunFile) -> None:
        inputs, found = self._problem.inputs, dict[str, None]()
        for runs in file.runs:
            for column, name in enumerate(inputs.names):
                if column not in inputs.varying:
                    low = high = self._reference[0, column]
                elif name in inputs.marginals and inputs.transform is None:
                    low, high = inputs.marginals[name].support()
                else:
                    continue
                values = runs.points[:, column]
                beyond = abs(values - values.clip(low, high)) > ROUNDING * (
                    self._spreads[column] or abs(values)
                )
                for row in np.flatnonzero(beyond & runs.random)[:1]:
                    found[f"{name!r} cannot be {values[row]:.6g}, as it is in line {runs.lines[row]}"] = None
            found |= dict.fromkeys(departures(runs.points[runs.random], self._reference, inputs.names))
        if found:
            self.notes.append(
                f"The inputs in {file.name} do not look like random draws from their distributions: "
                f"{'; '.join(list(found)[:DEPARTURES_NAMED])}. If they are not, the estimates are biased. "
                "Correct the distributions, or set random = false."
            )


def _likely_streams(file: RunFile, models: int) -> Iterator[int]:
    """Those that an export names, the pilot's, and as many others as can be tried at once."""
    for runs in file.runs:
        streams = [] if runs.addresses is None else np.unique(runs.addresses[:, 0]).tolist()
        yield from (stream for stream in streams if is_sampled(stream) and not stream & EXISTING)
    for size in range(1, models + 1) if models <= 5 else (1, models):
        for group in combinations(range(models), size):
            for purpose in Purpose.SAMPLING, Purpose.PILOT:
                yield from (stream_of(group, purpose), stream_of(group, purpose) | SCRAMBLED)
