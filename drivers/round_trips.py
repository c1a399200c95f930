"""How often a campaign waits for an offline high-fidelity model, and whether its result is the direct one.

python drivers/round_trips.py [SEEDS]
"""

import logging
import sys
import tempfile
from collections import Counter
from dataclasses import replace

from exact_problems import HELD_OUT, TUNING

import hpcmf


def trips(problem, **options):
    """The number of round trips, and whether the estimates equal those of `hpcmf.run`."""
    first, *others = problem.models
    offline = hpcmf.Problem(problem.inputs, problem.outputs, [replace(first, offline=True), *others])
    with tempfile.TemporaryDirectory() as directory:
        study, count = hpcmf.Study(offline, directory, **options), 0
        while requests := study.ask():
            count += 1
            for request in requests:
                study.tell(request, request.evaluate(problem))
        found, direct = study.result(), hpcmf.run(problem, progress=False, **options)
    close = all(
        abs(found.mean[name] - mean) <= 1e-6 * direct.stderr[name] for name, mean in direct.mean.items()
    )
    return count, close and found.evaluations == direct.evaluations


def main(seeds):
    logging.disable(logging.WARNING)
    for goal in ("budget", "tolerance"):
        every, same = Counter(), 0
        for name, exact in (TUNING | HELD_OUT).items():
            problem = exact().problem
            options = {goal: 256 * problem.models[0].cost if goal == "budget" else "0.02sd"}
            found = [trips(problem, seed=seed, **options) for seed in range(seeds)]
            every.update(count for count, _ in found)
            same += sum(equal for _, equal in found)
            print(
                f"{goal:10}{name:14}",
                *(f"{count}{'' if equal else '!'}" for count, equal in found),
                flush=True,
            )
        print(
            f"{goal}: round trips {dict(sorted(every.items()))}; {same} of {every.total()} results are equal"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
