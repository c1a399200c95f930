"""The raw values that tails are estimated from, as the samples of a chain of models."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from hpcmf.arrays import Floats, Group, Ints
from hpcmf.campaign.state import TailState
from hpcmf.models.addresses import (
    PICKED,
    Purpose,
    group_of,
    is_sampled,
    purpose_of,
    stream_of,
)
from hpcmf.models.outputs import Layout
from hpcmf.statistics.moments import HEAD
from hpcmf.statistics.quantities import Tail
from hpcmf.statistics.tails import chains
from hpcmf.statistics.tails.estimator import Samples, TailEstimator, condensed
from hpcmf.statistics.tails.links import FAILED, FOLDS, Link
from hpcmf.statistics.tails.picks import Wave
from hpcmf.store.archive import Archive
from hpcmf.tasks import Batch

# Per stream. A pool takes 64 MB for each output, and shows a probability of 10⁻⁵ to about a tenth.
# Coupled samples take some thirty times the memory and time of the pool's.
LARGEST_POOL, MOST_COUPLED = 2**23, 2**18
# The tail that a chain is chosen for when none is given. The choice hardly depends on it.
USUAL_TAIL = 0.05


def room_in(stream: int) -> int:
    return LARGEST_POOL if len(group_of(stream)) == 1 and not stream & PICKED else MOST_COUPLED


def outputs_for(tails: Sequence[Tail], state: TailState) -> list[str]:
    """Those of these tails, and those that picks have depended on."""
    return _with_ruled([tail.output for tail in tails], state.waves) if tails else []


def _with_ruled(outputs: Sequence[str], waves: Sequence[Wave]) -> list[str]:
    ruled = (output for wave in waves for rule in wave.rules if rule for output in rule.strata)
    return list(dict.fromkeys([*outputs, *ruled]))


class _Series:
    def __init__(self, columns: int) -> None:
        self.rows, self.ready = np.empty((0, columns)), 0
        self._ahead: dict[int, int] = {}

    def add(self, start: int, rows: Floats) -> None:
        if (stop := start + len(rows)) > len(self.rows):
            grown = np.empty((max(stop, min(2 * len(self.rows), LARGEST_POOL)), rows.shape[1]))
            grown[: len(self.rows)], self.rows = self.rows, grown
        self.rows[start:stop], self._ahead[start] = rows, stop
        while self.ready in self._ahead:
            self.ready = self._ahead.pop(self.ready)


class TailSamples:
    """Of some scalar outputs. With `unbiased`, the pilot serves the links and all the rest the estimate."""

    def __init__(self, layout: Layout, outputs: Collection[str], stored: Archive, unbiased: bool) -> None:
        self.layout, self.outputs, self.unbiased = layout, list(outputs), unbiased
        self._series: dict[tuple[int, int], _Series] = {}
        self._links: dict[tuple[Group, str], dict[tuple[int, ...], Link]] = {}
        self._condensed: dict[tuple[int, int, str], tuple[int, tuple[Floats, Ints, Floats]]] = {}
        for stream, model in stored.series if outputs else ():
            for batch in stored.batches(stream, model):
                if batch.start >= room_in(stream):
                    break
                self.add([batch])

    def add(self, batches: Iterable[Batch]) -> None:
        for batch in batches if self.outputs else ():
            room, given = room_in(batch.stream) - batch.start, self.layout.columns[batch.model]
            if room > 0 and is_sampled(batch.stream & ~PICKED):
                rows = batch.values[
                    :room, [given[name].start if name in given else 0 for name in self.outputs]
                ]
                if batch.points is not None and batch.stream & PICKED:
                    rows = np.hstack([rows, batch.points[:room]])
                self._series.setdefault((batch.stream, batch.model), _Series(rows.shape[1])).add(
                    batch.start, rows
                )

    def ready(self, stream: int, models: Iterable[int]) -> int:
        """How many leading samples all these models have."""
        return min(each.ready if (each := self._series.get((stream, model))) else 0 for model in models)

    def streams(self, *models: int) -> dict[int, int]:
        """Those that have all these models and were not picked, with how many samples."""
        held = {
            stream
            for stream, _ in self._series
            if is_sampled(stream) and set(models) <= set(group_of(stream))
        }
        return {stream: count for stream in sorted(held) if (count := self.ready(stream, group_of(stream)))}

    def counted(self, *models: int) -> int:
        return sum(count for stream, count in self.streams(*models).items() if self._counts(stream))

    def fitted(self, *models: int) -> dict[int, int]:
        return {stream: count for stream, count in self.streams(*models).items() if self._fits(stream)}

    def values(self, stream: int, model: int, output: str, count: int) -> Floats:
        """A failure is NaN in the high-fidelity model, as if it had not run, and `FAILED` in the others."""
        values = (
            self._series[stream, model].rows[:count, self.outputs.index(output)] if count else np.empty(0)
        )
        return np.where(np.isnan(values), FAILED, values) if model and np.isnan(values).any() else values

    def correlation(self, first: int, second: int, output: str) -> float:
        streams = self.fitted(first, second).items()
        pair = (
            np.concatenate(
                [np.empty(0), *(self.values(stream, model, output, min(n, HEAD)) for stream, n in streams)]
            )
            for model in (first, second)
        )
        return chains.correlation(*pair)

    def giving(self, models: Iterable[int], outputs: Iterable[str]) -> list[int]:
        wanted = set(outputs)
        return [model for model in models if wanted <= self.layout.columns[model].keys()]

    def estimator(self, output: str, active: Group, state: TailState) -> TailEstimator:
        """With the campaign's picks if they serve the output, and else with the best chain for it."""
        if not state.waves or len(self.giving(state.chain, [output])) < len(state.chain):
            state = TailState(self._best_in_hand(output, active))
        return self.of_chain(state, output)

    def of_chain(self, state: TailState, output: str) -> TailEstimator:
        links = self._links.setdefault((state.chain, output), {})
        return TailEstimator(self._table(state, output), output, links)

    def _table(self, state: TailState, output: str) -> Samples:
        chain, waves = state.chain, self._complete(state.chain, state.waves)
        outputs, pairs = _with_ruled([output], waves), zip(chain, chain[1:], strict=False)
        coupled = dict(sorted(each for pair in pairs for each in self.streams(*pair).items()))
        indices, values = self._picked(chain, waves, outputs)
        streams = np.repeat([0, *coupled], [len(indices), *coupled.values()])
        for name in outputs:
            blocks = [
                [
                    self.values(stream, m, name, n) if m in group_of(stream) else np.full(n, np.nan)
                    for m in chain
                ]
                for stream, n in coupled.items()
            ]
            values[name] = np.hstack([values[name], *blocks])
        places = np.concatenate([indices, *map(np.arange, coupled.values())])
        screened = (
            self._screened(stream, chain, output, count)
            for stream, count in self.streams(chain[-1]).items()
            if self._counts(stream)
        )
        centres, their_folds, counts = map(np.concatenate, zip(*screened, strict=True))
        fitted, counted = (
            np.isin(streams, [stream for stream in (0, *coupled) if serves(stream)])
            for serves in (self._fits, self._counts)
        )
        for stream in (each for each in coupled if state.counted and 0 in group_of(each)):
            counted &= (streams != stream) | (places < state.counted.get(stream, 0))
        return Samples(
            (centres, their_folds, counts), values, places % FOLDS, streams == 0, fitted, counted, waves
        )

    def _fits(self, stream: int) -> bool:
        return not self.unbiased or purpose_of(stream) == Purpose.PILOT

    def _counts(self, stream: int) -> bool:
        return not self.unbiased or purpose_of(stream) == Purpose.SAMPLING

    def _screened(self, stream: int, chain: Group, output: str, count: int) -> tuple[Floats, Ints, Floats]:
        key, values = (stream, chain[-1], output), self.values(stream, chain[-1], output, count)
        if len(chain) == 1:
            values = values[np.isfinite(values)]
            return values, np.zeros(len(values), dtype=int), np.ones(len(values))
        if key not in self._condensed or self._condensed[key][0] != count:
            self._condensed[key] = count, condensed(values)
        return self._condensed[key][1]

    def _complete(self, chain: Group, waves: Sequence[Wave]) -> list[Wave]:
        """As far as their picks are all here, and for as much of the pool as is."""
        pool, found, whole = stream_of(chain[-1:]), [], True
        for wave in waves:
            rules = list(wave.rules)
            for level, rule in reversed(list(enumerate(rules))):
                whole &= rule is None or rule.total <= self.ready(pool | PICKED, [chain[level]])
                rules[level] = rule if whole else None
            found.append(wave._replace(pool=min(wave.pool, self.ready(pool, chain[-1:])), rules=rules))
        return found

    def _picked(
        self, chain: Group, waves: Sequence[Wave], outputs: list[str]
    ) -> tuple[Ints, dict[str, Floats]]:
        pool, size = stream_of(chain[-1:]), max((wave.pool for wave in waves), default=0)
        picks = []
        for level, model in enumerate(chain[:-1]):
            total = max((rule.total for wave in waves if (rule := wave.rules[level])), default=0)
            picks.append(self._series[pool | PICKED, model].rows[:total, -1] if total else np.empty(0))
        indices = np.unique(np.concatenate([np.empty(0), *picks])).astype(int)
        indices = indices[indices < size]
        values = {name: np.full((len(chain), len(indices)), np.nan) for name in outputs}
        for name, table in values.items():
            table[-1] = self.values(pool, chain[-1], name, size)[indices]
            for row, model, own in zip(table, chain, picks, strict=False):
                found = self.values(pool | PICKED, model, name, len(own))
                row[np.searchsorted(indices, own[own < size])] = found[own < size]
        return indices, values

    def _best_in_hand(self, output: str, active: Group) -> Group:
        """The chain whose variance, as normal outputs would have it, is least on the samples taken."""
        reference, *others = self.giving(active, [output])
        others = [model for model in others if self.counted(model) > self.counted(reference)]

        def link(finer: int, coarser: int) -> float:
            rho, shared = self.correlation(finer, coarser, output), self.counted(finer, coarser)
            return chains.residual_moments(rho, USUAL_TAIL)[1] / shared if rho and shared else np.inf

        return chains.best_chain(
            [reference, *sorted(others, key=self.counted)],
            link,
            lambda model: USUAL_TAIL * (1 - USUAL_TAIL) / max(self.counted(model), 1),
        )
