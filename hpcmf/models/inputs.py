"""The distribution of a problem's inputs."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, check_names
from hpcmf.models.addresses import Addresses, Use

Transform = Callable[[Floats], Floats]
Sampler = Callable[[np.random.Generator, int], Floats]

# A user's sampler always fills blocks of this size, so a row does not depend on the batch asked for.
SAMPLER_BLOCK = 256


class Inputs:
    """Independent marginals, optionally passed through a transform; or a user's sampler."""

    def __init__(
        self,
        inputs: Mapping[str, Any] | Sequence[str],
        transform: Transform | None = None,
        sampler: Sampler | None = None,
    ) -> None:
        self.names = check_names("input", inputs)
        self.transform, self.sampler = transform, sampler
        self.marginals: dict[str, Any] = dict(inputs) if isinstance(inputs, Mapping) else {}
        if sampler is not None and (self.marginals or transform is not None):
            raise InputError("With a sampler, give `inputs` as a list of names and leave `transform` out.")
        if sampler is None and self.names and not self.marginals:
            raise InputError("Give `inputs` as {name: SciPy distribution}, or give a `sampler` too.")
        self._quantiles = [_quantile_function(*item) for item in self.marginals.items()]
        if sampler is not None or transform is not None:
            self._require_repeatable()

    def __len__(self) -> int:
        return len(self.names)

    def values(self, point: Floats) -> dict[str, int | float | str | list[float]]:
        """One sample's inputs by name, as a program is given them."""
        return dict(zip(self.names, point.tolist(), strict=True))

    def draw(self, addresses: Addresses) -> Floats:
        """The inputs of these samples, one row each."""
        if self.sampler is None:
            return self.from_unit(addresses.uniforms(Use.INPUTS, 0, len(self)))
        first, skipped = divmod(addresses.start, SAMPLER_BLOCK)
        blocks = [
            self._checked("sampler", self.sampler(addresses.generator(Use.SAMPLER, block), SAMPLER_BLOCK))
            for block in range(first, (addresses.start + addresses.count - 1) // SAMPLER_BLOCK + 1)
        ]
        return np.concatenate(blocks)[skipped : skipped + addresses.count]

    def from_unit(self, unit: Floats) -> Floats:
        """Map points of the unit cube to inputs, so that uniform points get the inputs' distribution."""
        if self.sampler is not None:
            raise InputError("This needs the inputs' marginals: use `transform` in place of `sampler`.")
        points = np.empty(unit.shape, order="F")
        for column, quantile in enumerate(self._quantiles):
            points[:, column] = quantile(unit[:, column])
        if self.transform is None:
            return points
        return self._checked("transform", self.transform(points), len(unit))

    @cached_property
    def fingerprint(self) -> dict[str, list[float]]:
        """A few fixed draws of each input, which change whenever its distribution does."""
        draws = dict(zip(self.names, self.draw(Addresses(0, 0, 0, 16)).T.tolist(), strict=True))
        for name, marginal in self.marginals.items():
            if len(set(draws[name])) < 16 and hasattr(marginal, "cdf"):  # discrete draws may survive a change
                draws[name] += np.nan_to_num(marginal.cdf(np.array(draws[name][:4]))).tolist()
        return draws

    def description(self) -> dict[str, Any] | None:
        """Each input's SciPy family and parameters as JSON, or None if that would not say it all."""
        described = {}
        for name, marginal in self.marginals.items():
            family = getattr(getattr(marginal, "dist", None), "name", "")
            if type(getattr(sys.modules.get("scipy.stats"), family, None)) is not type(
                getattr(marginal, "dist", 0)
            ):
                return None
            if any(np.ndim(value) for value in (*marginal.args, *marginal.kwds.values())):
                return None
            keywords = {key: float(value) for key, value in marginal.kwds.items()}
            described[name] = [family, [float(value) for value in marginal.args], keywords]
        return described if self.transform is None and self.sampler is None else None

    @classmethod
    def from_description(cls, described: Mapping[str, Any]) -> "Inputs":
        from scipy import stats

        families = {
            key: each
            for key, each in vars(stats).items()
            if isinstance(each, stats.rv_continuous | stats.rv_discrete)
        }
        return cls(
            {
                name: families[family](*args, **keywords)
                for name, (family, args, keywords) in described.items()
            }
        )

    def _require_repeatable(self) -> None:
        """Otherwise the models of a group would not see the same inputs."""
        first, again = self.draw(Addresses(0, 0, 0, 8)), self.draw(Addresses(0, 0, 3, 5))
        if not np.allclose(first[3:], again, rtol=1e-9, atol=1e-9 * np.ptp(first, axis=0), equal_nan=True):
            raise InputError(
                "The same sample got different inputs when drawn twice. A sampler must use the generator "
                "that it is given, and a transform must treat each row by itself."
            )

    def _checked(self, source: str, points: Any, rows: int = SAMPLER_BLOCK) -> Floats:
        array = np.asarray(points, dtype=float)
        if array.shape != (rows, len(self)) and not (len(self) == 1 and array.shape == (rows,)):
            raise InputError(f"The {source} returned shape {array.shape}; it must be {(rows, len(self))}.")
        return array.reshape(rows, len(self))


def _quantile_function(name: str, distribution: Any) -> Transform:
    quantile: Any = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    try:
        median = np.asarray(quantile(0.5), dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"Input {name!r} needs a frozen univariate SciPy distribution such as stats.norm(0, 1). "
            "For correlated inputs give the problem a `transform` or a `sampler`."
        ) from None
    if median.shape != () or not np.isfinite(median):
        raise InputError(f"The distribution of input {name!r} has invalid parameters; check its scale.")
    # SciPy's argument checks cost several times the arithmetic, so the commonest families skip them.
    family = getattr(getattr(distribution, "dist", None), "name", None)
    if family in ("uniform", "norm"):
        given = dict(zip(("loc", "scale"), distribution.args, strict=False)) | distribution.kwds
        loc, scale = float(given.get("loc", 0)), float(given.get("scale", 1))
        return (lambda u: u * scale + loc) if family == "uniform" else (lambda u: ndtri(u) * scale + loc)
    return quantile
