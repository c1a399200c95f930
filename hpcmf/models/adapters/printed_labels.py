"""Outputs printed after their names."""

import re
from collections.abc import Collection

from hpcmf.errors import InputError
from hpcmf.models.adapters.cells import NUMERIC, UNIT, USE_PATTERNS, cells_of, spelling_of

_VALUE = r"(?:[^ \t\n;,}\"]|,(?=\d))+"
# What may stand before a name: nothing, a separator, a number, or a logger's prefix.
_NEUTRAL = re.compile(r'(?:^|^ *-|[,;|\t{\]\d#>*]|\b(?:info|debug)(?::\w*)?:?) *"?$', re.IGNORECASE)
_SPLIT_NUMBER = re.compile(r"[+-]?\d{1,3} \d{3}(?!\d)|[\d.,+-]+ [eEdD][+-]?\d+\b")


def last_labelled(text: str, name: str, size: int, outputs: Collection[str]) -> list[str]:
    """The cells after the last `lift = `, `lift [N]: ` or lone `lift `; empty if there is none."""
    value = _VALUE if size == 1 else ".+"
    pattern = re.compile(
        rf'(?<![\w.])(?P<name>{re.escape(name)})"?(?:{UNIT})?'
        rf'(?:[ \t]*[=:][ \t]*"?|[ \t;,]+(?=(?={NUMERIC.pattern}){value}[ \t]*$))(?P<value>{value})',
        re.IGNORECASE | re.MULTILINE,
    )
    longer = tuple(other.casefold() for other in outputs if len(other) > len(name))
    plain, qualified = {}, {}
    for match in pattern.finditer(text):
        before = text[max(0, match.start() - 200) : match.start()].rpartition("\n")[2]
        if (before + match["name"]).casefold().endswith(longer):
            continue
        if _NEUTRAL.search(before[-20:]):
            plain[match["name"]] = match
        elif NUMERIC.fullmatch(match["value"]):
            qualified[match["name"]] = match, before
    spelling = spelling_of(name, sorted(plain, key=lambda word: plain[word].start()), outputs)
    if spelling is None:
        return []
    last = plain[spelling]
    # "final lift = 2" may or may not supersede "lift = 1".
    later, before = qualified.get(spelling, (last, ""))
    if later.start() > last.start() and later["value"] != last["value"]:
        raise InputError(f"{last[0][:80]!r} is followed by {before[-40:] + later[0][:80]!r}. {USE_PATTERNS}")
    if size == 1 and (split := _SPLIT_NUMBER.match(text, last.start("value"))):
        raise InputError(f"{split[0]!r} may be one number or two. {USE_PATTERNS}")
    return [last["value"]] if size == 1 else cells_of(last["value"], size)
