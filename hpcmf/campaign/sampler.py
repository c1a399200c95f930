"""Bringing streams up to given numbers of samples."""

from collections.abc import Mapping

import numpy as np

from hpcmf.campaign.brief import Brief
from hpcmf.campaign.costs import Costs
from hpcmf.campaign.ledger import Ledger, anchor_of
from hpcmf.campaign.session import Session
from hpcmf.models.addresses import group_of
from hpcmf.statistics.moments import block_size
from hpcmf.statistics.quantities import Features
from hpcmf.tasks import Tag

Targets = Mapping[int, int]


class Sampler:
    def __init__(self, session: Session, brief: Brief) -> None:
        self.session = session
        self.features = Features(brief.problem.layout, brief.quantities)
        self.ledger = Ledger(self.features, session.store.earlier)
        self.costs = Costs(brief.problem, session.scheduler, brief.budget)
        self.restored = False
        self.training_runs: Mapping[int, int] = {}

    def sample(self, targets: Targets) -> bool:
        """False if the budget ran out first, which only measured costs can cause."""
        if not self.features.calibrated:
            # The first samples fix the centres that every later sample is reduced with.
            self.probe(
                {
                    stream: min(n, block_size(self.features.layout, group_of(stream)))
                    for stream, n in targets.items()
                }
            )
            counts = {stream: self.ledger.reach(stream) for stream in self.ledger.tallies} | dict(targets)
            anchor = self.session.store.record.setdefault("anchor", anchor_of(counts, self.features, 0))
            self.probe({anchor[0]: anchor[1]})
            self.ledger.calibrate(0, *anchor)
        if not self.restored:
            self.ledger.restore()
            self.session.tell_workers(Tag.FEATURES, self.features)
            self.restored = True
        return self.probe(targets)

    def probe(self, targets: Targets) -> bool:
        """As `sample`, for a few samples that may come before the features are calibrated."""
        self.session.queue(self.ledger.missing(targets))
        for outcome in self.session.outcomes():
            self.ledger.add(outcome)
        return not any(self.ledger.missing(targets))

    def cost_of(self, targets: Targets) -> float:
        """Of what is still missing. NaN if a cost is unknown."""
        each = self.costs.each()
        return sum(
            task.samples * float(each[list(task.models)].sum()) for task in self.ledger.missing(targets)
        )

    def training_cost(self) -> float:
        each = np.nan_to_num(self.costs.each())
        return float(sum(each[model] * count for model, count in self.training_runs.items()))
