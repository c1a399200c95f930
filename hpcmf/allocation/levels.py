"""The levels of MFMC and MLMC: which groups a chain of models samples, and what each level contributes.

With `n_l` samples on level `l`, both have the variance `Σ V_l / n_l`. An MLMC level is one group. An MFMC
level is one model, and its samples are those of every group up to its own (Croci 2023, Example 2.1).
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.method import Method, Plan
from hpcmf.allocation.optimize.integers import EXHAUSTIVE, QUICK, QUICK_SEARCH, Search, round_counts
from hpcmf.allocation.optimize.interior import relax
from hpcmf.allocation.optimize.program import Expansion, Program, settle, settle_on_floors
from hpcmf.allocation.specification import Chain, Specification, membership
from hpcmf.arrays import Bools, Floats, Group, Ints

# Branch and bound stops at this gap or after this many Newton steps: a tenth of MLBLUE's, as several chains
# are searched. A gap of 0.01% is far below the error of any estimated covariance.
FULL_SEARCH = 1e-4, 300

Edges = tuple[Bools, Floats, Floats, Floats]


class LevelMethod(Method):
    """A telescoping sum over a chain of models. If `nested`, a group's samples serve all later levels too."""

    has_chain = True
    nested: bool

    @abstractmethod
    def level_variances(self, covariance: Floats) -> Floats:
        """`V[s, i, j]` for a level of model `i` followed by model `j`. The last `j` ends the chain."""

    @abstractmethod
    def coefficients(self, covariance: Floats) -> Floats | Bools:
        """The factor `[output, model]` on each model's terms of the sum."""

    @abstractmethod
    def edges(self, spec: Specification, variances: Floats, held: Floats, counts: Floats) -> Edges:
        """For each level `i → j`: whether it may be used, its cost, its samples so far and room for more.

        `held[group, model]` and `counts` are the samples taken; a last column of ones stands for the end.
        """

    def may_begin(self, spec: Specification, start: Chain) -> bool:
        """Whether a chain can begin so, for limits that `edges` cannot express."""
        return True

    def check_chain(self, ensemble: Ensemble, covariance: Floats, chain: Chain) -> None:
        """Refuse a chain whose variance the statistics do not give."""

    def groups(self, chain: Chain) -> list[Group]:
        width = len(chain) if self.nested else 2
        return [tuple(sorted(chain[level : level + width])) for level in range(len(chain))]

    def feeds(self, chain: Chain, groups: Sequence[Group]) -> Floats:
        """1 at `[k, l]` if group `k` serves level `l`, as the largest chain group that it contains."""
        own = [set(group) for group in self.groups(chain)]
        fed = np.zeros((len(groups), len(chain)))
        for k, group in enumerate(groups):
            level = next((level for level, models in enumerate(own) if models.issubset(group)), None)
            if level is not None:
                fed[k, level : None if self.nested else level + 1] = 1
        return fed

    def taken_sizes(self, spec: Specification, chain: Chain) -> Floats:
        """The samples that each level has already."""
        taken = spec.allowed.taken
        return np.array(list(taken.values()), dtype=float) @ self.feeds(chain, list(taken))

    def weights(self, chain: Chain, groups: Sequence[Group], counts: Floats, covariance: Floats) -> Floats:
        """Each model's mean on its own level, less its mean on the level before, times its coefficient."""
        chain = chain or (0,)
        pooled = self.feeds(chain, groups) * counts[:, None]
        sizes = pooled.sum(axis=0)
        if not sizes[0]:
            return self.weights((0,), groups, counts, covariance)
        used = list(sampled_chain(chain, sizes))
        shares = pooled[:, : len(used)] / sizes[: len(used)]
        weights = np.zeros((len(groups), covariance.shape[-1]))
        weights[:, used] = shares
        weights[:, used[1:]] -= shares[:, :-1]
        return weights * self.coefficients(covariance)[:, None]


def sampled_chain(chain: Chain, sizes: Floats) -> Chain:
    """The chain up to its first level without samples, where the telescoping sum has to stop."""
    return chain if sizes.all() else chain[: int(np.argmin(sizes > 0))]


