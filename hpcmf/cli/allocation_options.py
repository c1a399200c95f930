"""An allocation request from the text of command-line options. A name with a comma goes in double quotes."""

import csv
from collections import Counter
from collections.abc import Sequence
from typing import Any

from hpcmf.allocation.request import Request, Tolerance
from hpcmf.errors import InputError
from hpcmf.files.text import parse_number

Texts = Sequence[str]


def request_from(
    budget: str | None,
    tolerance: Texts,
    method: str | None,
    objective: str | None,
    solver: str | None,
    output_weight: Texts,
    group: Texts,
    uncoupled: Texts,
    max_samples: Texts,
    min_samples: Texts,
    models: Texts,
    chain: Texts,
    taken: Texts,
    **plain: Any,
) -> Request:
    samples: Counter[tuple[str, ...]] = Counter()
    for text in taken:
        names, count = _split("--taken", text, "fine,coarse=30")
        samples[_names(names)] += _number("--taken", count)  # type: ignore[assignment]
    return Request(
        method=(method or Request.method).lower(),
        budget=None if budget is None else _number("--budget", budget),
        tolerance=tolerance_from(tolerance),
        objective=(objective or Request.objective).lower(),
        solver=(solver or Request.solver).lower(),
        output_weights=_numbers("--output-weight", output_weight, "lift=2"),
        groups=[_names(text) for text in group] or None,
        uncoupled=[_names(text) for text in uncoupled],
        max_samples=_numbers("--max-samples", max_samples, "fine=20"),  # type: ignore[arg-type]
        min_samples=_numbers("--min-samples", min_samples, "fine=100"),  # type: ignore[arg-type]
        models=_names(",".join(models)) if models else None,
        chain=_names(",".join(chain)) if chain else None,
        taken=samples,
        **plain,
    )


def costs_from(texts: Texts) -> dict[str, float]:
    return _numbers("--cost", texts, "fine=2.5")


def tolerance_from(texts: Texts) -> Tolerance | None:
    if not texts:
        return None
    alone = len(texts) == 1 and "=" not in texts[0]
    return Tolerance.parse(texts[0] if alone else _by_name("--tolerance", texts, "lift=0.01"))


def _numbers(option: str, texts: Texts, example: str) -> dict[str, float]:
    return {name: _number(option, text) for name, text in _by_name(option, texts, example).items()}


def _by_name(option: str, texts: Texts, example: str) -> dict[str, str]:
    """From `a=1` repeated, or `a=1,b=2`."""
    values: dict[str, str] = {}
    for text in texts:
        for part in _names(text) if text.count("=") > 1 else [text]:
            name, value = _split(option, part, example)
            name = name.strip('"')
            if name in values:
                raise InputError(f"{option} is given twice for {name!r}. Keep one.")
            values[name] = value
    return values


def _split(option: str, text: str, example: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name.strip():
        raise InputError(f"Write {option} like {example}, not {text!r}.")
    return name.strip(), value


def _names(text: str) -> tuple[str, ...]:
    return tuple(
        name.strip() for name in next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
    )


def _number(option: str, text: str) -> float:
    try:
        return parse_number(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
