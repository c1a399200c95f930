"""SIGKILL a random rank at a random moment, resume on a random number of workers, and compare the results.

Half of the kills wait until a file is being written. Every campaign must end with the estimate of an
uninterrupted run, to the last bit, and with the same samples stored once each.
"""

import argparse
import random
import shutil
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from jobs import BIN, kill, ranks_of, started

import hpcmf

MODELS = """
import time
import numpy as np
import hpcmf

def fine(x):
    time.sleep(PAUSE)
    return np.exp(x[0])

def medium(x):
    time.sleep(PAUSE * len(x) / 40)
    return np.exp(x[:, 0]) + 0.1 * x[:, 1]

models = [
    hpcmf.Model("fine", fine, 100),
    hpcmf.Model("medium", medium, 2, vectorized=True),
    hpcmf.Model("coarse", lambda x: x[:, 0], 0.001, vectorized=True),
]
problem = hpcmf.Problem(["x", "y"], ["q"], models, sampler=lambda generator, n: generator.random((n, 2)))
"""
CAMPAIGN = 'problem = "models.py:problem"\nbudget = 4e4\npilot = 20\nseed = {seed}\n'


class Outcome(NamedTuple):
    kills: int
    mid_write: int  # kills that left an unfinished file
    campaigns: int


def contents(directory):
    result = hpcmf.load(directory)
    with h5py.File(directory / "results.h5") as file:
        samples = {
            (stream, model): group[model][:] for stream, group in file["samples"].items() for model in group
        }
        assert len(file["values"]) == sum(result.evaluations.values()), "a sample is stored twice, or lost"
    return (result.mean, result.stderr, result.groups, result.cost, result.warnings), samples


def unfinished_files(directory):
    return {*directory.glob(".*.hpcmf-part"), *directory.glob("segments/.*.hpcmf-part")}


def run_and_kill(folder, chance):
    """None if the campaign finished first; else whether the kill left a file unfinished."""
    workers, directory = chance.choice([0, 0, 1, 2, 3]), folder / "killed"
    claims, leftovers = set(directory.glob("claim-*")), unfinished_files(directory)
    launcher = [BIN / "mpiexec", "-n", workers + 1] if workers else []
    with started(*launcher, BIN / "hpcmf", "run", "campaign.toml", "--dir", directory, cwd=folder) as job:
        while job.poll() is None and set(directory.glob("claim-*")) <= claims:
            time.sleep(0.01)
        ranks, at_a_write = ranks_of(job) or {0: job.pid}, chance.random() < 0.5
        time.sleep(chance.uniform(0, 1.6))
        while at_a_write and job.poll() is None and unfinished_files(directory) <= leftovers:
            time.sleep(0.0005)
        if job.poll() is None:
            kill([ranks[0] if at_a_write else chance.choice(list(ranks.values()))])
        stderr = job.communicate(timeout=120)[1]
    assert (
        "hpcmf: " not in stderr.replace("hpcmf: round", "").replace("hpcmf: pilot", "")
        and "Traceback" not in stderr
    ), stderr
    return None if job.returncode == 0 else bool(unfinished_files(directory) - leftovers)


def survive_kills(folder, kills, seed):
    chance, struck, campaigns = random.Random(seed), [], 0
    while len(struck) < kills:
        (folder / "campaign.toml").write_text(CAMPAIGN.format(seed=campaigns))
        (folder / "models.py").write_text(f"PAUSE = 0.02\n{MODELS}")
        while len(struck) < kills and (mid_write := run_and_kill(folder, chance)) is not None:
            struck.append(mid_write)
        exec(MODELS, quick := {"PAUSE": 0})
        for name in ("killed", "whole"):
            hpcmf.run(quick["problem"], folder / name, budget=4e4, pilot=20, seed=campaigns, progress=False)
        (found, samples), (expected, expected_samples) = (
            contents(folder / "killed"),
            contents(folder / "whole"),
        )
        assert found == expected and samples.keys() == expected_samples.keys()
        assert all(np.array_equal(samples[key], expected_samples[key]) for key in samples)
        for name in ("killed", "whole"):
            shutil.rmtree(folder / name)
        campaigns += 1
    return Outcome(len(struck), sum(struck), campaigns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    with tempfile.TemporaryDirectory() as scratch:
        outcome = survive_kills(Path(scratch), **vars(parser.parse_args()))
    print(
        f"{outcome.kills} kills, {outcome.mid_write} of them mid-write, over {outcome.campaigns} campaigns."
    )
    print("Every campaign ended equal to an uninterrupted one, with each sample stored once.")
