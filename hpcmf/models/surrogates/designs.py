"""Where training runs are made."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, unknown_name
from hpcmf.models.addresses import Addresses, Purpose, Use, stream_of
from hpcmf.models.inputs import Inputs

# The share of an unbounded input left beyond each end of its grid.
TAIL = 1e-3
_STREAM = stream_of((), Purpose.TRAINING)


def scattered(inputs: Inputs, count: int, seed: int) -> Floats:
    """Points that follow the inputs' distribution evenly. A smaller design is the start of a larger one."""
    from scipy.stats import qmc  # slow to load, and every campaign imports this module

    addresses = Addresses(seed, _STREAM, 0, count)
    if inputs.sampler is not None:
        return inputs.draw(addresses)
    sobol = qmc.Sobol(len(inputs), seed=int(addresses.generator(Use.GENERATOR, 0).integers(2**63)))
    # Half a step keeps the points off zero, where an unbounded input is infinite.
    return inputs.from_unit(sobol.random_base2((count - 1).bit_length())[:count] + 0.5 / 2**sobol.bits)


def tensor_grid(inputs: Inputs, nodes: Sequence[int], bounds: Mapping[str, Sequence[float]]) -> Floats:
    """Equidistant nodes along each input that is not a constant, the last input varying fastest."""
    for name in bounds:
        if name not in inputs.names:
            raise unknown_name("input", name, inputs.names)
    draws = inputs.draw(Addresses(0, _STREAM, 0, 4096))
    axes = list(draws[0, :, None])
    for column, count in zip(inputs.varying, nodes, strict=True):
        name = inputs.names[column]
        if column in inputs.words:
            raise InputError(f'Input {name!r} is a word, which no grid can hold. Use kind = "polynomial".')
        low, high = bounds.get(name) or _range(inputs, name, draws[:, column])
        axes[column] = np.linspace(low, high, count)
    return np.array(list(product(*axes)))


def _range(inputs: Inputs, name: str, draws: Floats) -> Floats:
    if len(np.unique(draws)) < len(draws) / 2:
        raise InputError(
            f"Input {name!r} is discrete, so grid nodes may be values it never takes. "
            'Give its `bounds`, or use kind = "polynomial".'
        )
    if not inputs.independent:
        return np.quantile(draws, [TAIL, 1 - TAIL])
    levels = np.repeat([[0], [1], [TAIL], [1 - TAIL]], len(inputs), axis=1)
    support, bulk = inputs.from_unit(levels)[:, inputs.names.index(name)].reshape(2, 2)
    return support if np.isfinite(support).all() else bulk
