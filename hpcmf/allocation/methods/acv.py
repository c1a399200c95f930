"""ACV-IS: one group shared with the high-fidelity model, and more samples of each surrogate alone.

The estimator of Gorodetsky, Geraci, Eldred and Jakeman (2020) is the BLUE on those groups (Croci 2023, Remark
3.1), so MLBLUE's solver and weights serve.
"""

from dataclasses import replace

import numpy as np

from hpcmf.allocation.method import Plan
from hpcmf.allocation.methods.mc import MC
from hpcmf.allocation.methods.mlblue import Mlblue, blue_program, candidate_groups, relax_blue
from hpcmf.allocation.specification import Specification, membership
from hpcmf.arrays import Bools

# Each shared group tried is a full solve. An optimum seldom uses over a dozen groups, and commonly a few.
SHORTLIST, QUICK_SHORTLIST = 12, 3
FEW = 10  # Below this many shared samples, one more or less is over a tenth of them.


class AcvIs(Mlblue):
    name = "acv-is"
    open_to_search = False
    free_groups = False

    def plan(self, spec: Specification, cutoff: float) -> Plan | None:
        members, notes = candidate_groups(spec)
        found = self._best_shared_group(spec, members, cutoff)
        # Plain Monte Carlo is one choice of groups, and its variance needs no margin for round-off.
        if found and list(found.samples) == [(0,)] and not spec.allowed.taken:
            plain = MC.plan(spec, found.value)
            found = found._replace(samples=plain.samples, value=plain.value) if plain else found
        return found and found._replace(notes=notes + found.notes)

    def _best_shared_group(self, spec: Specification, members: Bools, cutoff: float) -> Plan | None:
        """Rank the shared groups by what they gain when all may be mixed, then solve for the best few."""
        fitting = members @ spec.costs <= spec.objective.left
        members = members[(members[:, 0] | (members.sum(axis=1) == 1)) & fitting]
        program = blue_program(spec, members)
        if program is None:
            return None
        mixed, _ = relax_blue(program, members, max(spec.accuracy, 1e-3), cutoff, spec.solver)
        singles, shared = members[~members[:, 0]], np.flatnonzero(members[:, 0])
        if not len(shared):
            return self.plan_groups(spec, singles, cutoff)
        ranked = shared[np.lexsort((-mixed.gains[shared], -np.round(mixed.counts[shared], 1)))]
        shortlist = ranked[: QUICK_SHORTLIST if spec.quick else SHORTLIST].tolist()
        favoured = list(spec.allowed.taken)
        if not spec.relaxed and mixed.counts[shared].sum() < FEW:
            # Fractions of a sample say little about which group deserves a whole one.
            whole = self.plan_groups(replace(spec, quick=True), members, cutoff)
            favoured += whole.samples if whole else ()
        same = (members[shared, None] == membership(favoured, len(spec.costs))).all(axis=2)
        shortlist += shared[same.any(axis=1)].tolist()
        best = None
        # The cheapest group is the last resort when the budget is tight.
        for k in dict.fromkeys([*shortlist, shared[program.costs[shared].argmin()]]):
            # No choice can beat the mixture.
            if best and best.value * (1 - 2 * spec.accuracy) <= mixed.bound:
                break
            own = singles if spec.allowed.taken else singles[singles @ (members[k] | (spec.allowed.owed > 0))]
            if plan := self.plan_groups(spec, np.vstack([own, members[k]]), cutoff):
                best, cutoff = plan, plan.value
        return best


ACV_IS = AcvIs()
