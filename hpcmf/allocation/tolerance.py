"""Tolerances on the standard error: `0.01`, `"1%"` of the mean, `"0.001sd"`, or one of these per output."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.arrays import Floats
from hpcmf.errors import InputError, unknown_name
from hpcmf.files.text import NotANumber, parse_number


class Limit(NamedTuple):
    """`unit` is `%` for a share of the mean, `sd` for standard deviations, or empty for the output's own."""

    size: float
    unit: str = ""


@dataclass(frozen=True)
class Tolerance:
    """The limits by output. The key None stands alone, for all outputs."""

    limits: Mapping[str | None, Limit]

    @classmethod
    def parse(cls, given: object) -> Self:
        if isinstance(given, cls):
            return given
        if not isinstance(given, Mapping):
            return cls({None: _limit(given)})
        if not given:
            raise InputError("The tolerance names no output. Give one for at least one output.")
        return cls({str(name): _limit(each) for name, each in given.items()})

    def to_json(self) -> Any:
        spelt = {name: f"{size!r}{unit}" if unit else size for name, (size, unit) in self.limits.items()}
        return spelt.get(None, spelt)

    @property
    def outputs(self) -> list[str]:
        """Those that it names."""
        return [name for name in self.limits if name is not None]

    @property
    def needs_means(self) -> bool:
        return any(limit.unit == "%" for limit in self.limits.values())

    def on(self, output: str) -> Limit:
        return self.limits.get(output) or self.limits.get(None) or Limit(np.inf)

    def absolute(self, ensemble: Ensemble) -> Floats:
        """The largest standard error allowed for each output; infinite where there is no limit."""
        for output in self.outputs:
            if output not in ensemble.outputs:
                raise unknown_name("output", output, ensemble.outputs)
        limits = [self.on(output) for output in ensemble.outputs]
        return np.array([size * _unit(unit, ensemble, s) for s, (size, unit) in enumerate(limits)])


def _unit(unit: str, ensemble: Ensemble, s: int) -> float:
    if unit != "%":
        return np.sqrt(ensemble.variance[s]) if unit else 1.0
    mean = np.nan if ensemble.means is None else ensemble.means[s]
    if not np.isfinite(mean) or (mean == 0 and ensemble.variance[s] > 0):
        raise InputError(
            f"A tolerance in % needs the mean of {ensemble.outputs[s]!r}, which is "
            f"{'zero' if mean == 0 else 'not in the statistics'}. Give an absolute tolerance, or one in "
            "standard deviations such as 0.01sd."
        )
    return abs(mean) / 100


def _limit(given: object) -> Limit:
    limit = Limit(np.nan)
    with suppress(NotANumber, OverflowError):
        if isinstance(given, str) and (parts := re.fullmatch(r"(?is)(.*?)\s*(%|sd|)", given.strip())):
            limit = Limit(parse_number(parts[1]), parts[2].lower())
        elif isinstance(number := np.asarray(given, dtype=object)[()], Real) and not isinstance(number, bool):
            limit = Limit(float(number))
    if not 0 < limit.size < np.inf:
        raise InputError(
            f'{given!r} is not a tolerance. Give a positive number, a share of the mean such as "1%", or a '
            'multiple of the standard deviation such as "0.001sd".'
        )
    return limit
