"""What MFMC and MLMC cost beside MLBLUE, from our own pilots (Croci, Willcox and Wright 2023, section 5.1).

Every method must bring every output's standard error to a thousandth of its standard deviation.
"""

import argparse

import numpy as np
from coupled import pilot_values, statistics_of
from threadpoolctl import threadpool_limits

from hpcmf import allocate
from hpcmf.problems import cylinders, neuron

METHODS = {"mlblue": {"max_group_size": 7}, "mfmc": {}, "mlmc": {}, "mc": {}}


def neuron_cost(model):
    """Time steps times unknowns, and eight times that for a PDE."""
    kinetics, space, resolution = model.split("-")
    cells = neuron.CELLS[resolution]
    return cells * {"hh": 4, "fn": 2}[kinetics] * (8 * (cells + 1) if space == "pde" else 1)


def cylinders_cost(model):
    return cylinders.unknowns(model) ** 2


# The problem, the paper's rule for a model's cost, and the paper's ratios for MFMC and MLMC.
STUDIES = {
    "neuron": (neuron.problem, neuron_cost, (2, 5)),
    "cylinders": (cylinders.problem, cylinders_cost, (2, 3)),
}


def report(label, problem, costs, values):
    statistics = statistics_of(problem, np.divide(costs, costs[0]), [np.cov(output.T) for output in values])
    best, *others = allocations = [
        allocate(statistics, tolerance="0.001sd", method=method, **options)
        for method, options in METHODS.items()
    ]
    ratios = "".join(f"{other.cost / best.cost:9.2f}" for other in others)
    print(f"{label:<26}{best.cost:12,.0f}{ratios}", flush=True)
    return {note for allocation in allocations for note in allocation.notes}


def study(name, samples, pilots, quick):
    build, published_cost, (mfmc, mlmc) = STUDIES[name]
    problem = build()
    if quick and name == "cylinders":
        problem = build(cylinders.MESHES[4:])
        print("Without the four fine meshes, so the ratios need not be the paper's.")
    rules = {
        "paper's": [published_cost(model) for model in problem.model_names],
        "declared": [model.cost for model in problem.models],
    }
    print(f"\n{name}: MLBLUE's cost in high-fidelity solves, and the others' as multiples of it")
    print(f"{'':<26}{'MLBLUE':>12}{'MFMC':>9}{'MLMC':>9}{'MC':>9}\n{'published':<38}{mfmc:9}{mlmc:9}")
    notes = set()
    for seed in range(1, 2 if quick else pilots + 1):
        values = pilot_values(problem, samples, seed)
        for rule, costs in rules.items():
            notes |= report(f"pilot {seed}, {rule} costs", problem, costs, values)
    print(*(f"Note: {note}" for note in sorted(notes)), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=STUDIES)
    parser.add_argument("--samples", type=int, default=100, help="per pilot; the paper took 100")
    parser.add_argument("--pilots", type=int, default=5, help="independent pilots, to show the spread")
    parser.add_argument("--quick", action="store_true", help="one pilot, and no fine cylinder meshes")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        study(arguments.problem, arguments.samples, arguments.pilots, arguments.quick)