@dataclass(frozen=True)
class LevelVariance:
    """`Σ V_l / n_l`, with `n = base + counts @ fed`."""

    levels: Floats
    fed: Floats
    base: Floats

    def __call__(self, counts: Floats) -> Floats:
        return np.maximum(1 / (self.base + counts @ self.fed) @ self.levels.T, 1e-100)

    def expand(self, counts: Floats, directions: Floats | None) -> Expansion:
        """With the precision `p` and each level's share `a_l` of the variance, `∂p/∂n_l = p a_l / n_l`.

        The Hessian is `-2p` times the covariance, under those shares, of the rates `∂ log n_l / ∂counts`.
        """
        sizes = self.base + counts @ self.fed
        terms = self.levels / sizes
        precisions = 1 / np.maximum(terms.sum(axis=1), 1e-100)
        shares = terms * precisions[:, None]
        rates = self.fed.T / sizes[:, None]
        mean_rates = shares @ rates
        gradients = precisions[:, None] * mean_rates
        spread = rates - mean_rates[:, None]
        # An output that ranks MFMC's surrogates differently has a negative term. Its curvature is left out.
        left = (2 * precisions[:, None] * np.maximum(shares, 0))[:, :, None] * spread
        offsets = precisions - gradients @ counts
        concave = bool((self.levels >= 0).all())
        return Expansion(precisions, gradients, left, spread, offsets, gradients, concave=concave)

    def restricted(self, groups: Ints) -> "LevelVariance":
        return replace(self, fed=self.fed[groups])


def level_sizes(
    variances: Floats, costs: Floats, least: Floats, budget: float | None
) -> tuple[Floats, float]:
    """The sizes that spend `budget`, or without one reach a variance of 1, and their factor on `√(V / c)`.

    A Lagrange multiplier gives `n_l ∝ √(V_l / c_l)`; for MFMC that is Peherstorfer 2016, (3.14) and (3.15).
    Levels that fall short of `least` are fixed there and the rest solved again (Gruber 2022, Lemma 3.2 and
    Algorithm 2).
    """
    ratios = np.sqrt(variances / costs)
    free = ratios > 0
    while free.any():
        spread, fixed = ratios[free] @ costs[free], ~free
        if budget is None:
            factor = spread / (1 - (variances / least) @ fixed)
        else:
            factor = (budget - (costs * least) @ fixed) / spread
        short = free & (factor * ratios < least)
        if not short.any():
            return np.where(free, factor * ratios, least), float(factor)
        free &= ~short
    return least, 0.0


class Multipliers(NamedTuple):
    """`outputs @ variances` is at most the risk; `money` is the risk that a unit of cost removes.

    `floors` is the risk that one more evaluation owed would add, for each model or each floor of a program.
    """

    outputs: Floats
    money: float
    floors: Floats | float = 0.0


