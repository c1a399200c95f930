"""SciPy distributions from tables such as `{distribution = "normal", mean = 0, sd = 1}`."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from scipy import stats

from hpcmf.errors import InputError, nearest_name, unknown_name
from hpcmf.files.schema import folded
from hpcmf.files.text import parse_number

# NumPy's own functions round differently on some processors, which would change stored campaigns' inputs.
_exp, _log1p = np.vectorize(math.exp), np.vectorize(math.log1p)


def _truncated_normal(mean: Any, sd: Any, low: Any = -math.inf, high: Any = math.inf) -> Any:
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


def _lognormal_by_moments(mean: Any, sd: Any) -> Any:
    variance = _log1p((sd / mean) ** 2)
    return stats.lognorm(np.copysign(np.sqrt(variance), sd), scale=mean * _exp(-variance / 2))


# The common families by their usual parameters, since SciPy's `loc` and `scale` are easy to get wrong.
FAMILIES: dict[str, list[Callable[..., Any]]] = {
    "uniform": [lambda low, high: stats.uniform(low, high - low)],
    "normal": [lambda mean, sd: stats.norm(mean, sd), _truncated_normal],
    "lognormal": [lambda mu, sigma: stats.lognorm(sigma, scale=_exp(mu)[()]), _lognormal_by_moments],
    "loguniform": [lambda low, high: stats.loguniform(low, high)],
    "triangular": [lambda low, mode, high: stats.triang((mode - low) / (high - low), low, high - low)],
    "multivariatenormal": [lambda mean, cov: stats.multivariate_normal(mean, cov, allow_singular=True)],
}
SYNONYMS = {"std": "sd", "min": "low", "max": "high", "lower": "low", "upper": "high"}
Form = tuple[Callable[..., Any], list[str], list[str]]


def distribution_of(table: Any) -> Any:
    """The frozen distribution. A list as a parameter makes it that of a vector."""
    names = (
        [table[key] for key in table if folded(key) == "distribution"] if isinstance(table, Mapping) else []
    )
    if len(names) != 1 or not isinstance(name := names[0], str):
        raise InputError('Name its `distribution`, as in { distribution = "normal", mean = 0, sd = 1 }.')
    forms = _forms(name)
    keys = [key for _, required, optional in forms for key in (*required, *optional)]
    given = {_spelt(key, keys): value for key, value in table.items() if folded(key) != "distribution"}
    if len(given) < len(table) - 1:
        raise InputError(f"Two of {', '.join(table)} mean the same. Keep one.")
    for build, required, optional in forms:
        if set(required) <= set(given) <= {*required, *optional}:
            values = {key: _parameter(key, value) for key, value in given.items()}
            try:
                with np.errstate(all="ignore"):
                    distribution = build(**values)
                    quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
                    if quantile is None or np.isfinite(quantile(0.5)).all():
                        return distribution
            except (ArithmeticError, ValueError):
                pass
            raise InputError(
                f"No {name} distribution has {given!r:.300}. Spreads must be positive, and low < high. "
                "Lists must be of one length."
            )
    unknown = "".join(f"{unknown_name('key', key, keys)} " for key in given if key not in keys)
    choices = [", ".join([*required, *(f"[{key}]" for key in optional)]) for _, required, optional in forms]
    raise InputError(f"{unknown}A {name} distribution takes: {'; or '.join(choices)}.")


def _spelt(key: str, keys: Collection[str]) -> str:
    """Letter case counts only where SciPy needs it, as for `n` and `N` of `hypergeom`."""
    if key in keys:
        return key
    return next((each for each in keys if folded(each) == folded(key)), SYNONYMS.get(folded(key), key))


def _parameter(key: str, value: Any) -> Any:
    if not isinstance(value, list | tuple | np.ndarray):
        return math.copysign(math.inf, value) if value in (math.inf, -math.inf) else parse_number(str(value))
    items = [_parameter(key, item) for item in value]
    if len({np.shape(item) for item in items}) != 1:
        raise InputError(f"Give `{key}` as a number, or as a list of numbers whose rows are of one length.")
    return np.array(items)


def _forms(name: str) -> list[Form]:
    """Each way to give this family: its builder, its required keys and its optional ones."""
    forms: list[Form] = []
    for build in FAMILIES.get(folded(name).replace("_", ""), []):
        keys = inspect.signature(build).parameters
        required = [key for key in keys if keys[key].default is inspect.Parameter.empty]
        forms.append((build, required, [key for key in keys if key not in required]))
    kinds = stats.rv_continuous | stats.rv_discrete
    in_scipy = {key: family for key, family in vars(stats).items() if isinstance(family, kinds)}
    if family := in_scipy.get(folded(name)):
        placement = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
        forms.append((family, (family.shapes or "").replace(",", " ").split(), placement))
    # SciPy's newer families are classes, such as Normal and Binomial. Their defaults would hide a slip.
    newer: Any = getattr(stats, folded(name).capitalize(), None)
    if hasattr(newer, "icdf"):
        parameters = inspect.signature(newer.__init__).parameters.values()
        named = [each.name for each in parameters if each.kind == each.KEYWORD_ONLY]
        forms += [(newer, named, [])] if named and "weights" not in named else []  # not a Mixture
    if not forms and hasattr(getattr(stats, folded(name), None), "rvs"):
        raise InputError(
            f"SciPy's {name} has no quantile function. Draw from it in Python, with a `sampler`."
        )
    if not forms:
        common = [*FAMILIES, "constant", "choice", "data"]
        near = nearest_name(name, [*common, *in_scipy])
        raise unknown_name("distribution", name, [near] if near else [*common, "SciPy's"])
    return forms
