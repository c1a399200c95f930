"""JSON and TOML files. Slips with only one possible meaning are read as meant; others name their line."""

import json
import os
import re
import tomllib
from collections import Counter
from typing import Any

from hpcmf.errors import InputError
from hpcmf.files.text import parse_number, read_text

_STRING = r'"(?:[^"\\\n]|\\.)*+"'
_WORD = r"(?<![\w.:+-])(?P<word>(?i:true|false|null|none))(?![\w.-])"
_NUMBER = r"(?<![\w.:+-])(?P<number>[+\-\u2212]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][+-]?\d++)?)(?![\w.:-])"
_REMARK = r"(?>//.*|/\*(?s:.*?)(?:\*/|\Z))"
_JSON_PARTS = re.compile(
    rf"{_STRING}|(?P<drop>{_REMARK}|,(?=(?:\s|{_REMARK})*+[\]}}]))|{_WORD}|{_NUMBER}|\xa0"
)
_TOML_PARTS = re.compile(
    rf'"""(?s:\\.|.)*?"""|\'\'\'(?s:.*?)\'\'\'|{_STRING}|\'[^\'\n]*\'|#.*'
    rf"|=[ \t]*(?P<comma>[+-]?\d+,\d+(?:[eEdD][+-]?\d+)?)(?=[ \t]*(?:#|$))|(?:{_WORD}|{_NUMBER})(?! *=)|\xa0",
    re.MULTILINE,
)
_HINTS = (
    (r"[“”„‘’]", 'Replace the curly quotes with plain ones (").'),
    (r'"[^"]*\\[^"]*"', "Write each backslash twice, or use forward slashes."),
    (r"[=:]\s*[+-]?\d+,\d", "Write the number with a decimal point and no thousands separator."),
    (r"^\s*[\w-]+\s*=\s*[^\s\"'\[{]", "Put text in quotes, and write numbers like 1234.5."),
    (r"^\s*[\w-]+\s*:", 'Write key = value in TOML, and "key": value in JSON.'),
    (r"'", 'Close every quote; JSON takes only double quotes (").'),
    (r"", "Look for a missing quote, comma or bracket here or just above."),
)


def read_json(path: str | os.PathLike[str]) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise InputError(f"{path} gives the key {key!r} twice in one object. Keep one.")
        return dict(pairs)

    text = read_text(path)
    try:
        try:
            return json.loads(text, object_pairs_hook=without_repeats)
        except json.JSONDecodeError:
            return json.loads(_JSON_PARTS.sub(_respelt, text), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise _syntax_error(path, text, error.lineno, error.colno, error.msg) from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise _too_large(path) from None


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    text = read_text(path)
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_TOML_PARTS.sub(_respelt, text))
    except tomllib.TOMLDecodeError as error:
        cause, _, place = str(error).rpartition(" (at ")
        line, column = map(int, re.findall(r"\d+", place) or (text.rstrip().count("\n") + 1, 1))
        raise _syntax_error(path, text, line, column, cause) from None
    except (RecursionError, ValueError):
        raise _too_large(path) from None


def _respelt(match: re.Match[str]) -> str:
    """One piece of the document in the format's own spelling, on the same line as before."""
    kind, text = match.lastgroup, match[0]
    if kind == "drop":
        return "\n" * text.count("\n")
    if kind == "word":
        return text.lower().replace("none", "null")
    if kind is None:
        return " " if text == "\xa0" else text
    if re.fullmatch(r"[+-]?\d+", text):
        return text.removeprefix("+")
    try:
        return ("= " if kind == "comma" else "") + repr(parse_number(match[kind]))
    except InputError:
        return text


def _syntax_error(path: object, text: str, line: int, column: int, cause: str) -> InputError:
    if not text.strip():
        return InputError(f"{path} is empty.")
    shown = [*text.split("\n"), ""][line - 1][max(0, column - 80) : column + 40].strip()
    hint = next(hint for pattern, hint in _HINTS if re.search(pattern, shown))
    if re.search("overwrite|twice|Duplicate", cause):
        hint = "This key or table was already given; keep one."
    return InputError(f"{path}, line {line}: {cause}.\n    {shown}\n{hint}")


def _too_large(path: object) -> InputError:
    return InputError(f"{path} is nested too deeply or holds a number too long to read. Simplify it.")