def plan_chain(
    method: LevelMethod, spec: Specification, levels: Floats, chain: Chain, cutoff: float, search: bool = True
) -> tuple[Plan | None, Multipliers | None]:
    """The chain's best plan if it beats `cutoff`, and multipliers with which to bound other chains."""
    groups = method.groups(chain)
    members = membership(groups, len(spec.costs))
    costs, fed, base = members @ spec.costs, method.feeds(chain, groups), method.taken_sizes(spec, chain)
    # Every level needs a sample, and only the first can meet the high-fidelity model's floor. The program is
    # what is left after those.
    counts = (base == 0) * 1.0
    counts[0] = max(counts[0], spec.allowed.owed[0])
    if method.nested:
        counts[1:] = 0
    variance = LevelVariance(levels[:, chain, (*chain[1:], -1)], fed, base + counts @ fed)
    capped = np.isfinite(spec.allowed.room) & members.any(axis=0)
    rows = members[:, capped].T * 1.0
    objective = replace(spec.objective, spent=spec.objective.spent + counts @ costs)
    program = Program(variance, costs, rows, spec.allowed.room[capped] - rows @ counts, objective)

    allowed = np.array([spec.allowed.allow(group) for group in groups])
    if objective.left < 0 or (program.limits < 0).any() or counts[~allowed].any():
        return None, None
    open_ = allowed & ~program.rows[program.limits == 0].any(axis=0)
    open_ &= program.costs * (1e-9 if spec.relaxed else 1) <= objective.left
    owed = spec.allowed.owed - counts @ members
    for model in np.flatnonzero(owed > 0):
        if not members[open_, model].any():
            return None, None
        program = program.with_row(-1.0 * members[:, model], -owed[model])
    value, multipliers = float(program.value(0 * counts)), None
    if open_.any() and (objective.budget is not None or value == np.inf):
        program = program.restricted(np.flatnonzero(open_))
        needed = program.rows.any(axis=1)
        program = replace(program, rows=program.rows[needed], limits=program.limits[needed])
        more, better, multipliers = _counts(
            program, members[open_] if search else None, spec, min(cutoff, value)
        )
        if multipliers:
            floors = np.zeros(len(owed))
            floors[owed > 0] = multipliers.floors
            multipliers = multipliers._replace(floors=floors)
        if better < value:
            value = better
            counts[open_] += more
    if not value < cutoff:
        return None, multipliers
    return Plan(method, dict(zip(groups, counts.tolist(), strict=True)), value, chain=chain), multipliers


def _counts(
    program: Program, members: Bools | None, spec: Specification, cutoff: float
) -> tuple[Floats, float, Multipliers | None]:
    """With the groups' `members`, rounding is followed by branch and bound."""
    real, bound, multipliers = _in_closed_form(program) or _iterated(program, spec.accuracy, cutoff)
    if bound >= cutoff:
        return real, np.inf, multipliers
    if spec.relaxed and (program.limits < 0).any():
        # Newton's method can stall on a level of negative variance, which a floor may force into the chain.
        tried = settle_on_floors(program, real), round_counts(program, real, EXHAUSTIVE)
        return *min(tried, key=lambda found: found[1]), multipliers
    if spec.relaxed:
        return *settle(program, real), multipliers
    counts, value = round_counts(program, real, QUICK if spec.quick else EXHAUSTIVE)
    if members is None or len(real) == 1:
        return counts, value, multipliers
    search = Search(program, members, spec.costs, counts, min(value, cutoff))
    search.branch(real, bound, *(QUICK_SEARCH if spec.quick else FULL_SEARCH))
    return search.counts, search.value if search.value < cutoff else np.inf, multipliers


def _in_closed_form(program: Program) -> tuple[Floats, float, Multipliers | None] | None:
    """For one output, if the formula's counts happen to respect the caps and MFMC's nesting."""
    variance, objective = program.variance, program.objective
    assert isinstance(variance, LevelVariance)
    if len(variance.levels) > 1 or len(variance.fed) < len(variance.base) or (variance.levels < 0).any():
        return None
    differences = np.linalg.inv(variance.fed)
    costs = differences @ program.costs
    budget = None if objective.budget is None else objective.left + float(costs @ variance.base)
    sizes, factor = level_sizes(variance.levels[0], costs, variance.base, budget)
    counts = (sizes - variance.base) @ differences
    if not factor or (counts < 0).any() or (program.rows @ counts > program.limits).any():
        return None
    value = objective.spent + counts @ program.costs if budget is None else variance(counts)[0]
    return counts, float(value), Multipliers(np.ones(1), factor**-2)


def _iterated(program: Program, accuracy: float, cutoff: float) -> tuple[Floats, float, Multipliers | None]:
    real = relax(program, accuracy, cutoff)
    outputs, power = real.prices.outputs * real.prices.local.precisions**2, program.objective.power
    norm = outputs.max() if power == 1 else np.linalg.norm(outputs, 2 if power == 2 else 1)
    if not real.gains.max() > 0:
        return real.counts, real.bound, None
    floors = real.prices.rows[program.limits < 0]
    return real.counts, real.bound, Multipliers(outputs / norm, real.gains.max() / norm, floors / norm)
