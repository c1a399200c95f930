"""Plain Monte Carlo: MLMC with the high-fidelity model as its only level.

The variance is `σ₁² / n` (Peherstorfer 2016, (3.21)).
"""

from dataclasses import replace

from hpcmf.allocation.method import Plan
from hpcmf.allocation.methods.mlmc import Mlmc
from hpcmf.allocation.specification import Specification


class MonteCarlo(Mlmc):
    name = "mc"
    has_chain = False
    one_model = True

    def plan(self, spec: Specification, cutoff: float) -> Plan | None:
        return super().plan(replace(spec, chain=(0,)), cutoff)


MC = MonteCarlo()
