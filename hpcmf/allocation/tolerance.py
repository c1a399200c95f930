"""Tolerances on the standard error: `0.01`, `"1%"` of the mean, `"0.001sd"`, or one of these per output."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.arrays import Floats
from hpcmf.errors import InputError, unknown_name

Tolerance = float | str | Mapping[str, float | str]


def check_tolerance(tolerance: Tolerance, outputs: Sequence[str]) -> None:
    """Refuse a malformed tolerance before any statistics exist."""
    _by_output(tolerance, outputs)


def absolute_tolerances(tolerance: Tolerance, ensemble: Ensemble) -> Floats:
    """The largest standard error allowed for each output; infinite where there is no limit."""
    limits = np.full(len(ensemble.outputs), np.inf)
    for output, (size, unit) in _by_output(tolerance, ensemble.outputs).items():
        s = ensemble.outputs.index(output)
        if unit == "%":
            size *= _size_of_mean(ensemble, s) / 100
        elif unit == "sd":
            size *= np.sqrt(ensemble.variance[s])
        limits[s] = size
    return limits


def _size_of_mean(ensemble: Ensemble, s: int) -> float:
    mean = np.nan if ensemble.means is None else ensemble.means[s]
    if not np.isfinite(mean) or (mean == 0 and ensemble.variance[s] > 0):
        raise InputError(
            f"A tolerance in % needs the mean of {ensemble.outputs[s]!r}, which is "
            f"{'zero' if mean == 0 else 'not in the statistics'}. Give an absolute tolerance, or one in "
            "standard deviations such as 0.01sd."
        )
    return abs(mean)


def _by_output(tolerance: Tolerance, outputs: Sequence[str]) -> dict[str, tuple[float, str]]:
    if not isinstance(tolerance, Mapping):
        return dict.fromkeys(outputs, _size_and_unit(tolerance))
    if not tolerance:
        raise InputError("The tolerance names no output. Give one for at least one output.")
    for output in tolerance:
        if output not in outputs:
            raise unknown_name("output", output, outputs)
    return {output: _size_and_unit(value) for output, value in tolerance.items()}


def _size_and_unit(value: object) -> tuple[float, str]:
    size, unit = np.nan, ""
    try:
        if isinstance(value, str):
            text = value.strip().lower()
            unit = next((unit for unit in ("%", "sd") if text.endswith(unit)), "")
            size = float(text.removesuffix(unit))
        elif isinstance(value, Real) and not isinstance(value, bool):
            size = float(value)
    except (ValueError, OverflowError):
        pass
    if not 0 < size < np.inf:
        raise InputError(
            f'{value!r} is not a tolerance. Give a positive number, a share of the mean such as "1%", or a '
            'multiple of the standard deviation such as "0.001sd".'
        )
    return size, unit
