"""The accuracy figures of docs/problems/cylinders.md: the DFG benchmark, and every mesh on the input box."""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

from hpcmf.problems.cylinders import MESHES, unknowns
from hpcmf.problems.cylinders.flow import RATIOS, Flow

DFG = np.array([5.57954, 0.010619, 0.117520])  # case 2D-1: drag, lift, pressure difference


def study(bases):
    print("One cylinder: unknowns, then drag, lift and pressure difference with their relative errors")
    for base in bases:
        flow = Flow(f"dfg/{base}")
        values = flow.outputs(1e-3, 0.3)
        figures = (
            f"{value:.6f} ({error:+.3%})" for value, error in zip(values, values / DFG - 1, strict=True)
        )
        print(f"{base:14}{len(flow.equations.at_rest):6}", *figures, flush=True)

    print("\nTwo cylinders: unknowns, outputs at nu = 0.001 and u_in = 0.3, and of 200 ratios nu / u_in")
    print("across the box, all of which converge, how many need a Newton step")
    ratios = np.geomspace(*RATIOS, 200)
    for mesh in [mesh for mesh in MESHES if mesh.startswith(bases)]:
        flow = Flow(mesh)
        guesses = ((flow.guess(ratio), ratio) for ratio in ratios)
        stepped = sum(flow.equations.newton(guess, ratio) is not guess for guess, ratio in guesses)
        figures = (f"{value:9.5f}" for value in flow.outputs(1e-3, 0.3))
        print(f"{mesh:14}{unknowns(mesh):6}", *figures, stepped, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the fine meshes")
    with threadpool_limits(1):
        study(("coarse", "medium") if parser.parse_args().quick else ("coarse", "medium", "fine"))
