"""What can be estimated: an output's mean, `var(y)`, `sd(y)`, or a probability such as `P(y > 2)`."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from hpcmf.errors import InputError, unknown_name
from hpcmf.models.layout import Layout


class Feature(NamedTuple):
    """A function of one output whose mean is estimated: its `value`, centred `square`, or being `above`."""

    kind: str
    output: str
    threshold: float = 0.0


@dataclass(frozen=True)
class Quantity:
    """`kind` is `mean`, `var`, `sd`, `above` or `below`."""

    name: str
    kind: str
    feature: Feature


def quantities_of(layout: Layout, names: Iterable[str] = ()) -> list[Quantity]:
    """Every output's mean, then the quantities with these names."""
    return [_parsed(name, layout) for name in dict.fromkeys([*layout.outputs, *names])]


def _parsed(name: str, layout: Layout) -> Quantity:
    if name in layout.outputs:
        return Quantity(name, "mean", Feature("value", name))
    if spread := re.fullmatch(r"(var|sd)\s*\((.+)\)", name.strip(), re.IGNORECASE):
        return Quantity(name, spread[1].lower(), Feature("square", _scalar(spread[2], layout)))
    if tail := re.fullmatch(r"P\s*\((.+?)([<>]=?)([^<>]+)\)", name.strip(), re.IGNORECASE):
        output, relation, threshold = _scalar(tail[1], layout), tail[2], _threshold(tail[3], name)
        if relation in (">=", "<"):
            threshold = math.nextafter(threshold, -math.inf)
        return Quantity(name, "above" if ">" in relation else "below", Feature("above", output, threshold))
    if "(" in name:
        example = layout.outputs[0]
        raise InputError(
            f'{name!r} is not a quantity. Write "var({example})", "sd({example})" or "P({example} > 2.5)".'
        )
    raise unknown_name("output", name, layout.outputs)


def _scalar(text: str, layout: Layout) -> str:
    output = text if text in layout.outputs else text.strip()
    if output not in layout.outputs:
        raise unknown_name("output", output, layout.outputs)
    if output in layout.inner_products:
        raise InputError(f"Only the mean of the field {output!r} can be estimated. Add a scalar output.")
    return output


def _threshold(text: str, name: str) -> float:
    try:
        if math.isfinite(threshold := float(text)):
            return threshold
    except ValueError:
        pass
    raise InputError(f"The threshold in {name!r} is not a number. Write it like 2.5 or -1e-3.")
