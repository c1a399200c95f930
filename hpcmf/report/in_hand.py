"""The first stored samples of each model with their inputs, found without the problem or its models."""

from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.campaign.kept_inputs import independent_runs, leading_inputs
from hpcmf.campaign.state import CampaignState
from hpcmf.models.addresses import EXISTING, PICK_FREEZE, has_sampled_runs
from hpcmf.models.inputs import Inputs, Words
from hpcmf.models.outputs import Layout
from hpcmf.store.archive import Archive
from hpcmf.store.reading import Stored
from hpcmf.store.records import decoded

# With this many samples a share of the variance is known to about 0.01.
MOST_SAMPLES, MOST_NUMBERS = 4000, 2**22
# With so many the reference model speaks for itself, and with fewer than the least nothing can be seen.
ENOUGH, FEWEST = 2000, 20


class Seen(NamedTuple):
    """One model's `values[sample, output]`, and `points[sample, input]`, NaN where they are unknown."""

    model: int
    points: Floats
    values: Floats

    def with_inputs(self) -> "Seen":
        known = ~np.isnan(self.points).all(axis=1)
        return Seen(self.model, self.points[known], self.values[known])


class InHand:
    """Of the scalar `outputs`. A model that lacks one has NaN for it.

    Attributes:
        inputs: None unless the record describes them.
        kept: otherwise, the inputs that the campaign kept, by stream.
    """

    def __init__(self, stored: Stored, state: CampaignState, outputs: Sequence[str]) -> None:
        record, kept = stored.record, state.kept_inputs or {"points": {}, "words": []}
        self.outputs, self.names, self.models = list(outputs), list(record["inputs"]), record["models"]
        self.reference = state.estimator.active[0] if state.estimator else 0
        described = record.get("distributions")
        self.inputs = Inputs.from_description(described) if described else None
        self.kept = {int(stream): decoded(points) for stream, points in kept["points"].items()}
        self.words: Words = dict(kept["words"]) if self.inputs is None else self.inputs.words
        if self.inputs is not None:
            self.inputs.factors = state.factors
        self._stored, self._state, self._layout = stored, state, Layout.from_dict(record["layout"])
        self._seen: dict[int, Seen] = {}

    def read(self) -> None:
        with self._stored.archive() as archive:
            for model in {model for stream, model in archive.series if has_sampled_runs(stream)}:
                self._seen[model] = self._leading(archive, model)

    def of_reference(self, output: str) -> Floats:
        seen = self._seen.get(self.reference)
        return np.empty(0) if seen is None else seen.values[:, self.outputs.index(output)]

    def best(self, outputs: Sequence[str], with_inputs: bool) -> Seen | None:
        """The reference model if it has enough samples, and else the model that should mislead least.

        A share of the variance from `n` samples has a squared error of about `1 / n`. One from a surrogate
        has about `(1 - ρ²) / 4` more.
        """
        columns, found = [self.outputs.index(output) for output in outputs], {}
        for model, whole in self._seen.items():
            seen = whole.with_inputs() if with_inputs else whole
            seen, count = seen._replace(values=seen.values[:, columns]), len(seen.values)
            if count < FEWEST or not (np.ptp(seen.values, axis=0) > 0).all():
                continue
            if model == self.reference and count >= ENOUGH:
                return seen
            weakest = np.min([self.correlation(output, model) ** 2 for output in outputs])
            # A surrogate that explains under half of the variance is another problem.
            if weakest >= 0.5:
                found[1 / count + (1 - weakest) / 4] = seen
        return found[min(found)] if found else None

    def correlation(self, output: str, model: int) -> float:
        """With the reference model; NaN if it is unknown."""
        known = self._stored.status.get("statistics", {"models": [], "outputs": []})
        if model == self.reference:
            return 1.0
        if self.models[model] not in known["models"] or output not in known["outputs"]:
            return np.nan
        covariance = np.array(known["covariance"][known["outputs"].index(output)], dtype=float)
        own = known["models"].index(self.models[model])
        return covariance[0, own] / (covariance[0, 0] ** 0.5 * covariance[own, own] ** 0.5 or np.nan)

    def source(self, seen: Seen, output: str | None = None) -> str:
        """Such as "2,000 runs of coarse, a surrogate"."""
        runs = f"{len(seen.values):,} runs of {self.models[seen.model]}"
        if seen.model == self.reference:
            return f"{runs}, the high-fidelity model"
        if output is None:
            return f"{runs}, a surrogate"
        rho = np.trunc(1e4 * self.correlation(output, seen.model)) / 1e4
        return f"{runs}, a surrogate whose correlation with {self.models[self.reference]} is {rho:g}"

    def _leading(self, archive: Archive, model: int) -> Seen:
        factors, given = self._state.factors, self._layout.columns[model]
        size = 1 if factors is None else factors.runs
        room = min(MOST_SAMPLES, MOST_NUMBERS // (len(self.names) + size * self._layout.widths[model]))
        counts = {s: archive.complete(s, [model]) for s in archive.streams() if has_sampled_runs(s)}
        points: list[Floats] = [np.empty((0, len(self.names)))]
        values: list[Floats] = [np.empty((0, len(self.outputs)))]
        for done, stream in enumerate(streams := sorted(filter(counts.get, counts), key=counts.__getitem__)):
            rows = independent_runs(room // (len(streams) - done), factors)
            if not len(rows := rows[rows < counts[stream]]):
                continue
            room -= len(rows)
            raw = archive.read(stream, model, 0, int(rows[-1]) + 1)[rows]
            own = np.full((len(raw), len(self.outputs)), np.nan)
            for place, output in enumerate(self.outputs):
                own[:, place] = raw[:, given[output].start] if output in given else np.nan
            succeeded = ~np.isnan(raw[:, 0])
            points.append(self._points(archive, stream, model, len(raw))[succeeded])
            values.append(own[succeeded])
        return Seen(model, np.concatenate(points), np.concatenate(values))

    def _points(self, archive: Archive, stream: int, model: int, count: int) -> Floats:
        if stream & EXISTING:
            batches = takewhile(lambda batch: batch.start < count, archive.batches(stream, model))
            return np.concatenate([batch.points for batch in batches])[:count]
        if self.inputs is not None:
            return leading_inputs(self.inputs, self._stored.record["seed"], stream, count)
        points = np.full((count, len(self.names)), np.nan)
        kept = self.kept.get(stream & ~PICK_FREEZE, points)[:count]
        points[: len(kept)] = kept
        return points
