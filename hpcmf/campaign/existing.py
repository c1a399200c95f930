"""The phase that takes in existing runs, and evaluates the other models at their inputs.

The samples go into streams marked `EXISTING`, one for each group of models. Those drawn at random are then
samples like any others. The rest have the purpose `DESIGN`, which keeps them out of every estimate.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hpcmf.arrays import Floats, Group, Ints
from hpcmf.campaign.accounts import Accounts, Steps
from hpcmf.campaign.pilot import LARGEST, SMALLEST, Pilot, automatic_size, pilot_groups
from hpcmf.campaign.state import CampaignState
from hpcmf.errors import mismatch
from hpcmf.models.addresses import (
    EXISTING,
    Addresses,
    Purpose,
    Use,
    group_of,
    is_sampled,
    stream_of,
)
from hpcmf.models.surrogates.fitting import data_fits
from hpcmf.statistics.moments import block_size
from hpcmf.store.archive import Archive
from hpcmf.tasks import Batch, Task

# Of what is left of the budget, for the other models at random inputs. They help only if they also run more
# often alone, and twice this leaves room for that. Without a budget, it is of what the runs once cost.
RANDOM_SHARE = 1 / 3
# The same for other inputs, where the values only guide the plan.
GUIDING_SHARE = 0.02


class ExistingRuns:
    """Files that are first seen together are a lot. The state keeps the streams that each lot went into."""

    def __init__(self, accounts: Accounts, state: CampaignState, stored: Archive) -> None:
        self.accounts, self.campaign, self.state, self._stored = accounts, accounts.campaign, state, stored
        self._samples = self.campaign.existing
        self._digests = [file.digest() for file in self._samples.files] if self._samples else []
        self._guiding: dict[tuple[int, int], Floats] = {}
        known = [digest for lot in state.existing for digest in lot["files"]]
        if known != self._digests[: len(known)]:
            raise mismatch(
                "its existing runs have changed (further runs go in a file of their own, in a further "
                "[[existing]] table after the others)"
            )
        self._taken_in = len(known)

    def add(self, batches: Sequence[Batch]) -> None:
        for batch in batches:
            if (rows := self._guiding.get((batch.stream, batch.model))) is not None:
                rows = rows[batch.start : batch.start + batch.count]
                rows[:] = batch.values[: len(rows)]

    def steps(self) -> Steps[None]:
        accounts, campaign, ledger = self.accounts, self.campaign, self.accounts.ledger
        if self._samples is None:
            return
        if self._taken_in < len(self._digests):
            yield from Pilot(accounts, self.state).time_models(campaign.usable)
            self.state.existing.append({"files": self._digests[self._taken_in :], "streams": self._placed()})
        streams = self._streams()
        for stream in (stream for stream in streams if not is_sampled(stream) and len(group_of(stream)) > 1):
            for model in group_of(stream):
                shape = min(len(streams[stream][0]), LARGEST), campaign.problem.width(model)
                self._guiding[stream, model] = np.full(shape, np.nan)
                self.add(list(self._stored.batches(stream, model)))
        # Beyond its first block a stream is reduced as it comes, which needs the features' calibration.
        blocks = {stream: block_size(campaign.problem.layout, group_of(stream)) for stream in streams}
        if any(is_sampled(stream) and len(streams[stream][0]) > blocks[stream] for stream in streams):
            yield from self._complete({s: (rows[: blocks[s]], given) for s, (rows, given) in streams.items()})
            yield from accounts.sample({})
        yield from self._complete(streams)
        for stream in dict.fromkeys(stream for stream, _ in self._guiding):
            values = [self._guiding[stream, model] for model in group_of(stream)]
            good = ~np.isnan(np.hstack(values)).any(axis=1)
            if good.sum() >= SMALLEST:
                ledger.guides.append((group_of(stream), [each[good] for each in values]))

    def _complete(self, streams: dict[int, tuple[Ints, np.ndarray]]) -> Steps[None]:
        """The given values first, so that a stop cannot leave the others without them."""
        tasks = list(self._missing(streams))
        yield [task for task in tasks if task.values is not None]
        yield [task for task in tasks if task.values is None]
        if any(self._missing(streams)):
            raise self.accounts.ran_out("at the inputs of the existing runs")

    def _missing(self, streams: dict[int, tuple[Ints, np.ndarray]]) -> Iterator[Task]:
        assert (samples := self._samples) is not None
        for stream, (rows, given) in streams.items():
            for model in group_of(stream):
                for start, stop in self.accounts.ledger.gaps(stream, model, len(rows)):
                    edges = [start, *(start + 1 + np.flatnonzero(np.diff(given[start:stop, model]))).tolist()]
                    for first, last in zip(edges, [*edges[1:], stop], strict=True):
                        own = rows[first:last]
                        task = Task(stream, (model,), first, len(own), samples.points[own])
                        if given[first, model]:
                            yield task._replace(values=samples.values[model][own])
                        elif model in self.campaign.usable:
                            yield task

    def _in_order(self, first: int, stop: int) -> tuple[Ints, np.ndarray]:
        """The samples that these files bring, and which values they give. Those of one kind stand together.

        Within a kind the order is random, since a model may run on the first few and a table may be sorted.
        """
        assert (samples := self._samples) is not None
        earliest = samples.given_in.min(axis=1)
        rows = np.flatnonzero((first <= earliest) & (earliest < stop))
        rows = (
            Addresses(self.campaign.settings.seed, EXISTING, 0, 0)
            .generator(Use.INPUTS, first)
            .permutation(rows)
        )
        given = samples.given_in[rows] < stop
        order = np.lexsort((*~given.T[::-1], ~samples.random[rows]))
        return rows[order], given[order]

    def _streams(self) -> dict[int, tuple[Ints, np.ndarray]]:
        """Each stream's samples, and which models' values are given on them."""
        parts, first = defaultdict(list), 0
        for lot in self.state.existing:
            (rows, given), start = self._in_order(first, first := first + len(lot["files"])), 0
            for stream, count in lot["streams"]:
                parts[stream].append((rows[start : start + count], given[start : start + count]))
                start += count
        parts.pop(0, None)
        return {
            s: (np.concatenate([p[0] for p in own]), np.concatenate([p[1] for p in own]))
            for s, own in parts.items()
        }

    def _placed(self) -> list[list[int]]:
        """A stream and a count for each stretch of the new samples. Stream 0 is for those of no use."""
        assert (samples := self._samples) is not None
        campaign, accounts = self.campaign, self.accounts
        (rows, given), costs = self._in_order(self._taken_in, len(self._digests)), accounts.costs()
        kinds = np.column_stack([samples.random[rows], given])
        starts = np.flatnonzero(np.r_[len(rows) > 0, (kinds[1:] != kinds[:-1]).any(axis=1)]).tolist()
        room = {model: cap - accounts.timings.count(model) for model, cap in campaign.caps.items()}
        left = None if campaign.budget is None else max(campaign.budget - accounts.spent(), 0)
        allowances, placed = {True: RANDOM_SHARE * (left or 0), False: GUIDING_SHARE * (left or 0)}, []
        for start, stop in zip(starts, [*starts[1:], len(rows)], strict=False):
            random, have = bool(kinds[start, 0]), tuple(m for m in campaign.usable if given[start, m])
            count = stop - start
            most = (
                count
                if random
                else min(count, LARGEST if left else automatic_size(len(campaign.usable), None))
            )
            if left is None:
                allowances[random] = (
                    RANDOM_SHARE * count * float(costs[list(have)].sum()) if random else math.inf
                )
            counts, others = {}, self._partners(have, random, room)
            for place, model in enumerate(others):
                share = allowances[random] / (len(others) - place) / costs[model]
                # A model that its share cannot run on a few samples may use the others' too.
                share = max(share, min(SMALLEST, allowances[random] / costs[model]))
                counts[model] = int(min(most, share, room.get(model, math.inf)))
                counts[model] *= counts[model] >= min(SMALLEST, count if random else SMALLEST)
                allowances[random] -= counts[model] * costs[model]
                room |= {model: room[model] - counts[model]} if model in room else {}
            purpose = Purpose.SAMPLING if random else Purpose.DESIGN
            groups = pilot_groups([*have, *others], [], count, counts) if have else {}
            placed += [[stream_of(group, purpose) | EXISTING, n] for group, n in groups.items()] or [
                [0, count]
            ]
        return placed

    def _partners(self, have: Group, random: bool, room: dict[int, int]) -> list[int]:
        """The models to run beside those given, the cheapest first. A costlier one gains nothing here."""
        campaign, costs, others = self.campaign, self.accounts.costs(), list[int]()
        trained = () if random else data_fits(campaign.problem)
        for model in sorted(
            set(campaign.usable) - {0, *have, *trained}, key=lambda each: (costs[each], each)
        ):
            coupled = not any({model, member} in campaign.uncoupled for member in (*have, *others))
            if (
                coupled
                and room.get(model, 1) > 0
                and any(costs[model] < costs[each] or not each for each in have)
            ):
                others.append(model)
        return others
