"""An analysis driver written for Dakota: it is given a parameters file, and writes a results file."""

import os
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcmf.errors import InputError, ModelError
from hpcmf.files.text import parse_number
from hpcmf.models.adapters.command import Command

PARAMETERS_FILE, RESULTS_FILE = "params.in", "results.out"
# As C and Fortran print one. Fortran drops the letter of a three-digit exponent.
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([edq][+-]?\d+|[+-]\d{3})?|nan|inf(inity)?)", re.IGNORECASE)


@dataclass(kw_only=True)
class DakotaDriver(Command):
    """`output_file` is the results file. `states` names the parameters that are written after the inputs."""

    parameters_file: str
    aprepro: bool
    states: Sequence[str]
    components: Sequence[str]
    driver: str

    def _prepare(self, folder: Path, values: Mapping[str, Any]) -> None:
        super()._prepare(folder, values)
        variables = [
            pair for name in (*self.inputs.places, *self.states) for pair in _entries(name, values[name])
        ]
        components = [(f"AC_{k}:{self.driver}", text) for k, text in enumerate(self.components, 1)]
        for name in (self.parameters_file, self.output_file or ""):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / self.parameters_file).unlink(missing_ok=True)
        (folder / self.parameters_file).write_text(
            parameters_text(variables, labels_of(self.outputs), components, self.aprepro), encoding="utf-8"
        )

    def _environment(self, values: Mapping[str, Any], added: dict[str, str]) -> dict[str, str]:
        """As Dakota sets it. Drivers count on finding their helpers without a path."""
        environment = super()._environment(values, added)
        searched = [".", self.parameters["here"], environment.get("PATH", os.defpath)]
        return environment | {
            "PATH": os.pathsep.join(searched),
            "DAKOTA_PARAMETERS_FILE": self.parameters_file,
            "DAKOTA_RESULTS_FILE": self.output_file or "",
        }

    def _outputs_in(self, text: str, path: Path, folder: Path) -> list[float]:
        if self.patterns or self.keys:
            _refuse_failure(text.split()[:1], ())
            return super()._outputs_in(text, path, folder)
        return read_results(text, labels_of(self.outputs))


def labels_of(outputs: Mapping[str, int]) -> list[str]:
    """Dakota numbers the entries of a field from 1. A label is one word."""
    return [
        label for name, size in outputs.items() for label, _ in _entries(name, [0] * size if size > 1 else 0)
    ]


def _entries(name: str, value: Any) -> list[tuple[str, Any]]:
    word = "_".join(name.split())
    return (
        [(f"{word}_{k}", each) for k, each in enumerate(value, 1)]
        if isinstance(value, list)
        else [(word, value)]
    )


def parameters_text(
    variables: Sequence[tuple[str, Any]],
    responses: Sequence[str],
    components: Sequence[tuple[str, Any]],
    aprepro: bool,
) -> str:
    """The layout of Dakota 6, to the column. Only values are asked for, and no derivatives."""
    continuous = [(k, name) for k, (name, value) in enumerate(variables, 1) if isinstance(value, float)]
    # Drivers name scratch files after the evaluation's number, or seed with it. So it must differ between
    # samples, and be the same whichever worker runs one.
    number = 1 + zlib.crc32(repr(variables).encode()) % (2**31 - 1)
    sections: list[tuple[str, str, int | None, Sequence[tuple[str, Any]]]] = [
        ("variables", "DAKOTA_VARS", None, variables),
        ("functions", "DAKOTA_FNS", None, [(f"ASV_{k}:{name}", 1) for k, name in enumerate(responses, 1)]),
        (
            "derivative_variables",
            "DAKOTA_DER_VARS",
            None,
            [(f"DVV_{k}:{name}", place) for k, (place, name) in enumerate(continuous, 1)],
        ),
        ("analysis_components", "DAKOTA_AN_COMPS", None, components),
        ("eval_id", "DAKOTA_EVAL_ID", number, []),
        ("metadata", "DAKOTA_METADATA", None, []),
    ]
    return "".join(
        _line(label, value, aprepro)
        for standard, tag, figure, entries in sections
        for label, value in [(tag if aprepro else standard, figure or len(entries)), *entries]
    )


def _line(label: str, value: Any, aprepro: bool) -> str:
    value = str(value).lower() if isinstance(value, bool) else value
    text = f"{value:.15e}" if isinstance(value, float) else str(value)
    if not aprepro:
        return f"{'':21}{text:>22} {label}\n"
    text = f'{"":21}"{text}"' if isinstance(value, str) else text
    return f"{'':20}{{ {label:<15} = {text:>22} }}\n"


def read_results(text: str, labels: Sequence[str]) -> list[float]:
    """Values, each perhaps followed by a label, up to the first bracket of a gradient.

    Dakota goes by position. We go by label where all ours are there, so that their order cannot matter.
    """
    words = re.split(r"(?:^|\s)\[", text, maxsplit=1)[0].split()
    _refuse_failure(words, labels)
    found: list[list[str]] = []
    for word in words:
        if _NUMBER.fullmatch(word):
            found.append([word, ""])
        elif found and not found[-1][1]:
            found[-1][1] = word
        else:
            raise InputError(f"{word[:60]!r} is where a number should be. Write each value, then its label.")
    given = [label for _, label in found]
    if not set(labels) <= set(given):
        given, labels = [label.casefold() for label in given], [label.casefold() for label in labels]
    places, wanted = {label: k for k, label in enumerate(given)}, set(labels)
    if len(wanted) == len(labels) and sorted(label for label in given if label in wanted) == sorted(labels):
        found = [found[places[label]] for label in labels]
    elif len(found) != len(labels):
        raise InputError(
            f"It holds {len(found)} values, and there are {len(labels)} to read: {', '.join(labels):.200}."
        )
    else:
        for label, expected in zip(given, labels, strict=True):
            if label in wanted and label != expected:
                raise InputError(f"The value labelled {label!r} is in the place of {expected!r}.")
    return [parse_number(number, ".") for number, _ in found]


def _refuse_failure(words: Sequence[str], labels: Sequence[str]) -> None:
    """Dakota looks at the first four letters only. A mark after some values is no label either."""
    for place, word in enumerate(words):
        if word[:4].casefold() == "fail" and (not place or (len(word) == 4 and word not in labels)):
            raise ModelError(f"The driver wrote {word[:60]!r} to its results file.")
