"""After a failure, neither the retry nor a later sample uses the solver that failed."""

import numpy as np
import pytest
from invoking import hpcmf as command
from invoking import hpcmf_json
from scipy import stats

import hpcmf

UNIT = {"x": stats.uniform()}
DROP = {"budget": 300, "seed": 1, "on_failure": "drop"}


def conditional(**options):
    model = hpcmf.Model("m", lambda x: x[0] if x[0] < 0.8 else np.nan, 1)
    return hpcmf.run(hpcmf.Problem(UNIT, ["y"], [model]), **DROP | options)


class Spoilable:
    """It fails once, and from then on returns nonsense."""

    def __init__(self, failure):
        self.failure = failure

    def setup(self, comm):
        self.spoilt = False

    def __call__(self, x):
        return self.solve(x[0]) if x.ndim == 1 else np.array([self.solve(row[0]) for row in x])

    def solve(self, x):
        if self.spoilt:
            return 1e6
        self.spoilt = x >= 0.8
        return self.failure() if self.spoilt else x


@pytest.mark.parametrize("options", [{}, {"vectorized": True}, {"isolate": True}])
@pytest.mark.parametrize("failure", [lambda: 1 / 0, lambda: np.nan], ids=["raises", "nan"])
def test_a_solver_that_fails_only_once_is_replaced(failure, options):
    model = hpcmf.Model("m", Spoilable(failure), 1, **options)
    found, expected = hpcmf.run(hpcmf.Problem(UNIT, ["y"], [model]), **DROP), conditional()
    assert (found.mean, found.failed) == (expected.mean, expected.failed) and found.failed > 30


# -Δu + u = x with natural boundary conditions has the solution u = x. One iteration is too few to find it.
REACTION = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
from scipy import stats
import hpcmf

OPTIONS = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12, "ksp_error_if_not_converged": True}

class Reaction:
    def setup(self, comm):
        square = mesh.create_unit_square(comm, 4, 4)
        space = fem.functionspace(square, ("Lagrange", 1))
        self.comm, self.load = comm, fem.Constant(square, 1.0)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        forms = (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx, self.load * v * ufl.dx
        self.system = LinearProblem(*forms, petsc_options=OPTIONS, petsc_options_prefix="r_")
        self.mean = fem.form(self.system.u * ufl.dx)

    def __call__(self, x):
        self.load.value = x[0]
        self.system.solver.setTolerances(max_it=1000 if x[0] < 0.8 else 1)
        self.system.solve()
        return self.comm.allreduce(fem.assemble_scalar(self.mean))

def problem(style="plain", ranks=1):
    function = reaction = Reaction()
    if style != "plain":
        reaction.setup(MPI.COMM_SELF)

        def function(x):
            try:
                return reaction(x)
            except PETSc.Error:
                return float("nan")

    if style == "unknown build":
        from hpcmf.models import petsc

        function, petsc._ELF_64 = reaction, b""
    return hpcmf.Problem({"x": stats.uniform()}, ["y"], [hpcmf.Model("m", function, 1, ranks=ranks)])
"""


def write_reaction(folder, on_failure, arguments=""):
    (folder / "m.py").write_text(REACTION)
    (folder / "c.toml").write_text(
        f'problem = "m.py:problem"\nbudget = 40\nseed = 1\non_failure = "{on_failure}"\n'
        f"[arguments]\n{arguments}"
    )


def test_an_unconverged_petsc_solve_fails_its_retry_too(tmp_path):
    write_reaction(tmp_path, "stop")
    stderr = command("run", "c.toml", cwd=tmp_path, status=1).stderr
    assert "failed 2 times" in stderr and "DIVERGED_ITS" in stderr


@pytest.mark.parametrize(
    "workers, arguments", [(1, ""), (2, "ranks = 2"), (0, 'style = "catching, no set-up"')]
)
def test_every_unconverged_petsc_solve_is_dropped(tmp_path, workers, arguments):
    write_reaction(tmp_path, "drop", arguments)
    found, expected = (
        hpcmf_json("run", "c.toml", f"--workers={workers}", cwd=tmp_path),
        conditional(budget=40),
    )
    assert found["failed"] == expected.failed > 3 and found["mean"] == pytest.approx(expected.mean, rel=1e-9)


def test_a_petsc_that_cannot_be_made_to_report_again_ends_the_run(tmp_path):
    write_reaction(tmp_path, "drop", 'style = "unknown build"')
    assert "give the model isolate=True" in command("run", "c.toml", cwd=tmp_path, status=1).stderr
