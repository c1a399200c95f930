"""Multilevel Monte Carlo, as in Peherstorfer 2018, (4), with the finest level first.

The estimator is `Σ_l mean(y_l - y_{l+1})`, each level on samples of its own and the last `y` being 0. Its
variance is `Σ_l Var(y_l - y_{l+1}) / n_l`.
"""

from itertools import pairwise

import numpy as np

from hpcmf.allocation.ensemble import Ensemble, varying_part
from hpcmf.allocation.levels import Edges, LevelMethod
from hpcmf.allocation.method import Plan
from hpcmf.allocation.selection import plan_levels
from hpcmf.allocation.specification import Chain, Specification
from hpcmf.arrays import Bools, Floats
from hpcmf.errors import InputError


class Mlmc(LevelMethod):
    name = "mlmc"
    fits_weights = False
    nested = False

    def plan(self, spec: Specification, cutoff: float) -> Plan | None:
        return plan_levels(self, spec, cutoff)

    def coefficients(self, covariance: Floats) -> Bools:
        """1, but 0 for a surrogate that is constant or absent, and for all if the output is constant."""
        varies = covariance.diagonal(axis1=1, axis2=2) > 0
        varies &= varies[:, :1]
        varies[:, 0] = True
        return varies

    def level_variances(self, covariance: Floats) -> Floats:
        """`C_ii - 2 C_ij + C_jj`"""
        padded = np.pad(varying_part(covariance), ((0, 0), (0, 1), (0, 1)))
        variances = padded.diagonal(axis1=1, axis2=2)
        return np.maximum(variances[:, :-1, None] - 2 * padded[:, :-1] + variances[:, None, :], 0)

    def edges(self, spec: Specification, variances: Floats, held: Floats, counts: Floats) -> Edges:
        size, nodes, allowed = len(spec.costs), range(len(spec.costs) + 1), spec.allowed
        # Chains are ranked as if a sample of every model served the first level alone.
        # Other samples might serve any level that they contain.
        partial = counts * ~held.all(axis=1)
        taken = (held.T * partial @ held)[:size]
        taken[0] += counts.sum() - partial.sum()
        new = np.column_stack([allowed.coupled & (allowed.largest != 1), allowed.coupled.diagonal()])
        if allowed.listed is not None:
            new &= [[tuple(sorted({i, j} - {size})) in allowed.listed for j in nodes] for i in nodes[:-1]]
        room = np.minimum(allowed.room[:, None], np.append(allowed.room, np.inf))
        return new | (taken > 0), spec.costs[:, None] + np.append(spec.costs, 0), taken, room

    def check_chain(self, ensemble: Ensemble, covariance: Floats, chain: Chain) -> None:
        unknown = np.isnan(varying_part(covariance))
        for i, j in pairwise(chain):
            if unknown[:, i, j].any():
                raise InputError(
                    f"MLMC needs the covariance of {ensemble.models[i]!r} and {ensemble.models[j]!r} for "
                    f"{ensemble.outputs[unknown[:, i, j].argmax()]!r}, which is unknown. Supply it, impose "
                    "another chain, or use mfmc."
                )


MLMC = Mlmc()
