"""Outputs in JSON, XML, YAML or TOML."""

import json
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple
from xml.etree import ElementTree

from hpcmf.errors import InputError
from hpcmf.models.adapters.printed.cells import (
    Found,
    all_numeric,
    quoted,
    refuse_scaled_block,
    rival_of,
    spelling_of,
)

_JSON_START = re.compile(r'^[ \t]*(?:\[\s*)?\{\s*(?:"|\Z)', re.MULTILINE)
_NESTED_YAML = re.compile(r"^\w[^:\n]*:[ \t]*(?:\n[ \t]*-|\n[ \t]+\w[^:\n]*:|[{\[])", re.MULTILINE)
_NESTED_TOML = re.compile(r"^(?:\[+[\w.]+\]+$|\w+ *= *\{)", re.MULTILINE)
_FACTOR_KEYS = ("scale", "scale_factor", "factor", "multiplier")
_INPUT_KEYS = ("input", "inputs", "initial")
_VERDICT_KEYS = ("converged", "success", "successful", "status", "error")
_PYTHON_DICT = re.compile(r"^[ \t]*\[?\{'[^\"\n]*$", re.MULTILINE)
_JSON_WORDS = {"True": "true", "False": "false", "None": "null", "nan": "NaN", "inf": "Infinity"}
# A longer text of unknown format is a log, and not worth the time that parsing it takes.
_LONGEST_GUESSED = 2**20


class Table(list[tuple[str, Any]]):
    """Keys and values in order. A key may come twice."""


class Entry(NamedTuple):
    path: tuple[str | int, ...]
    value: Any
    position: int

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(part for part in self.path if isinstance(part, str))


class Document:
    """Parsed text. It is `certain` unless a program's log may only happen to parse."""

    def __init__(self, root: Any, certain: bool, line: int) -> None:
        self.entries = [Entry(*entry, position) for position, entry in enumerate(_entries(root, ()))]
        self.certain, self.line = certain, line
        self._values = {entry.path: entry.value for entry in self.entries}

    def find(self, key: str, size: int, outputs: Collection[str]) -> Found | None:
        """What a name or a path such as `loads.wing[0].lift` holds, with positions in place of lines."""
        entries = self._named(key, outputs) or self._at(key)
        if not entries:
            return None
        top = [entry for entry in entries if ".".join(entry.keys).casefold() == key.casefold()]
        entries = top if top and self.certain else entries
        places = [((*entry.keys[:-1], *self._record_name(entry)), entry.value) for entry in entries]
        if (rival := rival_of(places)) is not None:
            first, second = (".".join(path) or "the top level" for path in (rival, places[-1][0]))
            raise InputError(
                f"It has one {key!r} under {first!r} and another under {second!r}. Give the path of the one "
                "that is meant in the model's `keys`, such as 'loads.lift' or 'cases[0].lift'."
            )
        last = entries[-1]
        if "." not in key and (
            parents := [each for each in last.keys[:-1] if each.casefold() in _INPUT_KEYS]
        ):
            raise InputError(
                f"Its last {key!r} is under {parents[0]!r}, so it may not be a result. If it is, give its "
                f"path in the model's `keys`: {'.'.join(last.keys)!r}."
            )
        for word in _FACTOR_KEYS if last.keys[-1].casefold() == key.casefold() else ():
            refuse_scaled_block([f"factor {self._values.get((*last.path[:-1], word))!s:.40}"])
        if isinstance(last.value, Table):
            inner = [name for name, _ in last.value] or ["value"]
            example = f"{'.'.join(last.keys)}.{'value' if 'value' in inner else inner[0]}"
            if self.certain:
                raise InputError(f"{key!r} holds more keys. Name one in `keys`, such as {example!r}.")
        steps = [(entry.position, _flat(entry.value) or [""]) for entry in entries if entry.keys == last.keys]
        if size > 1 and len(steps[-1][1]) == 1:  # a list of records holds a field as a table does
            return Found([cell for _, cells in steps for cell in cells], last.position)
        return Found(steps[-1][1], last.position, [(position, cells[-1]) for position, cells in steps[:-1]])

    def verdicts(self, outputs: Collection[str]) -> list[str]:
        """Lines such as `converged: False`, from the last key of each such name that holds a word."""
        latest = {
            key: entry.value
            for entry in self.entries
            if (key := str(entry.path[-1])).casefold() in _VERDICT_KEYS and key not in outputs
        }
        words = {key: " ".join(_flat(value)) for key, value in latest.items() if not isinstance(value, Table)}
        return [f"{key}: {text}" for key, text in words.items() if text and not all_numeric(text.split())]

    def _record_name(self, entry: Entry) -> list[str]:
        """Records with names are different things, and not steps of one history."""
        in_list = len(entry.path) > 1 and isinstance(entry.path[-2], int)
        names = (self._values.get((*entry.path[:-1], word)) for word in ("name", "id", "label", "case"))
        return [name for name in names if in_list and isinstance(name, str)]

    def _named(self, key: str, outputs: Collection[str]) -> list[Entry]:
        named = [entry for entry in self.entries if isinstance(entry.path[-1], str)]
        shallow = [entry.keys[-1] for entry in named if len(entry.path) == 1]
        spelling = spelling_of(key, shallow, outputs) or spelling_of(
            key, [e.keys[-1] for e in named], outputs
        )
        return [entry for entry in named if entry.path[-1] == spelling]

    def _at(self, key: str) -> list[Entry]:
        wanted = "." + re.sub(r"\[(\d+)\]", r".\1", key.replace("[-1].", ".")).lstrip(".")
        return [
            entry
            for entry in self.entries
            if ("." + ".".join(map(str, entry.path))).endswith(wanted)
            or (isinstance(entry.path[-1], str) and ("." + ".".join(entry.keys)).endswith(wanted))
        ]


