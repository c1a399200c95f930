"""Seeded results of every kind of study, for showing that a change to the code moves no number.

python drivers/seeded_results.py before.json              records them
python drivers/seeded_results.py before.json              after the change, compares them to the last bit
mpiexec -n 3 python drivers/seeded_results.py before.json the same on workers

Round-off differs between machines and libraries, so a record holds only where it was made.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from exact_problems import collinear, multi_output, skewed, smooth
from mpi4py import MPI
from scipy import stats

import hpcmf
from hpcmf.problems import forrester

TIMED = ("core_seconds", "core_hours", "wall_seconds", "workers")


def hierarchy():
    def level(h):
        def function(x):
            return np.exp(x[:, 0]) + h**2 * (1 + np.sin(5 * x[:, 1] + 1 / h))

        return hpcmf.Model(f"h{1 / h:.0f}", function, h**-2, vectorized=True, fidelity=h)

    inputs = {"x": stats.uniform(), "y": stats.uniform()}
    return hpcmf.Problem(inputs, ["y"], [level(2.0**-k) for k in range(6, 0, -1)])


def fitted():
    problem = hierarchy()
    spline = hpcmf.surrogate("spline", of="h64", kind="cubic", nodes=4, cost=1.0)
    return hpcmf.Problem(problem.inputs.marginals, ["y"], [problem.models[0], spline])


def failing():
    problem = smooth().problem
    first = hpcmf.Model("m0", lambda x: np.where(x[:, 0] > 0.97, np.nan, x[:, 0] ** 5), 1.0, vectorized=True)
    return hpcmf.Problem(problem.inputs.marginals, ["y"], [first, *problem.models[1:]])


def campaigns():
    """The problem, and the settings of each run in one directory."""
    for method in ("mlblue", "acv-is", "mfmc", "mfmc-gruber", "mlmc", "mc"):
        yield f"{method} budget", smooth().problem, [{"method": method, "budget": 200}]
        yield f"{method} outputs", multi_output().problem, [{"method": method, "budget": 150}]
        if method != "mfmc-gruber":
            yield f"{method} tolerance", skewed().problem, [{"method": method, "tolerance": "1%"}]
    yield "twelve models", collinear().problem, [{"budget": 100}]
    yield "tolerances", multi_output().problem, [{"tolerance": {"a": 0.004, "b": "0.01sd"}, "pilot": 10}]
    for method in ("mlblue", "mlmc", "mc"):
        yield f"{method} mse", hierarchy(), [{"mse": 1e-4, "method": method}]
    yield "extrapolated", hierarchy(), [{"budget": 1e5, "pilot": {"extrapolate": ["h64"]}}]
    yield "surrogate", fitted(), [{"budget": 4e5}]
    yield "quantities", skewed().problem, [{"budget": 400, "quantities": ["sd(y)", "var(y)", "P(y > 4)"]}]
    yield "unbiased", skewed().problem, [{"budget": 300, "unbiased": True}]
    yield "unbiased tolerance", skewed().problem, [{"tolerance": 0.02, "unbiased": True}]
    yield "known", smooth().problem, [{"budget": 50, "pilot": {"statistics": smooth().statistics()}}]
    yield (
        "restricted",
        skewed().problem,
        [{"budget": 90, "max_samples": {"m0": 12}, "uncoupled": [["m0", "m3"]]}],
    )
    yield "tiny budget", smooth().problem, [{"budget": 5}]
    yield "dropped", failing(), [{"budget": 200, "on_failure": "drop"}]
    yield "planned", smooth().problem, [{"budget": 100, "plan_only": True}, {"budget": 100}]
    yield (
        "extended",
        skewed().problem,
        [{"budget": 100}, {"budget": 300, "method": "mfmc"}, {"tolerance": 0.006}],
    )


def untimed(value):
    if isinstance(value, dict):
        return {key: untimed(each) for key, each in value.items() if key not in (*TIMED, "failures")}
    return value


def results(folder):
    found = {}
    for name, problem, runs in campaigns():
        for step, settings in enumerate(runs):
            result = hpcmf.run(problem, folder / name, seed=7, progress=False, **settings)
            found[f"{name} {step}"] = untimed(result.to_dict())
        found[f"{name} quantile"] = result.quantile(problem.outputs[0], 0.7)
        found[f"{name} in memory"] = untimed(hpcmf.run(problem, seed=8, progress=False, **settings).to_dict())
    # With several workers a design depends on the order in which its runs finish.
    if MPI.COMM_WORLD.size <= 2:
        for budget in (12, 16):
            design = hpcmf.design(forrester.problem, folder / "design", budget=budget, threshold=10, seed=7)
            found[f"design {budget}"] = design.to_dict() | {
                "runs": [(r.inputs, r.value) for r in design.runs]
            }
    return json.loads(json.dumps(found))


def main(path):
    world = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as folder:
        found = results(Path(world.bcast(folder)))
        world.Barrier()
    if world.rank:
        return
    if not path.exists():
        path.write_text(json.dumps(found, indent=1))
        print(f"Recorded {len(found)} results in {path}.")
        return
    recorded = json.loads(path.read_text())
    differing = [name for name in found if json.dumps(found[name]) != json.dumps(recorded[name])]
    print(f"{len(found) - len(differing)} of {len(found)} results are the same.", *differing, sep="\n")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
