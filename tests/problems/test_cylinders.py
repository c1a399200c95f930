import itertools
from functools import cache

import numpy as np
import pytest
from cylinders_textbook import Textbook

from hpcmf.errors import InputError, ModelError
from hpcmf.problems.cylinders import MESHES, problem, unknowns
from hpcmf.problems.cylinders.flow import RATIOS, Flow
from hpcmf.problems.cylinders.layout import HEIGHT, LENGTH, NU, OBSTACLES, U_IN, read_mesh

CORNERS = list(itertools.product(NU, U_IN))
PUBLISHED_UNKNOWNS = [68619, 47952, 53817, 33114, 18512, 12875, 14471, 8924, 5225, 3932, 4274, 3026]

flow_on = cache(Flow)


@pytest.mark.parametrize(("mesh", "published"), list(zip(MESHES, PUBLISHED_UNKNOWNS, strict=True)))
def test_meshes_fill_the_channel_with_about_the_published_unknowns(mesh, published):
    points, triangles = read_mesh(mesh)
    area = abs(np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]])).sum() / 2
    holes = sum(np.pi * obstacle.radius**2 for obstacle in OBSTACLES)
    assert 0.9 * holes < LENGTH * HEIGHT - area < holes  # inscribed polygons
    assert unknowns(mesh) == pytest.approx(published, rel=0.02)


def test_unknowns_are_those_of_the_space():
    assert unknowns("coarse-first") == len(flow_on("coarse-first").equations.at_rest)


def test_errors_on_the_dfg_benchmark_fall_under_refinement():
    flows = (Flow(f"dfg/{base}", (1 / 300, 1 / 200)) for base in ("coarse", "medium", "fine"))  # one anchor
    values = np.array([flow.outputs(1e-3, 0.3) for flow in flows])
    errors = abs(values / [5.57954, 0.010619, 0.117520] - 1)
    assert np.all(errors[1:] < errors[:-1])
    assert np.all(errors[-1] < [2e-3, 3e-2, 1e-3])


def test_finest_mesh_matches_an_independent_solve():
    # From another mesh of 69,786 unknowns. Lifts are under 1% of the drags and share their absolute error.
    drag1, lift1, dp1, drag2, lift2, dp2 = flow_on("fine-both").outputs(1e-3, 0.3)
    assert [drag1, dp1, drag2, dp2] == pytest.approx([5.561, 0.1175, 6.293, -0.01815], rel=3e-3)
    assert [lift1, lift2] == pytest.approx([0.0103, 0.0374], abs=1e-3)


def test_local_refinement_improves_its_own_cylinder():
    fine = flow_on("fine-both").outputs(1e-3, 0.3)
    first, second = (abs(flow_on(f"medium-{at}").outputs(1e-3, 0.3) - fine) for at in ("first", "second"))
    assert first[0] < second[0] / 10 and second[3] < first[3] / 10


# drivers/cylinders_validation.py covers all twelve meshes.
@pytest.mark.parametrize("mesh", ["fine-both", "medium-first", "medium-second", *MESHES[8:]])
def test_whole_box_converges_to_one_branch(mesh):
    ratios = np.geomspace(*RATIOS, 60)
    drags = np.array([flow_on(mesh).outputs(ratio, 1.0)[0] for ratio in ratios])
    assert abs(np.diff(np.log(drags), 2)).max() < 2e-3


@pytest.mark.parametrize("mesh", ["coarse-none", "coarse-both"])
def test_values_equal_newton_from_zero_in_physical_units(mesh):
    textbook = Textbook(mesh)
    for x in [*CORNERS, (8e-4, 0.23), (0.02, 0.1)]:  # the last lies far from every anchor
        assert flow_on(mesh).outputs(*x) == pytest.approx(textbook(x), rel=1e-8)


def test_series_alone_solve_the_equations_inside_the_box():
    flow = flow_on("coarse-both")
    for ratio in np.geomspace(*RATIOS, 40):
        guess = flow.guess(ratio)
        assert flow.equations.newton(guess, ratio) is guess


def test_a_value_depends_on_nothing_solved_before_not_even_a_failure():
    points = np.array([*CORNERS, (0.02, 0.1), (4.5e-4, 0.5)])
    expected, other = flow_on("coarse-none")(points), Flow("coarse-none")
    with pytest.raises(ModelError, match="did not converge"):
        other.outputs(1e-7, 0.5)
    assert np.array_equal([other(point[None])[0] for point in points[::-1]], expected[::-1])


@pytest.mark.parametrize("x", [(0, 0.3), (1e-3, 0), (-1e-3, -0.3), (np.nan, 0.3), (np.inf, 0.3)])
def test_unphysical_inputs_are_refused(x):
    with pytest.raises(ModelError, match="positive"):
        flow_on("coarse-none").outputs(*map(float, x))


def test_problem_has_the_published_inputs_and_can_be_limited():
    assert problem().model_names == MESHES and problem().models[0].cost == 1
    few = problem(["coarse-both", "coarse-none"])
    assert few.inputs.names == ("nu", "u_in")
    assert few.inputs.from_unit(np.array([[0.0, 1.0]]))[0] == pytest.approx([5e-4, 0.5])
    assert np.array_equal(few.evaluate("coarse-none", [1e-3, 0.3]), flow_on("coarse-none").outputs(1e-3, 0.3))
    with pytest.raises(InputError, match="Did you mean 'fine-both'"):
        problem(["fine_both"])
    with pytest.raises(InputError, match="as a list"):
        problem("fine-both")
