"""Multilevel best linear unbiased estimators, MLBLUE (Schaden and Ullmann 2020; Croci 2023).

The estimate is `e₁ᵀ Ψ⁺ Σ_k n_k R_kᵀ C_k⁻¹ ȳ_k`, with `ȳ_k` the means in group `k`: Croci 2023, (4) to (6).
The counts solve their (20) for a budget and (22) for a tolerance, over every allowed group.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from hpcmf.allocation.blue_variance import blue_variance, stacked_roots
from hpcmf.allocation.ensemble import standardise, varying_part
from hpcmf.allocation.method import Method, Plan
from hpcmf.allocation.methods.mfmc import MFMC
from hpcmf.allocation.methods.mlmc import MLMC
from hpcmf.allocation.optimize.columns import core_groups
from hpcmf.allocation.optimize.integers import EQUAL, QUICK, QUICK_SEARCH, THOROUGH, Search, prune
from hpcmf.allocation.optimize.interior import Relaxed
from hpcmf.allocation.optimize.program import Program, settle, settle_on_floors
from hpcmf.allocation.optimize.solvers import relax_certified
from hpcmf.allocation.specification import Chain, Specification, membership
from hpcmf.arrays import Bools, Floats, Group
from hpcmf.errors import InputError
from hpcmf.limits import MAX_GROUPS

# Without a stated size, groups are as large as keeps their number within this: all groups of 13 models.
DEFAULT_GROUPS = 2**13
# The whitened groups hold outputs × models × (sum of group sizes) numbers. This many fill 640 MB.
MAX_ENTRIES = 8 * 10**7
# Newton steps for branch and bound per unit of gap left by rounding, and in all. A node takes
# about ten, so a gap of 0.1% buys about ten nodes, and 3% or more about 300.
STEPS_PER_GAP = 1e5
MAX_STEPS = 3000
_ONLY_CORRELATIONS = (
    "Covariances between surrogates are unknown, so this is MFMC, which needs only their "
    "correlations with the high-fidelity model. With the full covariance MLBLUE may do better."
)
_SOME_UNKNOWN = "Some covariances are unknown, so only models whose covariances are known were grouped."


class Mlblue(Method):
    name = "mlblue"
    free_groups = True
    has_solver = True

    def plan(self, spec: Specification, cutoff: float) -> Plan | None:
        """The search has a work limit and MFMC needs fewer covariances, so another method might win."""
        members, size_notes = candidate_groups(spec)
        unknown = np.isnan(varying_part(spec.covariance)).any(axis=0)
        hurried = spec.quick and not unknown.any()
        rivals = [] if hurried else _rivals(spec, cutoff)
        if size_notes:
            theirs = [group for rival in rivals for group in rival.samples if spec.allowed.allow(group)]
            large = [group for group in theirs if len(group) > members.sum(axis=1).max()]
            members = np.concatenate([members, membership(large, len(spec.costs))])
        best = self.plan_groups(spec, members, cutoff)
        if hurried and best is None:
            rivals = _rivals(spec, cutoff)

        # With no group left to sample, the samples taken are the optimum. Otherwise nothing is proved.
        bound = best.bound if best else 0.0 if len(_affordable(spec, members)) else np.inf
        solver_notes = best.notes if best else ()
        for rival in rivals:
            if best and best.value <= rival.value:
                continue
            if rival.method is MFMC and unknown[np.ix_(rival.chain, rival.chain)].any():
                best = rival._replace(notes=(_ONLY_CORRELATIONS,))
            else:
                # The same samples with MLBLUE's weights can only do better.
                best = Plan(self, rival.samples, rival.value, bound, notes=solver_notes)
        if best and best.method is self and (unknown & spec.allowed.coupled).any():
            best = best._replace(notes=(*best.notes, _SOME_UNKNOWN))
        return best and best._replace(notes=size_notes + best.notes)

    def plan_groups(self, spec: Specification, members: Bools, cutoff: float) -> Plan | None:
        """The best plan over these groups, if there is one that beats `cutoff`."""
        members = _affordable(spec, members)
        program = blue_program(spec, members)
        if program is None:
            return None
        real, notes = relax_blue(program, members, spec.accuracy, cutoff, spec.solver)
        if real.bound >= cutoff:
            return None
        if spec.relaxed:
            (counts, value), bound = _real_counts(program, real, spec), real.bound
        else:
            search = Search(program, members, spec.costs, 0 * real.counts, cutoff)
            search.round(real, QUICK if spec.quick else THOROUGH)
            steps = min(STEPS_PER_GAP * (1 - real.bound / search.value - 2e-4), MAX_STEPS)
            bound = search.branch(real.counts, real.bound, *(QUICK_SEARCH if spec.quick else (EQUAL, steps)))
            counts, value = search.counts, search.value
        if not value < cutoff:
            return None
        samples = {tuple(np.flatnonzero(members[k]).tolist()): counts[k] for k in np.flatnonzero(counts)}
        return Plan(self, samples, value, bound, notes=notes)

    def weights(self, chain: Chain, groups: Sequence[Group], counts: Floats, covariance: Floats) -> Floats:
        """`β_k = n_k R_kᵀ C_k⁻¹ R_k Ψ⁺ e₁`, from (5b) and (6), without forming `Ψ`.

        With `A` the stacked `√n W`, so that `Ψ = AᵀA`, the least-norm `γ` with `Aᵀ γ = e₁` gives `√n Wᵀ γ`.
        """
        size = covariance.shape[-1]
        members = membership(groups, size) & (counts > 0)[:, None]
        correlation, deviations = standardise(covariance)
        owner = np.nonzero(members)[0]
        stacked = stacked_roots(correlation, members) * np.sqrt(counts[owner])[:, None]
        idle = ~stacked.any(axis=1)
        q, r = np.linalg.qr(np.concatenate([stacked, idle[:, None] * np.eye(size)], axis=1))
        gamma = q[:, : len(owner)] @ np.linalg.inv(r)[:, 0, :, None]
        weights = (owner == np.arange(len(members))[:, None]) @ (stacked * gamma)
        weights *= np.where(idle | idle[:, :1], 0, deviations[:, :1] / deviations)[:, None]
        # What round-off leaves of e₁ goes to each model's own mean; for a constant output, all of it.
        shares = members * counts[:, None] * np.where(idle[:, None], np.eye(size)[0], weights != 0)
        missing = np.eye(size)[0] - weights.sum(axis=1)
        return weights + shares * (missing / np.maximum(shares.sum(axis=1), 1e-300))[:, None]


MLBLUE = Mlblue()


def _rivals(spec: Specification, cutoff: float) -> list[Plan]:
    return [found for method in (MFMC, MLMC) if (found := method.plan(spec, cutoff))]


def candidate_groups(spec: Specification) -> tuple[Bools, tuple[str, ...]]:
    """The allowed groups, a row each with a column per model, and a note if their size had to be limited."""
    allowed, coupled, size = spec.allowed, _couplings(spec), len(spec.costs)
    notes: tuple[str, ...] = ()
    if allowed.listed is not None:
        groups = sorted(filter(allowed.allow, allowed.listed), key=lambda group: (len(group), group))
        members = membership(groups, size)
        members = members[~(members & (allowed.room == 0)).any(axis=1)]
    else:
        layers = [np.zeros((0, size), dtype=bool)]
        for full, layer in enumerate(islice(_cliques(coupled), allowed.largest)):
            count = sum(map(len, layers)) + len(layer)
            if allowed.largest is None and count > DEFAULT_GROUPS:
                notes = (f"Groups were limited to {full} models; set the largest size to change this.",)
                break
            if count > MAX_GROUPS:
                raise InputError(
                    f"Groups of up to {allowed.largest} models number over the limit of {MAX_GROUPS:,}. "
                    f"Allow groups of up to {full}, or use fewer models."
                )
            layers.append(layer)
        members = np.concatenate(layers)
    if len(spec.covariance) * size * int(members.sum()) > MAX_ENTRIES:
        raise InputError(
            f"{len(members):,} groups with {len(spec.covariance)} outputs need too much memory. "
            "Lower the largest group size, or use fewer models or outputs."
        )
    return members, notes


def _couplings(spec: Specification) -> Bools:
    """Pairs that may share a new sample and gain by it; on the diagonal, the models worth sampling."""
    varies = spec.covariance.diagonal(axis1=1, axis2=2) > 0
    together = varies[:, :, None] & varies[:, None, :]
    known = (together & ~np.isnan(spec.covariance)).any(axis=0) | ~together.any(axis=0)
    usable = (
        spec.allowed.coupled.diagonal()
        & (varies.any(axis=0) | (spec.allowed.owed > 0))
        & (spec.allowed.room > 0)
    )
    return spec.allowed.coupled & known & usable & usable[:, None]


def _cliques(coupled: Bools) -> Iterator[Bools]:
    """The mutually coupled sets of 1, 2, … models in turn."""
    later = np.triu(coupled, 1)
    layer, extensions = np.zeros((1, len(coupled)), dtype=bool), coupled.diagonal()[None]
    while extensions.any():
        parent, model = np.nonzero(extensions)
        layer, extensions = layer[parent], extensions[parent] & later[model]
        layer[np.arange(len(model)), model] = True
        yield layer


def _affordable(spec: Specification, members: Bools) -> Bools:
    return members[(members @ spec.costs) * (1e-9 if spec.relaxed else 1) <= spec.objective.left]


def blue_program(spec: Specification, members: Bools) -> Program | None:
    """None if these groups cannot meet the floors, or give the high-fidelity sample of `nᵀh ≥ 1` in (10)."""
    costs, room, objective = members @ spec.costs, spec.allowed.room, spec.objective
    capped = np.isfinite(room) & (room > 0) & members.any(axis=0)
    rows, limits = members[:, capped].T.astype(float), room[capped]
    owed = spec.allowed.owed.copy()
    owed[0] = max(owed[0], not spec.allowed.has_high_fidelity)
    if owed.any():
        if (
            owed @ spec.costs > objective.left
            or not members[costs <= objective.left][:, owed > 0].any(axis=0).all()
        ):
            return None
        rows, limits = np.vstack([rows, -1.0 * members[:, owed > 0].T]), np.append(limits, -owed[owed > 0])
    return Program(blue_variance(spec, members), costs, rows, limits, objective) if len(members) else None


def relax_blue(
    program: Program, members: Bools, accuracy: float, cutoff: float, solver: str
) -> tuple[Relaxed, tuple[str, ...]]:
    widened = np.where(program.limits < 0, program.limits * (1 - 1e-9), program.limits)
    return relax_certified(
        replace(program, limits=widened), core_groups(program, members), accuracy, cutoff, solver
    )


def _real_counts(program: Program, real: Relaxed, spec: Specification) -> tuple[Floats, float]:
    exact = settle_on_floors if spec.allowed.owed.any() else settle
    for support in (prune(program, real.counts, real.gains, 1e-7), np.flatnonzero(real.counts)):
        counts = np.zeros(len(real.counts))
        counts[support], value = exact(program.restricted(support), real.counts[support])
        if value <= real.value * (1 + 1e-6):
            break
    return counts, value
