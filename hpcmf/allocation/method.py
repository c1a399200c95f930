"""What every allocation method provides. A new one is a subclass in methods/, listed in `METHODS`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcmf.allocation.optimize.program import Objective
from hpcmf.allocation.specification import Chain, Specification
from hpcmf.arrays import Floats, Group


class Plan(NamedTuple):
    """New samples by group. `value` is what the objective minimises, and no plan can beat `bound`."""

    method: "Method"
    samples: dict[Group, float]
    value: float
    bound: float | None = None
    chain: Chain = ()
    notes: tuple[str, ...] = ()


class Method(ABC):
    """How to choose samples and how to weigh them. The rest of hpcmf asks for traits, never for a name.

    Attributes:
        has_chain: its models are ordered levels, which the user may impose.
        fits_weights: its weights depend on the covariances.
        free_groups: it chooses among all groups up to a size.
        has_solver: its counts solve a semidefinite program, for which the user may choose the solver.
        one_round: it spends a budget at once, and takes neither a tolerance nor caps.
        one_model: it samples the high-fidelity model alone.
        open_to_search: any chain, or any groups, make an estimator of its kind.
    """

    name: str
    has_chain = False
    fits_weights = True
    free_groups = False
    has_solver = False
    one_round = False
    one_model = False
    open_to_search = True

    @abstractmethod
    def plan(self, spec: Specification, cutoff: float) -> Plan | None:
        """The best new samples, or None if none meet the objective with a value below `cutoff`."""

    @abstractmethod
    def weights(self, chain: Chain, groups: Sequence[Group], counts: Floats, covariance: Floats) -> Floats:
        """`[output, group, model]` for any samples that include the high-fidelity model."""

    def least_cost(self, spec: Specification) -> float | None:
        """The smallest budget that gives an estimate. None if the restrictions allow none."""
        if spec.allowed.has_high_fidelity and not spec.allowed.owed.any():
            return spec.objective.spent
        # Any one sample meets this tolerance, so the cheapest plan for it is the cheapest there is.
        tiny = spec.covariance / (1e3 * np.nanmax(abs(spec.covariance)))
        spec = replace(spec, covariance=tiny, objective=Objective(None, spec.objective.spent), relaxed=False)
        cheapest = self.plan(spec, spec.out_of_reach)
        return cheapest.value if cheapest else None
