"""`hpcmf replay`: one evaluation again, without workers, exactly as a worker made it."""

import os
from typing import Any

import numpy as np

from hpcmf.campaign.state import stored_factors
from hpcmf.errors import InputError, ModelError
from hpcmf.models.addresses import EXISTING, PICK_FREEZE, PICKED, SCRAMBLED, group_of
from hpcmf.parallel.evaluator import Evaluator
from hpcmf.parallel.signals import Watchdog
from hpcmf.parallel.threads import one_thread
from hpcmf.store.reading import Stored
from hpcmf.tasks import Policy, Precautions, Task
from hpcmf.tools.source import problem_of


def replay(
    directory: str | os.PathLike[str], address: str | None, model: str | None, reference: str | None
) -> dict[str, Any]:
    """With no address, the latest failure. Raises ModelError if it fails again."""
    stored = Stored(directory)
    problem = problem_of(stored, reference).with_factors(stored_factors(stored.state))
    if list(problem.model_names) != stored.record["models"]:
        raise InputError(f"The campaign's models are {stored.record['models']}, and this problem's are not.")
    wanted = None if model is None else problem.index(model)
    with stored.archive() as archive:
        failures = [f for f in archive.failures if address in (None, f.address) and wanted in (None, f.model)]
        crashed = frozenset(failure.model for failure in archive.failures if failure.crashed)
        if failures:
            stream, index, wanted = failures[-1].stream, failures[-1].index, failures[-1].model
        elif address is None:
            raise InputError(
                f"No failure is recorded in {directory}. Give the address of a sample, such as 12:0."
            )
        else:
            stream, index = _parsed(
                address, len(problem.models), PICK_FREEZE if problem.inputs.factors else PICKED | EXISTING
            )
            wanted = group_of(stream)[0] if wanted is None else wanted
        points = None
        if failures:
            points = np.array(
                [failures[-1].inputs if failures[-1].pick is None else [failures[-1].pick]], float
            )
        for batch in () if failures else archive.batches(stream, wanted):
            if batch.points is not None and 0 <= index - batch.start < batch.count:
                points = batch.points[index - batch.start][None]
    seed, name = stored.record["seed"], problem.model_names[wanted]
    if points is None and stream & (PICKED | EXISTING):
        raise InputError(f"Model {name!r} has no sample {address}. Take an address from `hpcmf export`.")
    with (
        one_thread(),
        Watchdog(lambda: False) as dog,
        Evaluator(problem, Policy(seed, 0), dog, 0, {}) as evaluator,
    ):
        evaluator.adopt(Precautions(suspects=crashed))
        outcome = evaluator.run(Task(stream, (wanted,), index, 1, points))
    inputs = problem.inputs.values(problem.inputs.located(seed, stream, index, 1, points)[1][0])
    if outcome.failure is not None or outcome.error is not None:
        details = outcome.failure.traceback if outcome.failure is not None else outcome.error
        raise ModelError(f"Model {name!r} fails on sample {stream}:{index}, with inputs {inputs}:\n{details}")
    values = outcome.batches[0].values[0]
    outputs = {
        key: values[at].tolist() if key in problem.fields else float(values[at][0])
        for key, at in problem.layout.columns[wanted].items()
    }
    return {"model": name, "address": f"{stream}:{index}", "inputs": inputs, "outputs": outputs}


def _parsed(address: str, models: int, marks: int) -> tuple[int, int]:
    stream, _, index = address.partition(":")
    if not (
        stream.isdecimal() and index.isdecimal() and 4 <= int(stream) & ~(marks | SCRAMBLED) < 4 << models
    ):
        raise InputError(
            f"{address!r} is not the address of a sample. Write STREAM:INDEX, as in a failure's message."
        )
    return int(stream), int(index)
