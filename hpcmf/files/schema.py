"""Checking a document's keys and values, with one readable error for whatever is wrong."""

import shlex
from collections.abc import Mapping
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from hpcmf.errors import InputError, unknown_name
from hpcmf.files.text import parse_number

PROBLEMS_SHOWN = 8

Text = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)]
"""The type of a field that holds text, which needs no quotes if it looks like a number."""


def folded(key: object) -> str:
    """A key as it is compared: letter case is ignored, and hyphens and spaces count as underscores."""
    return str(key).strip().casefold().replace("-", "_").replace(" ", "_")


def listed(given: Any) -> Any:
    """A `BeforeValidator` that lets one item stand for a list of one."""
    return [given] if isinstance(given, str | Mapping) else given


def words(given: Any) -> Any:
    """A `BeforeValidator` that lets a line, with quotes as in a shell, stand for the list of its words."""
    return shlex.split(given) if isinstance(given, str) else given


class Section(BaseModel):
    """A table of a settings file. Choices match like keys, and a number may be given as text."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        names = {folded(name): name for name in fields}
        matched = {}
        for key, value in data.items():
            name = names.get(folded(key))
            if name is None:
                raise unknown_name("key", key, fields)
            if name in matched:
                raise InputError(f"The key {name!r} is given twice, once as {key!r}. Keep one.")
            matched[name] = _as_declared(name, value, _alternatives(fields[name].annotation))
        return matched


SectionType = TypeVar("SectionType", bound=BaseModel)


def validated(cls: type[SectionType], data: Any, source: object) -> SectionType:
    """`data` as an instance of `cls`. `source` names where it came from, for the error."""
    try:
        return cls.model_validate(data)
    except ValidationError as error:
        details = error.errors(include_url=False)
    # A value that may have several types fails once for each; the most specific complaint is the useful one.
    problems: dict[str, str] = {}
    for detail in sorted(details[:200], key=lambda detail: detail["type"].endswith("_type")):
        place = _place(detail, data)
        if not any(other.startswith((f"{place}.", f"{place}[")) for other in problems):
            problems.setdefault(place, _complaint(detail))
    lines = [f"{source}{place and ', ' + place}: {complaint}" for place, complaint in problems.items()]
    raise InputError("\n".join(lines[:PROBLEMS_SHOWN]))


def _alternatives(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Annotated:
        return _alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [kind for part in get_args(annotation) for kind in _alternatives(part)]
    return [] if annotation is NoneType else [annotation]


def _as_declared(key: str, value: Any, kinds: list[Any]) -> Any:
    numeric = all(kind in (int, float) for kind in kinds)
    if isinstance(value, bool) and bool not in kinds and (int in kinds or float in kinds):
        raise InputError(f"{key} is {str(value).lower()}; give a number.")
    if isinstance(value, str) and numeric and not value.strip().isdigit():
        try:
            return parse_number(value)
        except InputError:
            return value  # the field may have its own reading, such as "10m"; otherwise pydantic objects
    choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    if isinstance(value, str) and choices:
        value = next((choice for choice in choices if folded(choice) == folded(value)), value)
        if value not in choices and all(get_origin(kind) is Literal for kind in kinds):
            raise unknown_name(key, value, map(str, choices))
    return value


def _place(detail: ErrorDetails, data: Any) -> str:
    """The path to the value, such as `models[2].cost`, counting from 1 and leaving out type names."""
    place = ""
    for step in detail["loc"]:
        if isinstance(data, list | tuple) and isinstance(step, int) and step < len(data):
            place, data = f"{place}[{step + 1}]", data[step]
        elif isinstance(data, Mapping):
            key = step if step in data else next((key for key in data if folded(key) == folded(step)), None)
            if key is not None:
                place, data = f"{place}.{key}", data[key]
    if detail["type"] == "missing":
        place += f".{detail['loc'][-1]}"
    return place.removeprefix(".")


def _complaint(detail: ErrorDetails) -> str:
    if detail["type"] == "value_error":
        return str(detail["ctx"]["error"])
    if detail["type"] == "missing":
        return "This key is missing. Add it."
    shapes = {"model_type": "a table", "dict_type": "a table", "list_type": "a list", "tuple_type": "a list"}
    wanted = f"It should be {shapes[detail['type']]}" if detail["type"] in shapes else detail["msg"]
    return f"{detail['input']!r:.80} will not do. {wanted.replace('Input should', 'It should')}."
