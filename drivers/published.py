"""Rerun the published studies of docs/published-studies.md, two at a time.

By default each has fewer repeats or coarser meshes than the docs, so its figures are noisier than theirs.
"""

import argparse
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FEWER = "--campaigns 20"
# The command behind the figures in the docs, and the arguments that make it small.
STUDIES = {
    "short-column": ("short_column_study.py", "--campaigns 100"),
    "short-column-budgets": ("error_against_budget.py short-column", FEWER),
    "burgers": ("error_against_budget.py burgers", FEWER),
    "plate": ("plate_validation.py", ""),
    "plate-budgets": ("error_against_budget.py plate", FEWER),
    "reactor": ("reactor_validation.py", ""),
    "reactor-budgets": ("error_against_budget.py reactor", FEWER),
    "cylinders": ("cylinders_validation.py", "--quick"),
    "cylinders-costs": ("method_costs.py cylinders", "--quick"),
    "cylinders-surrogates": ("cylinders_surrogates.py", "--campaigns 6"),
    "neuron-costs": ("method_costs.py neuron", "--quick"),
    "diffusion": ("scarce_fine_samples.py", "--quick"),
    "elliptic": ("elliptic_costs.py", "--quick"),
    "forrester": ("forrester_study.py", "--repetitions 6"),
    "oscillator": ("oscillator_study.py", "--repetitions 2 --inference map"),
}


def command_of(name, full):
    command, smaller = STUDIES[name]
    return command.split() + ([] if full else smaller.split())


def run(command):
    return subprocess.run(
        [sys.executable, Path(__file__).with_name(command[0]), *command[1:]],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"of {', '.join(STUDIES)}; default all")
    parser.add_argument("--full", action="store_true", help="at the sizes in the docs")
    arguments = parser.parse_args()
    names, failed = arguments.studies or list(STUDIES), []
    if unknown := set(names) - set(STUDIES):
        parser.error(f"unknown study {min(unknown)!r}; choose from {', '.join(STUDIES)}")
    commands = [command_of(name, arguments.full) for name in names]
    with ThreadPoolExecutor(2) as pool:
        for name, command, done in zip(names, commands, pool.map(run, commands), strict=True):
            print(f"#### {name}: python drivers/{' '.join(command)}\n{done.stdout}", flush=True)
            if done.returncode:
                failed.append(name)
    sys.exit(f"Failed: {', '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
