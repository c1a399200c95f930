"""A Matérn random field that is a function of position, and so the same on every mesh.

On a periodic box that holds the body with room to spare, a stationary field is a Fourier series

    z(x) = Σ √S(ω) ξ_ω φ_ω(x),    S(ω) ∝ (κ² + |ω|²)^(−ν − d/2),    κ = √(2ν),

with independent standard normal `ξ`, and `x` in correlation lengths (Rasmussen and Williams 2006, section
4.2.1). The `φ` are products of sines and cosines, so fast Fourier transforms sum the series on a grid, and
a cubic spline through the grid gives it anywhere.

Scrambled points help most if a few numbers decide most of the field. The padded box's own modes do that
poorly, so `ξ` is rotated (Imai and Tan 2006): the leading numbers set the field's projections on the slowest
cosines of the body's box, which are close to its Karhunen-Loève modes. A rotation leaves `ξ` standard normal.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from numbers import Real
from typing import Any

import numpy as np
from scipy import fft, ndimage, optimize, special

from hpcmf.arrays import Floats, Ints
from hpcmf.errors import InputError
from hpcmf.models.addresses import SampleGenerator

# So many numbers come from the field's noise channel, and one more that seeds the rest. That leaves half of
# the scrambled dimensions to the inputs and to a second field.
LEADING = 63
# The rotation mixes this many modes, which hold nearly all of the slowest cosines.
ROTATED = 2048
# A sample of this many modes takes about half a second and half a gigabyte.
MOST_MODES = 2_000_000
# Grid points to the shortest wave. The spline then misses 1% of that wave's variance, and far less of others.
POINTS_PER_WAVE = 4
# A point may lie outside the box by this share of its longest side, which allows for rounded coordinates.
MARGIN = 1e-3


class MaternField:
    """A Gaussian or lognormal random field with a Matérn correlation, for use on any mesh inside a box.

    At a distance `r` the correlation is `2^(1−ν) / Γ(ν) · sᵛ K_ν(s)`, where `s = √(2ν) r / length`. Make one
    such object, and let all models call its `sample`.

    Args:
        box: the lowest and the highest corner, such as `[(0, 0), (2, 1)]`, with one to three coordinates.
        length: the correlation length, or one for each axis.
        smoothness: `ν`. With 0.5 the correlation is `exp(−r / length)`; with 1.5 the field has a gradient.
        mean: of the field's values. The default is 0, or 1 if it is lognormal.
        sd: the standard deviation of the field's values, also if it is lognormal.
        lognormal: the field is positive, and its logarithm has the Matérn correlation.
        tolerance: the largest error in the correlation. A smaller one needs more modes.
        channel: the noise channel that it draws from. Give each field of a problem its own.
    """

    def __init__(
        self,
        box: Sequence[Sequence[float]],
        length: float | Sequence[float],
        *,
        smoothness: float = 1.5,
        mean: float | None = None,
        sd: float = 1.0,
        lognormal: bool = False,
        tolerance: float = 0.01,
        channel: int = 0,
    ) -> None:
        self._low, self._high, self._lengths = _geometry(box, length)
        mean = float(lognormal) if mean is None else mean
        _require("smoothness", smoothness, "from 0.25 to 25", lambda value: 0.25 <= value <= 25)
        _require("tolerance", tolerance, "from 1e-4 to 0.5", lambda value: 1e-4 <= value <= 0.5)
        _require("sd", sd, "from 0 up", lambda value: value >= 0)
        _require(
            "mean",
            mean,
            "above 0" if lognormal else "that is finite",
            lambda value: value > 0 or not lognormal,
        )
        _require("channel", channel, "such as 0, 1 or 2", lambda value: value >= 0 and value % 1 == 0)
        self._channel, self._lognormal, self._mean, self._sd = int(channel), bool(lognormal), mean, sd
        if lognormal:
            self._sd = math.sqrt(math.log1p((sd / mean) ** 2))
            self._mean = math.log(mean) - self._sd**2 / 2
        self._smoothness = smoothness
        self._margin = MARGIN * (self._high - self._low).max()
        self._sides = (self._high - self._low) / self._lengths
        self._periods, self._cutoff = _truncation(self._sides, smoothness, tolerance)
        if (modes := _about_modes(self._periods, self._cutoff)) > MOST_MODES:
            coarser = (each for each in (0.02, 0.05, 0.1, 0.2, 0.5) if each > tolerance)
            enough = [
                t for t in coarser if _about_modes(*_truncation(self._sides, smoothness, t)) <= MOST_MODES
            ]
            fix = f"Set tolerance={enough[0]}, or raise" if enough else "Raise"
            raise InputError(
                f"This Matérn field needs {modes:.2g} modes, and the limit is {MOST_MODES:,}. {fix} its "
                "`length` or `smoothness`."
            )
        self._grids: dict[float, _Grid] = {}

    def sample(self, rng: np.random.Generator, cell_size: float | None = None) -> Callable[[Floats], Floats]:
        """This sample's field as a function of `x[axis, point]`, which `Function.interpolate` takes.

        Args:
            rng: the generator that a model with `stochastic=True` is given. The field depends only on which
                sample that belongs to, and not on what has been drawn from it. Any other generator gives a
                new field each time.
            cell_size: leave out the waves shorter than two such cells. A coarse model cannot resolve them,
                and is cheaper without. The rest of the field stays the same.
        """
        if not isinstance(rng, np.random.Generator):
            raise InputError(
                "A Matérn field needs the sample's generator, which a model with stochastic=True gets as its "
                "second argument. In a vectorised model, loop over that argument to get each sample's."
            )
        cutoff = self._cutoff
        if cell_size is not None:
            _require("cell_size", cell_size, "above 0", lambda value: value > 0)
            cutoff = min(cutoff, math.pi * float(self._lengths.max()) / cell_size)
        if cutoff not in self._grids:
            self._grids[cutoff] = self._grid(cutoff)
        grid = self._grids[cutoff]
        spline = grid.spline(self._coefficients(rng, grid.modes))

        def field(x: Floats) -> Floats:
            values = self._mean + self._sd * grid.at(spline, self._scaled(x))
            return np.exp(values) if self._lognormal else values

        return field

    def _coefficients(self, rng: np.random.Generator, count: int) -> Floats:
        """`ξ = η + Q (leading − Qᵀ η)` is standard normal if `η` and `leading` are and `Q` is orthonormal."""
        if isinstance(rng, SampleGenerator) and rng.origin is not None:
            batch, row, users = rng.origin
            if users.setdefault(self._channel, self) is not self:
                raise InputError(
                    f"Two Matérn fields draw from channel {self._channel}, so they would not be independent. "
                    f"Give one of them channel={max(users) + 1}."
                )
            uniform = batch.part(row, row + 1).uniform(LEADING + 1, self._channel)[0]
        else:
            uniform = np.maximum(rng.random(LEADING + 1), 2.0**-54)
        rows, columns = self._rotation.shape
        rest = np.random.Generator(np.random.PCG64DXSM(int(uniform[-1] * 2**53)))
        numbers = rest.standard_normal(max(count, rows))
        numbers[:rows] += self._rotation @ (
            special.ndtri(uniform[:columns]) - numbers[:rows] @ self._rotation
        )
        return numbers[:count]

    def _scaled(self, x: Floats) -> Floats:
        x = np.asarray(x, dtype=float)
        if x.ndim != 2 or not len(self._low) <= len(x) <= 3:
            raise InputError(f"A Matérn field takes points as x[axis, point], and was given shape {x.shape}.")
        x, low, high = x[: len(self._low)], self._low[:, None], self._high[:, None]
        inside = ((x >= low - self._margin) & (x <= high + self._margin)).all(axis=0)
        if not inside.all():
            raise InputError(
                f"The point {x[:, inside.argmin()].tolist()} is outside the Matérn field's box, from "
                f"{self._low.tolist()} to {self._high.tolist()}. Give a box that holds every model's mesh."
            )
        return (x.clip(low, high) - low) / self._lengths[:, None]

    @cached_property
    def _spectrum(self) -> tuple[Ints, Floats, Floats]:
        """From the slowest mode on: the number of its wave along each axis, `|ω|²`, and `√S`."""
        along = [_frequencies(period, self._cutoff) ** 2 for period in self._periods]
        squares = reduce(np.add.outer, along)
        kept = np.flatnonzero(squares <= self._cutoff**2)
        kept = kept[np.argsort(squares.ravel()[kept], kind="stable")]
        waves, squares = np.array(np.unravel_index(kept, squares.shape)), squares.ravel()[kept]
        density = (1 + squares / (2 * self._smoothness)) ** -(self._smoothness + len(along) / 2)
        return waves, squares, np.sqrt(density / density.sum())

    @cached_property
    def _rotation(self) -> Floats:
        """`Q[mode, leading number]`"""
        waves, _, amplitudes = (each[..., :ROTATED] for each in self._spectrum)
        count = min(LEADING, len(amplitudes))
        squares = reduce(np.add.outer, [(np.arange(count) / _rounded(side)) ** 2 for side in self._sides])
        cosines = np.unravel_index(np.argsort(squares, axis=None, kind="stable")[:count], squares.shape)
        projections = np.repeat(amplitudes[:, None], count, axis=1)
        for side, period, wave, cosine in zip(self._sides, self._periods, waves, cosines, strict=True):
            # The mean over the side of `√2 cos(ωx − phase) · cos(kπx / side)`.
            frequency, phase = _frequencies(period, self._cutoff)[wave, None], _phases(wave)[:, None]
            turns = frequency * side + np.multiply.outer([1, -1], np.pi * cosine)[:, None]
            projections *= (np.cos(turns / 2 - phase) * np.sinc(turns / (2 * np.pi))).sum(axis=0) / math.sqrt(
                2
            )
        # A smooth field has fewer independent projections. Round-off must not choose the other directions,
        # or two machines would draw different fields for one sample.
        projections += 1e-4 * np.abs(projections).max() * np.eye(*projections.shape)
        rotation, triangle = np.linalg.qr(projections)
        return rotation * np.sign(triangle.diagonal())

    def _grid(self, cutoff: float) -> "_Grid":
        waves, squares, amplitudes = self._spectrum
        modes = int(np.searchsorted(squares, cutoff**2, side="right"))
        return _Grid(self._sides, self._periods, cutoff, waves[:, :modes], amplitudes[:modes])


class _Grid:
    """Sums the modes up to a cut-off, as the coefficients of a cubic B-spline."""

    def __init__(
        self, sides: Floats, periods: Floats, cutoff: float, waves: Ints, amplitudes: Floats
    ) -> None:
        self.modes, self._axes = len(amplitudes), []
        along = [_frequencies(period, cutoff) for period in periods]
        counts = [fft.next_fast_len(POINTS_PER_WAVE * (len(each) // 2 + 1), real=True) for each in along]
        self._steps = periods / counts
        for side, step, count, frequencies, wave in zip(
            sides, self._steps, counts, along, waves, strict=True
        ):
            # With this factor the spline passes through the wave's values at the nodes.
            amplitudes = amplitudes * 3 / (2 + np.cos(frequencies * step))[wave]
            self._axes.append((count, np.arange(-1, int(side / step) + 3) % count))
        self._amplitudes, self._shape = amplitudes, tuple(map(len, along))
        self._places = np.ravel_multi_index(tuple(waves), self._shape)

    def spline(self, numbers: Floats) -> Floats:
        values = np.zeros(self._shape)
        values.ravel()[self._places] = self._amplitudes * numbers
        for count, nodes in self._axes[::-1]:
            spectrum = np.zeros((*values.shape[:-1], count // 2 + 1), complex)
            spectrum[..., 0], waves = values[..., 0], slice(1, values.shape[-1] // 2 + 1)
            spectrum.real[..., waves] = values[..., 2::2] / math.sqrt(2)
            spectrum.imag[..., waves] = values[..., 1::2] / -math.sqrt(2)
            values = np.moveaxis(fft.irfft(spectrum, count, norm="forward")[..., nodes], -1, 0)
        return values

    def at(self, spline: Floats, x: Floats) -> Floats:
        places = x / self._steps[:, None] + 1
        return ndimage.map_coordinates(spline, places, order=3, mode="mirror", prefilter=False)


def _frequencies(period: float, cutoff: float) -> Floats:
    """Of the waves along one axis: the constant, then a sine and a cosine of each frequency."""
    highest = int(cutoff * period / (2 * np.pi) * (1 + 1e-12))
    return 2 * np.pi / period * (np.arange(1, 2 * highest + 2) // 2)


def _phases(waves: Ints) -> Floats:
    """Each wave is `√2 cos(ωx − phase)`, and the constant one is 1."""
    return np.where(waves == 0, np.pi / 4, waves % 2 * np.pi / 2)


def _correlation(distance: float, smoothness: float) -> float:
    s = math.sqrt(2 * smoothness) * distance
    return float(
        2 ** (1 - smoothness) / special.gamma(smoothness) * s**smoothness * special.kv(smoothness, s)
    )


def _truncation(sides: Floats, smoothness: float, tolerance: float) -> tuple[Floats, float]:
    """The periods and the highest frequency.

    The `2d` nearest periodic images together add at most half the tolerance to a correlation. The modes left
    out hold as much of the variance, since `κ² / (κ² + |ω|²)` has a beta distribution.
    """
    dimension = len(sides)
    room = optimize.brentq(lambda r: _correlation(r, smoothness) - tolerance / (4 * dimension), 1e-3, 100)
    cutoff = math.sqrt(
        2 * smoothness * (1 / special.betaincinv(smoothness, dimension / 2, tolerance / 2) - 1)
    )
    return np.array([_rounded(side) + _rounded(room) for side in sides]), _rounded(cutoff)


def _about_modes(periods: Floats, cutoff: float) -> float:
    """The points of the lattice of frequencies in a ball."""
    return float([1, np.pi / 4, np.pi / 6][len(periods) - 1] * np.prod(cutoff * periods / np.pi + 1))


def _rounded(value: float) -> float:
    """The order of the modes must not depend on the last digits, in which machines may differ."""
    return float(f"{value:.6g}")


def _geometry(box: Any, length: Any) -> tuple[Floats, Floats, Floats]:
    try:
        low, high = corners = np.array(box, dtype=float)
        valid = corners.ndim == 2 and 1 <= len(low) <= 3 and np.isfinite(corners).all() and (low < high).all()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(
            f"The box of a Matérn field is {box!r:.200}. Give its lowest and its highest corner, such as "
            "[(0, 0), (2, 1)]. They must differ in each of one to three coordinates."
        )
    lengths = list(length) if np.ndim(length) == 1 else [length] * len(low)
    if len(lengths) != len(low):
        raise InputError(
            f"A Matérn field has {len(lengths)} lengths for {len(low)} axes. Give one, or one each."
        )
    for each in lengths:
        _require("length", each, "above 0", lambda value: value > 0)
    return low, high, np.array(lengths, dtype=float)


def _require(name: str, value: Any, wanted: str, holds: Callable[[Any], bool]) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and holds(value)):
        raise InputError(f"The `{name}` of a Matérn field is {value!r}; give a number {wanted}.")
