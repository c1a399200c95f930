"""The set-up of the fire study in Stroh et al. 2022, section 4.4, on a toy simulator of our own.

The paper runs FDS for weeks; we cannot, so none of its figures is reproduced. What carries over is the
arrangement: a stochastic external program, four mesh sizes at the paper's relative costs, an initial design
over all eight inputs, and one probability, integrated over correlated weather for a fixed fire.

python drivers/smoke/study.py [--repetitions 4]
"""

import argparse
import math
import sys

import numpy as np
from scipy import stats
from simulator import log_visibility

import hpcmf

INPUTS = {
    "outside": stats.norm(0, 1),  # these three are made correlated by `weather`
    "pressure": stats.norm(0, 1),
    "inside": stats.norm(0, 1),
    "growth": stats.uniform(0.05, 0.14),
    "area": stats.uniform(8, 12),
    "rate": stats.uniform(300, 200),
    "load": stats.uniform(300, 200),
    "soot": stats.uniform(0.02, 0.02),
}
FIRE = {"growth": 0.1057, "area": 14, "rate": 460, "load": 450, "soot": 0.027}
MESHES = {"20cm": (0.2, 1), "25cm": (0.25, 1 / 2.5), "33cm": (1 / 3, 1 / 8), "50cm": (0.5, 1 / 42)}
THRESHOLD = math.log(5)


def weather(points):
    points[:, 2] = 0.8 * points[:, 0] + 0.6 * points[:, 2]
    points[:, :3] = [10, 100, 22.5] + points[:, :3] * [20 / 3, 2 / 3, 2.5]  # °C, kPa, °C
    return points


def model(name, mesh, cost):
    command = [sys.executable, "-S", "simulator.py", "{fidelity}", "{seed}", *(f"{{{x}}}" for x in INPUTS)]
    return hpcmf.command(name, command, cost, fidelity=mesh, files=["simulator.py"])


problem = hpcmf.Problem(
    INPUTS, ["log_visibility"], [model(name, *level) for name, level in MESHES.items()], transform=weather
)


def monte_carlo(count):
    """The chance that visibility falls below 5 m on the finest mesh, and its standard error."""
    points = weather(np.random.default_rng(0).standard_normal((count, 3))).tolist()
    chance = np.mean([log_visibility(0.2, seed, *x, **FIRE) < THRESHOLD for seed, x in enumerate(points)])
    return chance, math.sqrt(chance * (1 - chance) / count)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=4)
    parser.add_argument("--reference-runs", type=int, default=2000)
    options = parser.parse_args()
    print("Chance that visibility falls below 5 m")
    print(
        "Monte Carlo at cost {}: {:.3f} ± {:.3f}".format(
            options.reference_runs, *monte_carlo(options.reference_runs)
        )
    )
    for seed in range(options.repetitions):
        result = hpcmf.design(
            problem,
            threshold=THRESHOLD,
            budget=34,
            seed=seed,
            initial={"50cm": 90, "33cm": 30, "25cm": 10},
            fixed=FIRE,
            inference="map",
            integration_points=1024,
            progress=False,
        )
        stages = (
            f"{1 - step.probability:.3f} ± {step.uncertainty**0.5:.3f} at cost {step.cost:.1f}"
            for step in (result.history[0], result.history[-1])
        )
        print(f"Design {seed}: {', then '.join(stages)}; runs {result.evaluations}", flush=True)


if __name__ == "__main__":
    main()
