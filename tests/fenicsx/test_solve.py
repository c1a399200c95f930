import numpy as np
import pytest
from mpi4py import MPI
from scipy import stats

# isort: split
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

import hpcmf
from hpcmf.fenicsx import solve

DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}


class Rod:
    """`−u'' + c u³ = f`, held at both ends, so that `u(½) = f / 8` if `c = 0`."""

    def __init__(self, options, held=True, nonlinear=False):
        line = mesh.create_unit_interval(MPI.COMM_SELF, 40)
        space = fem.functionspace(line, ("Lagrange", 1))
        self.source, self.u, v = fem.Constant(line, 1.0), fem.Function(space), ufl.TestFunction(space)
        ends = fem.locate_dofs_geometrical(space, lambda x: abs(x[0] - 0.5) > 0.499)
        common = {"petsc_options": options, "petsc_options_prefix": "rod_"}
        common["bcs"] = [fem.dirichletbc(0.0, ends, space)] if held else []
        if nonlinear:
            residual = (self.u.dx(0) * v.dx(0) + (self.u**3 - self.source) * v) * ufl.dx
            self.problem = NonlinearProblem(residual, self.u, **common)
        else:
            stiffness = ufl.TrialFunction(space).dx(0) * v.dx(0) * ufl.dx
            self.problem = LinearProblem(stiffness, self.source * v * ufl.dx, u=self.u, **common)


@pytest.mark.parametrize("strict", [{}, {"ksp_error_if_not_converged": True}])
def test_every_unconverged_solve_raises_and_a_model_may_carry_on(strict):
    rod = Rod({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 3} | strict)
    for _ in range(3):
        with pytest.raises(hpcmf.ModelError, match="DIVERGED_(MAX_)?ITS? after 3 iterations"):
            solve(rod.problem)
    rod.problem.solver.setTolerances(rtol=1e-12, max_it=100)
    assert solve(rod.problem).x.array.max() == pytest.approx(1 / 8)


def test_newton():
    rod = Rod(DIRECT | {"snes_max_it": 3, "snes_error_if_not_converged": True}, nonlinear=True)
    assert solve(rod.problem).x.array.max() == pytest.approx(1 / 8, rel=0.01)
    rod.source.value = 1e9
    for _ in range(2):
        with pytest.raises(hpcmf.ModelError, match="nonlinear solve did not converge"):
            solve(rod.problem)
    with pytest.raises(hpcmf.ModelError, match="DIVERGED_LINEAR_SOLVE, DIVERGED_"):
        solve(Rod({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}, nonlinear=True).problem)


@pytest.mark.parametrize(
    "options, held",
    [
        (DIRECT, False),
        (DIRECT | {"pc_factor_mat_solver_type": "mumps"}, False),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, True),
    ],
)
def test_a_direct_solve_that_solves_nothing_raises(options, held):
    with pytest.raises(hpcmf.ModelError, match="linear solve"):
        solve(Rod(options, held).problem)


def test_nan_raises_and_a_load_of_zero_does_not():
    rod = Rod(DIRECT)
    rod.source.value = np.nan
    with pytest.raises(hpcmf.ModelError, match="(?i)nan"):
        solve(rod.problem)
    rod.source.value = 0
    assert not solve(rod.problem).x.array.any()


def test_a_solver_of_petsc_itself():
    problem = Rod(DIRECT).problem
    solve(problem)
    problem.b.scale(2)
    solve(problem.solver, problem.b, problem.x)
    assert problem.x.max()[1] == pytest.approx(1 / 4)
    with pytest.raises(hpcmf.InputError, match="Give a LinearProblem"):
        solve(problem.A)


def test_a_campaign_counts_every_failure():
    rod, failed = Rod({"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12}), set()

    def model(x):
        rod.problem.solver.setTolerances(max_it=3 if x[0] > 0.5 else 100)
        failed.update(x[x > 0.5])
        return solve(rod.problem).x.array.max()

    problem = hpcmf.Problem({"x": stats.uniform()}, ["u"], [hpcmf.Model("rod", model, 1)])
    result = hpcmf.run(problem, budget=60, on_failure="drop")
    assert result.failed == len(failed) > 15 and result.mean["u"] == pytest.approx(1 / 8)