def _entries(node: Any, path: tuple[str | int, ...]) -> Iterator[tuple[tuple[str | int, ...], Any]]:
    children: Any = node if isinstance(node, Table) else enumerate(node) if isinstance(node, list) else ()
    for key, child in children:
        yield (*path, key), child
        if isinstance(child, list):
            yield from _entries(child, (*path, key))


def _flat(value: Any) -> list[str]:
    if isinstance(value, Table):
        return ["{...}"]
    return [cell for item in value for cell in _flat(item)] if isinstance(value, list) else [str(value)]


def document_of(text: str, suffix: str, has_keys: bool) -> Document | None:
    """The text as a document, if its file's suffix or its own look says that it is one."""
    with suppress(RecursionError):
        if suffix == ".xml" or re.match(r"\s*<[?!\w].*>", text) and text.rstrip().endswith(">"):
            return _parsed("XML", _xml, text, suffix == ".xml" or text.lstrip().startswith("<?xml"), True)
        if text.lstrip().startswith("<?xml"):
            raise InputError("Its XML is cut off. Find out why the program stopped.")
        if suffix in (".yaml", ".yml"):
            return _parsed("YAML", _yaml, text, True, True)
        if suffix == ".toml":
            return _parsed("TOML", _toml, text, False, True)
        if document := _json(_PYTHON_DICT.sub(_as_json, text)):
            return document
        for kind, parse, nested in (("TOML", _toml, _NESTED_TOML), ("YAML", _yaml, _NESTED_YAML)):
            worth_trying = has_keys or (len(text) < _LONGEST_GUESSED and nested.search(text))
            if worth_trying and (document := _parsed(kind, parse, text, False, has_keys)):
                return document
    return None


def _parsed(kind: str, parse: Callable[[str], Any], text: str, must: bool, certain: bool) -> Document | None:
    try:
        root = parse(text)
    except (ValueError, ElementTree.ParseError) as error:
        if must:
            raise InputError(f"It is not valid {kind}: {error}") from None
        return None
    return Document(root, certain, text.count("\n")) if isinstance(root, list) else None


def _as_json(line: re.Match[str]) -> str:
    """A dict as Python prints it, perhaps with NumPy's numbers in it."""
    text = re.sub(r"\b(?:np\.(?:float|int)\d+|array)\(([^()]*)\)", r"\1", line[0])
    return re.sub(
        r"'([^']*)'|\w+", lambda m: _JSON_WORDS.get(m[0], m[0]) if m[1] is None else f'"{m[1]}"', text
    )


def _json(text: str) -> Document | None:
    """All objects that begin a line, as the steps of one history. Numbers keep their spelling."""
    decoder = json.JSONDecoder(object_pairs_hook=Table, parse_float=str, parse_int=str, parse_constant=str)
    roots, end, broken = [], 0, None
    for start in _JSON_START.finditer(text):
        if start.start() < end:
            continue
        line_end = text.find("\n", start.start()) % (len(text) + 1)
        try:
            root, end = decoder.raw_decode(text, start.start() + len(start[0]) - len(start[0].lstrip()))
            roots.append(root)
            broken = None
        except json.JSONDecodeError:
            broken = start.start(), line_end
    if broken is not None:
        rest = re.sub(r'"[^"\n]*"', "", text[broken[0] :])
        if rest.count("{") > rest.count("}"):
            raise InputError(f"The JSON from {quoted(text[slice(*broken)])} on is cut off.")
        return None  # such as `nan` or a trailing comma, which leave the labels readable
    if not roots:
        return None
    merged = Table(pair for root in roots for pair in (root if isinstance(root, Table) else []))
    arrays = [item for root in roots if not isinstance(root, Table) for item in root]
    return Document([*arrays, merged] if arrays else merged, True, text.count("\n", 0, end))


def _toml(text: str) -> Any:
    def tree(node: Any) -> Any:
        if isinstance(node, dict):
            return Table((key, tree(value)) for key, value in node.items())
        return [tree(item) for item in node] if isinstance(node, list) else node

    return tree(tomllib.loads(text))


def _yaml(text: str) -> Any:
    import yaml

    def tree(node: Any) -> Any:
        if isinstance(node, yaml.MappingNode):
            return Table((str(key.value), tree(value)) for key, value in node.value)
        return [tree(item) for item in node.value] if isinstance(node, yaml.SequenceNode) else node.value

    try:  # composing builds no objects, and leaves 1e-3 and 1.0D-3 as they are written
        roots = [tree(root) for root in yaml.compose_all(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))]
    except yaml.YAMLError as error:
        raise ValueError(" ".join(str(error).split())) from None
    roots = [root for root in roots if isinstance(root, list)]
    return roots[0] if len(roots) == 1 else roots or None


def _xml(text: str) -> Any:
    """Attributes are keys too, and `<output name="lift">` is keyed by its name."""

    def pair(element: ElementTree.Element) -> tuple[str, Any]:
        attributes = {key.casefold(): value for key, value in element.attrib.items()}
        key = attributes.get("name") or element.tag.rpartition("}")[2]
        words = (element.text or "").strip() or attributes.get("value", "")
        if words and not len(element):
            scaled = any(re.search("scale|factor|multiplier", name) for name in attributes)
            return key, f"{words} (scaled)" if scaled else words.split()
        return key, Table([*element.attrib.items(), *map(pair, element)])

    return Table([pair(ElementTree.fromstring(text.strip()))])
