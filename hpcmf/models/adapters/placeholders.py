"""Filling `{name}` and `{name:.6e}` into arguments and input files."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from hpcmf.errors import InputError, unknown_name

_WORD = r"[^\W\d]\w*"
_FORMAT = r"[<>]?[+ ]?\d*(?:\.\d+)?[deEfgGs]"


class Template:
    """Text with placeholders. `{{word}}` gives `{word}`; `${word}` and all other braces stay as they are."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        name = "|".join([*map(re.escape, names), _WORD])
        self.text = text
        self._pattern = re.compile(rf"\{{(\{{(?:{name})\}})\}}|(?<!\$)\{{({name})(?::({_FORMAT}))?\}}")
        self.used = {match[2] for match in self._pattern.finditer(text) if match[2]}
        # Many programs would read a misspelt placeholder as zero.
        for word in sorted(self.used.difference(names)):
            error = unknown_name("placeholder", word, names)
            raise InputError(f"{error} For the text {{{word}}} itself, write {{{{{word}}}}}.")

    def fill(self, values: Mapping[str, Any]) -> str:
        return self._pattern.sub(lambda match: match[1] or _formatted(match, values[match[2]]), self.text)


def _formatted(match: re.Match[str], value: Any) -> str:
    form = match[3] or ""
    if isinstance(value, bool):
        value = str(value).lower()
    elif form.endswith("d") and isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        return format(value, form)
    except ValueError:
        raise InputError(f"{match[0]} cannot show {value!r}. Change or remove its format.") from None
