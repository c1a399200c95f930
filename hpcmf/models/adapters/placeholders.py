"""Filling `{name}`, `{name:.6e}` and `{name[0]}` into arguments and input files."""

import re
from collections.abc import Mapping
from typing import Any

from hpcmf.errors import InputError, ModelError, unknown_name

# CalculiX and Abaqus read this many characters of a number, and drop the rest without a word.
LONGEST_NUMBER = 20

_WORD = r"[^\W\d]\w*"
_FORMAT = r"[<>]?[+ ]?#?\d*(?:\.\d+)?[deEfFgGs]"
_UNTYPED_FORMAT = r"[<>]?\d+(?:\.\d+)?|\.\d+"
_WIDTH = re.compile(r"[<>]?[+ ]?#?(\d*)")


class Template:
    """Text with placeholders. `{{word}}` gives `{word}`; `${word}` and all other braces stay as they are.

    `examples` holds a value for each name, which tells vectors from scalars.
    """

    def __init__(self, text: str, examples: Mapping[str, Any]) -> None:
        known = "|".join(map(re.escape, examples))
        vectors = "|".join(re.escape(name) for name, value in examples.items() if isinstance(value, list))
        entry = rf"(?P<vector>{vectors or '(?!)'})\[(?P<index>\d+)\]"
        self.text = text
        self._pattern = re.compile(
            rf"\{{(?P<literal>\{{(?:{_WORD}|(?:{known})(?:\[\d+\]|:(?:{_UNTYPED_FORMAT}))?)\}})\}}|(?<!\$)\{{"
            rf"(?:(?:{entry}|(?P<name>{known}|{_WORD}))(?::(?P<format>{_FORMAT}))?"
            rf"|(?P<untyped>{known}):(?:{_UNTYPED_FORMAT}))\}}"
        )
        self.used = set()
        # Many programs would read a placeholder that was left in as zero.
        for match in self._pattern.finditer(text):
            word = match["name"] or match["vector"]
            if match["untyped"]:
                raise InputError(
                    f"The format of {match[0]} needs a last letter: e, f, g, d or s. "
                    f"For that text itself, write {{{match[0]}}}."
                )
            if word and word not in examples:
                error = unknown_name("placeholder", word, examples)
                raise InputError(f"{error} For the text {{{word}}} itself, write {{{{{word}}}}}.")
            if match["vector"] and int(match["index"]) >= len(examples[word]):
                raise InputError(f"{match[0]} does not exist. Count from 0 to {len(examples[word]) - 1}.")
            self.used |= {word} - {None}

    def fill(self, values: Mapping[str, Any]) -> str:
        return self._pattern.sub(lambda match: match["literal"] or " ".join(_texts(match, values)), self.text)

    def arguments(self, values: Mapping[str, Any]) -> list[str]:
        """A vector that stands alone gives one argument for each entry."""
        match = self._pattern.fullmatch(self.text)
        return _texts(match, values) if match and match["name"] else [self.fill(values)]


def _texts(match: re.Match[str], values: Mapping[str, Any]) -> list[str]:
    value = values[match["vector"]][int(match["index"])] if match["vector"] else values[match["name"]]
    return [
        _formatted(match[0], match["format"], each)
        for each in (value if isinstance(value, list) else [value])
    ]


def _formatted(placeholder: str, form: str | None, value: Any) -> str:
    if isinstance(value, bool):
        value = str(value).lower()
    if not form:
        return number_text(value) if isinstance(value, float) else str(value)
    if form.endswith("d") and isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        text = format(value, form)
    except ValueError:
        raise InputError(f"{placeholder} cannot show {value!r}. Change or remove its format.") from None
    width = int(_WIDTH.findall(form)[0] or 0)
    # No number with a point fits one column: C programmers write 1.6e for no width at all.
    if len(text) > width > (0 if form.endswith(("d", "s")) else 1):
        raise ModelError(
            f"{placeholder} gives {text.strip()!r}, which overflows its {width} columns. "
            "Widen it, or ask for fewer digits."
        )
    return text


def number_text(value: float) -> str:
    """Every digit if that fits `LONGEST_NUMBER` characters, and otherwise as many as fit: 13 at the least."""
    text, decimals = repr(float(value)), 16
    while len(text) > LONGEST_NUMBER:
        mantissa, exponent = f"{value:.{decimals}e}".split("e")
        text, decimals = f"{mantissa}e{int(exponent):+d}", decimals - 1
    return text
