"""The inputs of the first samples, kept for the report where the record cannot say how to draw them again.

That is so with a sampler, a transform, a rank correlation or a data file.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcmf.arrays import Floats, Ints
from hpcmf.models.addresses import EXISTING, PICK_FREEZE, Addresses
from hpcmf.models.factors import Factors
from hpcmf.models.inputs import Inputs
from hpcmf.store.records import encoded

# This adds up to 1.4 MB to a finished campaign. A running one writes its state often, and keeps a tenth.
MOST_NUMBERS, MOST_ROWS, WHILE_RUNNING = 2**17, 2000, 0.1


def independent_runs(count: int, factors: Factors | None) -> Ints:
    """The indices of the first runs of a stream that share no input: each `A` and `B`, or else all."""
    rows = np.arange(count)
    return rows if factors is None else rows // 2 * factors.runs + rows % 2


def leading_inputs(inputs: Inputs, seed: int, stream: int, count: int) -> Floats:
    """Those of the first independent runs."""
    if inputs.factors is None:
        return inputs.draw(Addresses(seed, stream, 0, count))
    pairs = inputs.factors.pairs(inputs, Addresses(seed, stream & ~PICK_FREEZE, 0, -(-count // 2)))
    return np.stack(pairs, axis=1).reshape(-1, len(inputs))[:count]


def kept_inputs(
    inputs: Inputs, seed: int, samples: Mapping[int, int], finished: bool
) -> dict[str, Any] | None:
    """As JSON, for streams that have so many `samples`. Short streams leave their share to long ones."""
    if not len(inputs) or inputs.description() is not None:
        return None
    samples = {stream: count for stream, count in samples.items() if not stream & EXISTING}
    share = 1 if finished else WHILE_RUNNING
    room, points = int(share * MOST_NUMBERS / len(inputs)), {}
    for done, stream in enumerate(sorted(samples, key=samples.__getitem__)):
        wanted = samples[stream] * (1 if inputs.factors is None else 2)
        if count := min(wanted, int(share * MOST_ROWS), room // (len(samples) - done)):
            points[str(stream)] = encoded(leading_inputs(inputs, seed, stream, count))
            room -= count
    return {"points": points, "words": [[column, list(words)] for column, words in inputs.words.items()]}
