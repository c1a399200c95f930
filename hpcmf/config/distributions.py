"""Input distributions written in a campaign file."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

from scipy import stats

from hpcmf.errors import InputError, nearest_name, unknown_name
from hpcmf.files.schema import folded
from hpcmf.files.text import parse_number


def _truncated_normal(mean: float, sd: float, low: float = -math.inf, high: float = math.inf) -> Any:
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


def _lognormal_by_moments(mean: float, sd: float) -> Any:
    variance = math.log1p((sd / mean) ** 2)
    return stats.lognorm(math.copysign(math.sqrt(variance), sd), scale=mean * math.exp(-variance / 2))


# The common families by their usual parameters, since SciPy's `loc` and `scale` are easy to get wrong.
FAMILIES: dict[str, list[Callable[..., Any]]] = {
    "uniform": [lambda low, high: stats.uniform(low, high - low)],
    "normal": [lambda mean, sd: stats.norm(mean, sd), _truncated_normal],
    "lognormal": [lambda mu, sigma: stats.lognorm(sigma, scale=math.exp(mu)), _lognormal_by_moments],
    "loguniform": [lambda low, high: stats.loguniform(low, high)],
    "triangular": [lambda low, mode, high: stats.triang((mode - low) / (high - low), low, high - low)],
}
SYNONYMS = {"std": "sd", "min": "low", "max": "high", "lower": "low", "upper": "high"}


def distribution_of(table: Any) -> Any:
    """The frozen SciPy distribution for a table such as `{distribution = "normal", mean = 0, sd = 1}`."""
    given = {folded(key): value for key, value in table.items()} if isinstance(table, Mapping) else {}
    name = given.pop("distribution", None)
    if not isinstance(name, str):
        raise InputError('Name its `distribution`, as in { distribution = "normal", mean = 0, sd = 1 }.')
    values = {SYNONYMS.get(key, key): parse_number(str(value)) for key, value in given.items()}
    if len(values) < len(table) - 1:
        raise InputError(f"Two of {', '.join(table)} mean the same. Keep one.")
    forms = _forms(folded(name))
    for build, required, optional in forms:
        if set(required) <= set(values) <= {*required, *optional}:
            try:
                distribution = build(**values)
                if math.isfinite(distribution.ppf(0.5)):
                    return distribution
            except (ArithmeticError, ValueError):
                pass
            raise InputError(f"No {name} distribution has {given}. Spreads must be positive, and low < high.")
    keys = [key for _, required, optional in forms for key in (*required, *optional)]
    unknown = "".join(f"{unknown_name('key', key, keys)} " for key in values if key not in keys)
    choices = [", ".join([*required, *(f"[{key}]" for key in optional)]) for _, required, optional in forms]
    raise InputError(f"{unknown}A {name} distribution takes: {'; or '.join(choices)}.")


def _forms(name: str) -> list[tuple[Callable[..., Any], list[str], list[str]]]:
    """Each way to give this family: its builder, its required keys and its optional ones."""
    forms = []
    for build in FAMILIES.get(name.replace("_", ""), []):
        keys = inspect.signature(build).parameters
        required = [key for key in keys if keys[key].default is inspect.Parameter.empty]
        forms.append((build, required, [key for key in keys if key not in required]))
    kinds = stats.rv_continuous | stats.rv_discrete
    in_scipy = {key: family for key, family in vars(stats).items() if isinstance(family, kinds)}
    if family := in_scipy.get(name):
        placement = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
        forms.append((family, (family.shapes or "").replace(",", " ").split(), placement))
    if not forms:
        near = nearest_name(name, [*FAMILIES, *in_scipy])
        raise unknown_name("distribution", name, [near] if near else [*FAMILIES, "SciPy's"])
    return forms
