"""The JSON record of a stored study: what its samples are samples of, and the study's own state."""

import base64
import math
from collections.abc import Mapping
from typing import Any, TypedDict, cast

import numpy as np


class Record(TypedDict, total=False):
    """All is there once a study has been saved, but for `source`, `damage` and `model_warnings`."""

    format_version: int
    kind: str
    seed: int
    inputs: dict[str, list[float]]  # a few fixed draws of each
    distributions: dict[str, Any] | None
    layout: dict[str, Any]
    meshes: dict[str, Any]  # of the fields that have one; format 1 lacks it
    models: list[str]
    model_versions: list[str]
    code: list[str]  # a digest for each model
    versions: dict[str, str]  # of the software
    jobs: list[dict[str, Any]]
    source: str  # the campaign file, relative to the directory
    damage: list[str]
    model_warnings: list[str]  # what the workers noticed about the models


def split(document: Mapping[str, Any]) -> tuple[Record, dict[str, Any]]:
    """The record and the study's state, which share one JSON object."""
    record = {key: value for key, value in document.items() if key in Record.__annotations__}
    return cast(Record, record), {key: value for key, value in document.items() if key not in record}


def plain(value: Any) -> Any:
    """As JSON has it: lists for arrays, and null for what is not finite."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def encoded(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return {"shape": list(value.shape), "float64": base64.b64encode(value.astype("<f8").tobytes()).decode()}


def decoded(value: Any) -> Any:
    if not (isinstance(value, dict) and value.keys() == {"shape", "float64"}):
        return value
    return np.frombuffer(base64.b64decode(value["float64"]), "<f8").reshape(value["shape"]).copy()
