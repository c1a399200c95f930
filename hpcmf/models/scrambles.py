"""Scrambled Sobol' points, any of which is reached without drawing those before it.

Sample `i` is point `i // SCRAMBLES` of scramble `i % SCRAMBLES`, so every start of a stream is spread evenly
over the scrambles. Point `j` is the XOR of the direction numbers at the set bits of `j`.

A random triangular matrix and a random shift (Matoušek 1998) make each point uniform, and give a mean the
variance that it has under Owen's nested scramble. But most of that variance then comes from rare scrambles,
which eight would miss. So a fixed nested permutation follows (Laine and Karras 2011). It keeps the
distribution of every pair of points, and with it the variance, and leaves the means nearly normal.

Digits are held in reverse, the first in the lowest bit, as a product carries only towards higher bits.
"""

import hashlib
from functools import cache, lru_cache

import numpy as np
import scipy
from numpy.typing import NDArray

from hpcmf.arrays import Floats
from hpcmf.errors import HpcmfError

Words = NDArray[np.uint32]

# With fewer, an error bar would have under 7 degrees of freedom. With more, each would have fewer points.
SCRAMBLES = 8
DIGITS = 32
# Later inputs, and later numbers of a noise channel, are independent. They seldom matter, and tables grow.
MOST_INPUTS, MOST_NOISE = 1024, 256
# Number `k` of channel `c` is scrambled if `(c + 1) (k + 1)` is at most this, which takes 7,262 dimensions.
NOISE_REACH = 1024
_DIMENSIONS = MOST_INPUTS + sum(NOISE_REACH // channel for channel in range(1, NOISE_REACH + 1))
_FINGERPRINT = "9f9198ed08b83377"
_MIXERS = np.array([0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6], dtype=np.uint32)
_SWAPS = np.array([(1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F)], dtype=np.uint32)
_CHUNK = 2**16  # numbers, which stay in the processor's cache through all passes


@cache
def direction_numbers() -> Words:
    """`[bit of the point's index, dimension]`: Joe and Kuo's (2008). Stored campaigns rest on them."""
    from scipy.stats import qmc

    # SciPy's public methods reach a point only by passing all before it.
    table = getattr(qmc.Sobol(_DIMENSIONS, scramble=False, bits=DIGITS), "_sv", np.zeros((1, 1)))
    numbers = np.ascontiguousarray(table.T, dtype="<u4")
    if hashlib.sha256(numbers).hexdigest()[:16] != _FINGERPRINT:
        raise HpcmfError(
            f"SciPy {scipy.__version__} has other Sobol' points than those that hpcmf's samples are defined "
            'by. Install another version of SciPy, or use sampling = "random".'
        )
    words = numbers.astype(np.uint32)
    return _reversed(words, np.empty_like(words))


@lru_cache(maxsize=256)
def noise_dimensions(channel: int, size: int) -> tuple[int, ...]:
    """Of a channel's leading numbers, counted from the first dimension after the inputs.

    Early dimensions are the most even. They go to the pairs of channel `c` and place `k` in the order of
    `(c + 1) (k + 1)`, then of `c`, so a number's dimension does not depend on what else a model draws.
    """
    own, others = channel + 1, np.arange(1, NOISE_REACH + 1)
    products = own * np.arange(1, min(size, MOST_NOISE, NOISE_REACH // own) + 1)[:, None]
    return tuple(((products - (others >= own)) // others).sum(axis=1).tolist())


class Scrambles:
    """The scrambles of some dimensions, each of `2 ** DIGITS` points."""

    def __init__(self, seeds: np.random.SeedSequence, dimensions: tuple[int, ...]) -> None:
        self.width = width = len(dimensions)
        # A dimension's bits do not depend on how many follow it. The raw stream is stable across NumPy.
        raw = np.random.PCG64DXSM(seeds).random_raw((width, SCRAMBLES, DIGITS + 1))
        random = np.ascontiguousarray((raw >> 32).astype(np.uint32).T)
        plain = direction_numbers()[:, None, dimensions]
        self._shift, self._directions = random[DIGITS], np.zeros((DIGITS, SCRAMBLES, width), np.uint32)
        for digit in range(DIGITS):
            self._directions[digit:] ^= (plain[digit:] >> digit & 1) * ((random[digit] | 1) << digit)
        self._low_bits = max(_CHUNK // (SCRAMBLES * width), 1).bit_length() - 1
        self._low = np.zeros((1 << self._low_bits, SCRAMBLES, width), np.uint32)
        for bit in range(self._low_bits):
            np.bitwise_xor(self._low[: 1 << bit], self._directions[bit], out=self._low[1 << bit : 2 << bit])

    def fill(self, numbers: Floats, start: int) -> None:
        """Write the samples from `start` on into the rows of `numbers`."""
        rows, stop = SCRAMBLES << self._low_bits, start + len(numbers)
        buffers = np.empty((2, min(rows, len(numbers) + 2 * SCRAMBLES), self.width), np.uint32)
        for chunk in range(start // rows, -(-stop // rows)):
            bits = [self._low_bits + bit for bit in range(chunk.bit_length()) if chunk >> bit & 1]
            high = np.bitwise_xor.reduce(self._directions[bits], axis=0) ^ self._shift
            first, last = max(start - chunk * rows, 0), min(stop - chunk * rows, rows)
            low = self._low[first // SCRAMBLES : -(-last // SCRAMBLES)]
            np.bitwise_xor(low, high, out=buffers[0, : SCRAMBLES * len(low)].reshape(low.shape))
            words, spare = buffers[:, first % SCRAMBLES :][:, : last - first]
            for mixer in _MIXERS:
                words ^= np.multiply(words, mixer, out=spare)
            # The middle of a cell is neither 0 nor 1.
            part = numbers[chunk * rows + first - start :][: last - first]
            part[:] = _reversed(words, spare)
            part *= 2.0**-DIGITS
            part += 2.0 ** -(DIGITS + 1)


def _reversed(words: Words, spare: Words) -> Words:
    """Both arrays are overwritten. The bits of each byte are reversed, and then the bytes."""
    for step, mask in _SWAPS:
        np.right_shift(words, step, out=spare)
        spare &= mask
        words &= mask
        words <<= step
        words |= spare
    spare[:] = words.view(words.dtype.newbyteorder())
    return spare
