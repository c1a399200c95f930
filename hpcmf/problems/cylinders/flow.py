"""One mesh's solver, ready for any inputs."""

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError
from hpcmf.problems.cylinders.channel import Channel
from hpcmf.problems.cylinders.equations import Equations
from hpcmf.problems.cylinders.layout import NU, U_IN
from hpcmf.problems.cylinders.series import Expansion

RATIOS = NU[0] / U_IN[1], NU[1] / U_IN[0]


class Flow:
    """With velocity in units of `u_in` and pressure in `u_in²`, the flow depends on `nu / u_in` alone."""

    def __init__(self, mesh: str, ratios: tuple[float, float] = RATIOS) -> None:
        """Anchors cover `ratios`, the least and greatest `nu / u_in` at which solves should be fast."""
        channel = Channel(mesh)
        self.equations = Equations(channel)
        self.anchors = Expansion(self.equations).cover(*ratios)
        self._viscous, self._pressure = channel.output_maps()

    def guess(self, viscosity: float) -> Floats:
        return min(self.anchors, key=lambda series: series.distance(viscosity))(viscosity)

    def __call__(self, points: Floats) -> Floats:
        return np.array([self.outputs(nu, u_in) for nu, u_in in points.tolist()])

    def outputs(self, nu: float, u_in: float) -> Floats:
        """Drag, lift and pressure difference of each obstacle."""
        if not (nu > 0 and u_in > 0 and 0 < nu / u_in < np.inf):
            raise ModelError(f"nu and u_in must be positive numbers, not {nu} and {u_in}.")
        viscosity = nu / u_in
        state = self.equations.newton(self.guess(viscosity), viscosity)
        outputs = viscosity * (self._viscous @ state) + self._pressure @ state
        outputs[2::3] *= u_in**2
        return outputs
