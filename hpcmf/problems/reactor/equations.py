"""The reactor in central differences.

    c_t = c_xx / Pe − c_x − D g,    θ_t = θ_xx / Pe − θ_x − β (θ − 1) + ε D g,    g = c exp(γ − γ / θ)

with u_x = Pe (u − 1) at the inlet and u_x = 0 at the outlet for both. A state holds c − 1 and θ − 1 at
each inner node in turn, which makes the boundary conditions homogeneous and the Jacobian banded.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.integrate import odeint

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError
from hpcmf.problems.reactor.cycle import TIMES, amplitude, windows

PECLET, GAMMA, BETA, EPSILON = 5, 25, 2.5, 0.5
NODES = 99
H = 1 / (NODES + 1)
# What one unit of reaction does to the concentration and the temperature.
YIELD = np.array([-1, EPSILON])

# The boundary values in terms of the inner ones, from one-sided differences of second order.
_WITH_ENDS = np.eye(NODES + 2, NODES, -1)
_WITH_ENDS[0, :2] = np.array([4, -1]) / (3 + 2 * PECLET * H)
_WITH_ENDS[-1, -2:] = np.array([-1, 4]) / 3
_STENCIL = np.array([1, -2, 1]) / (PECLET * H**2) - np.array([-1, 0, 1]) / (2 * H)
_TRANSPORT = sparse.diags_array(_STENCIL, offsets=[0, 1, 2], shape=(NODES, NODES + 2)) @ _WITH_ENDS

LINEAR = np.kron(_TRANSPORT, np.eye(2)) - np.diag(np.tile([0, BETA], NODES))
OUTLET_TEMPERATURE = np.kron(_WITH_ENDS[-1], [0, 1])
_SPARSE_LINEAR = sparse.csr_array(LINEAR)


def reaction(state: Floats) -> Floats:
    """g at each node whose two unknowns lie along the first axis."""
    return (1 + state[0::2]) * np.exp(GAMMA - GAMMA / (1 + state[1::2]))


def full_rate(state: Floats, _time: float, damkohler: float) -> Floats:
    rate = _SPARSE_LINEAR @ state
    g = reaction(state)
    rate[0::2] += damkohler * YIELD[0] * g
    rate[1::2] += damkohler * YIELD[1] * g
    return rate


def full_states(damkohler: float) -> Iterator[Floats]:
    def advance(state: Floats) -> Floats:
        states, report = odeint(
            full_rate, state, TIMES, (damkohler,), ml=2, mu=2, rtol=1e-6, atol=1e-8, full_output=True
        )
        if report["message"] != "Integration successful.":
            raise ModelError(f"The reactor's time integration failed: {report['message']}")
        return states

    return windows(advance, 2 * NODES)


def full_amplitude(z: Floats) -> float:
    return amplitude(states @ OUTLET_TEMPERATURE for states in full_states(z[0]))
