"""What is promised while the pilot runs, before any high-fidelity value is known.

Nearly every plan wants two things: the floor on the high-fidelity runs, and the mean of the best surrogate.
The cheap models finish their part of the pilot early, which is enough to plan the second. If the surrogates
prove useless, their share of the budget is lost.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.methods import METHODS
from hpcmf.allocation.request import Request, Tolerance
from hpcmf.allocation.result import Allocation
from hpcmf.allocation.solve import solve
from hpcmf.arrays import Floats, Group
from hpcmf.campaign.accounts import Accounts
from hpcmf.campaign.state import CampaignState, Lead
from hpcmf.errors import InputError
from hpcmf.models.addresses import stream_of
from hpcmf.statistics.covariance import fitted_covariance
from hpcmf.statistics.moments import GroupSamples, moments_of
from hpcmf.statistics.quantities import Features, quantities_of

# The reference model gets a sixth of the cost, which adds at most a fifth to the variance. Of 1,024 runs'
# worth that is 170, which show a difference on 2% of the inputs 97 times in 100. Beyond that the share falls
# as the fourth root of the cost, so what may be missed, 1 / n, still shrinks faster than the error.
FLOOR_SHARE, FLOOR_POWER = 1 / 6, 0.75
# Of a budget, the pilot included. A campaign that lasts five high-fidelity runs per worker spends a fifth
# during one, and the slowest run of a pilot may take half as long again.
HEAD_SHARE = 0.28
# No plan may want the other models on the floor's samples, so they get at most this much there.
COMPANIONS_SHARE = 0.04
# While measured costs are being timed, only the cheap models can be sampled: this much of the budget.
TIMING_SHARE = 0.2
# Their own pilot is then this large, within this share of the budget.
SCOUTS, SCOUTING_SHARE = 30, 0.02
FEWEST_SCOUTS = 4
# A surrogate in other units would ask for any number of samples to meet a tolerance. So it gets at most this
# many times the pilot's cost, which fills three times as many workers as the pilot has runs.
PILOTS_AHEAD = 2.5
# Where the high-fidelity model's cost is still unknown, it is guessed at this many times all the others'.
COST_RATIO = 10


def floor_of(runs: float) -> float:
    """The least runs of the reference model in a campaign that costs as much as so many."""
    return min(FLOOR_SHARE * runs, runs**FLOOR_POWER)


class HeadStart:
    """Call `advance` whenever samples have come in, and before the pilot's are judged."""

    def __init__(self, accounts: Accounts, state: CampaignState, enabled: bool) -> None:
        self._accounts, self._state, self._campaign = accounts, state, accounts.campaign
        campaign, settings = accounts.campaign, accounts.campaign.settings
        self._models, self._cheap = campaign.usable, campaign.usable[1:]
        limits = campaign.caps, campaign.floors, campaign.uncoupled, settings.groups, settings.max_group_size
        restricted = any(limits) or campaign.extrapolated or settings.pilot.statistics or campaign.existing
        free = METHODS[settings.method].free_groups and not restricted and settings.rounds != 1
        whole = all(len(campaign.problem.outputs_of(m)) == len(campaign.problem.outputs) for m in self._cheap)
        self._applies = bool(enabled and free and whole and self._cheap)

    def advance(self) -> None:
        state, budget = self._state, self._campaign.budget
        if not self._applies or state.estimator is not None or state.lead == Lead(True, True):
            return
        size, costs = state.planned_pilot, self._accounts.costs()
        if size is not None and size < FEWEST_SCOUTS:
            return
        if budget and size and not state.lead.fine and not np.isnan(costs[list(self._models)]).any():
            self._promise_fine(size, budget / costs[0], costs)
        if not state.lead.cheap and not np.isnan(costs[list(self._cheap)]).any():
            self._promise_cheap(size, costs)

    def _promise_fine(self, size: int, runs: float, costs: Floats) -> None:
        """They share their samples with all the other models, as the pilot's do."""
        self._state.lead = self._state.lead._replace(fine=True)
        companions = float(costs[list(self._cheap)].sum() / costs[0])
        count = min(floor_of(runs), COMPANIONS_SHARE * runs / companions)
        stream = stream_of(self._models)
        if self._room(size) >= (count - size) * (1 + companions) * costs[0]:
            self._accounts.promise(stream, max(size, self._accounts.ledger.reach(stream)), int(count))

    def _promise_cheap(self, size: int | None, costs: Floats) -> None:
        accounts, budget, each = self._accounts, self._campaign.budget, float(costs[list(self._cheap)].sum())
        stream, count = stream_of(self._models), size or 0
        if size is None:
            if budget is None or not np.isnan(costs[0]):
                return
            stream, count = stream_of(self._cheap), int(min(SCOUTS, SCOUTING_SHARE * budget / each))
            accounts.promise(stream, 0, count * (count >= FEWEST_SCOUTS))
        values = accounts.ledger.tally(stream).leading_of(self._cheap, count)
        if values is None or count < FEWEST_SCOUTS:
            return
        self._state.lead = self._state.lead._replace(cheap=True)
        pilot = count * (each + (COST_RATIO * each if np.isnan(costs[0]) else costs[0]))
        if budget is None:
            limit = PILOTS_AHEAD * pilot
        elif np.isnan(costs[0]):
            limit = TIMING_SHARE * budget
        else:
            fine = accounts.promised(stream_of(self._models)) * (each + costs[0])
            limit = min(HEAD_SHARE * budget - max(fine, pilot), self._room(count))
        order = sorted(self._cheap, key=lambda model: -costs[model])
        plan = self._cheap_plan(tuple(order), [values[self._cheap.index(m)] for m in order], costs, limit)
        for group, wanted in zip(plan.groups, plan.counts.tolist(), strict=True) if plan else ():
            own = stream_of(tuple(order[position] for position in group))
            accounts.promise(own, accounts.ledger.reach(own), int(wanted))
        if plan is not None and budget is None and not np.isnan(costs[0]):
            # The whole campaign costs at least that plan, and the floor on top.
            self._promise_fine(count, plan.cost / (1 - FLOOR_SHARE) / costs[0], costs)
        if budget is None:
            self._state.lead = Lead(True, True)

    def _room(self, pilot: int) -> float:
        """An earlier goal may have spent much, and the plans must keep half of the budget to decide on."""
        accounts, budget, stream = self._accounts, self._campaign.budget, stream_of(self._models)
        unfinished = 0 if stream in accounts.ahead else accounts.cost_of({stream: pilot})
        return math.inf if budget is None else budget / 2 - accounts.committed() - unfinished

    def _cheap_plan(
        self, cheap: Group, values: Sequence[Floats], costs: Floats, limit: float
    ) -> Allocation | None:
        """For the mean of the first of these surrogates, at no more than this cost."""
        campaign, tolerance = self._campaign, self._campaign.settings.tolerance
        if limit < 2 * costs[list(cheap)].sum() or (ensemble := self._ensemble(cheap, values, costs)) is None:
            return None
        request = Request(method=campaign.settings.method, quick=True, note_repeats=False, max_group_size=3)
        try:
            if tolerance is not None:
                plan = solve(ensemble, replace(request, tolerance=_on(ensemble.outputs, tolerance)))
                if plan.cost <= limit:
                    return plan
            return solve(ensemble, replace(request, budget=limit))
        except InputError:  # such as a relative tolerance on a mean of zero
            return None

    def _ensemble(self, cheap: Group, values: Sequence[Floats], costs: Floats) -> Ensemble | None:
        campaign, layout = self._campaign, self._campaign.problem.layout
        kinds = ("mean",) if campaign.budget is None else ("mean", "var", "sd")
        aimed = [each for each in campaign.quantities if each.name in campaign.targets and each.kind in kinds]
        outputs = list(dict.fromkeys(each.feature.output for each in aimed))
        worked = ~np.isnan(np.hstack(values)).any(axis=1)
        if not outputs or worked.sum() < FEWEST_SCOUTS:
            return None
        features = Features(layout, [each for each in quantities_of(layout) if each.name in outputs])
        head = features.of(cheap, [part[worked] for part in values])
        moments = moments_of(head, features)
        sampled = GroupSamples(tuple(range(len(cheap))), moments, head)
        covariance = fitted_covariance([sampled], features, costs[list(cheap)], None)[0]
        means = [moments.mean[features.rows(s), 0] for s in range(len(features.all))]
        sizes = [
            features.size_of(s, mean if s >= features.scalars else mean[0]) for s, mean in enumerate(means)
        ]
        if not (covariance[:, 0, 0] > 0).all():
            return None
        names = tuple(campaign.problem.model_names[model] for model in cheap)
        quantities = tuple(feature.output for feature in features.all)
        return Ensemble(names, quantities, costs[list(cheap)], covariance, np.array(sizes))


def _on(outputs: Sequence[str], tolerance: Tolerance) -> Tolerance:
    return Tolerance({name: tolerance.on(name) for name in outputs})
