"""Multifidelity Monte Carlo (Peherstorfer 2016).

The estimator (3.2) is `ȳ₁(n₁) + Σ_l α_l (ȳ_l(n_l) - ȳ_l(n_{l-1}))`, where `ȳ_l(n)` is the mean of model `l`
on the first `n` samples. With the best `α`, its variance (3.6) is `σ₁² Σ_l (ρ_l² - ρ_{l+1}²) / n_l`. Counts
are optimised as whole numbers, so a chain need not meet the conditions of Theorem 3.4.
"""

import numpy as np

from hpcmf.allocation.ensemble import varying_part
from hpcmf.allocation.levels import Edges, LevelMethod
from hpcmf.allocation.method import Plan
from hpcmf.allocation.selection import plan_levels
from hpcmf.allocation.specification import Chain, Specification
from hpcmf.arrays import Floats


class Mfmc(LevelMethod):
    name = "mfmc"
    nested = True

    def plan(self, spec: Specification, cutoff: float) -> Plan | None:
        return plan_levels(self, spec, cutoff)

    def coefficients(self, covariance: Floats) -> Floats:
        """`α = ρ σ₁ / σ`, (3.13); 0 for a model that is constant, absent or of unknown correlation."""
        variances = covariance.diagonal(axis1=-2, axis2=-1)
        alphas = covariance[..., 0, :] / np.where(variances > 0, variances, np.nan)
        alphas[np.isnan(alphas)] = 0
        alphas[..., 0] = 1
        return alphas

    def level_variances(self, covariance: Floats) -> Floats:
        """`σ₁² (ρ_i² - ρ_j²)`"""
        padded = np.pad(varying_part(covariance), ((0, 0), (0, 1), (0, 1)))
        explained = np.minimum(self.coefficients(padded) * padded[:, 0], padded[:, 0, :1])
        return explained[:, :-1, None] - explained[:, None, :]

    def edges(self, spec: Specification, variances: Floats, held: Floats, counts: Floats) -> Edges:
        # A surrogate that is no better than the next for any output would add nothing to it.
        useful = (variances > 0).any(axis=0)
        useful[0] = useful[spec.allowed.owed > 0] = True
        costs = np.broadcast_to(spec.costs[:, None], useful.shape)
        return useful, costs, (counts @ held)[:-1, None], spec.allowed.room[:, None]

    def may_begin(self, spec: Specification, start: Chain) -> bool:
        """Whether the first group, which holds the whole chain, could hold these models."""
        allowed = spec.allowed
        if any(set(start) <= set(group) for group in allowed.taken):
            return True
        if len(start) > (allowed.largest or len(start)) or spec.costs.take(start).sum() > spec.objective.left:
            return False
        if allowed.listed is not None and not any(set(start) <= set(group) for group in allowed.listed):
            return False
        return bool(allowed.coupled[start[-1]].take(start).all())


MFMC = Mfmc()
