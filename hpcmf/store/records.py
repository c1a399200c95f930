"""Arrays inside JSON records."""

import base64
from typing import Any

import numpy as np


def encoded(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return {"shape": list(value.shape), "float64": base64.b64encode(value.astype("<f8").tobytes()).decode()}


def decoded(value: Any) -> Any:
    if not (isinstance(value, dict) and value.keys() == {"shape", "float64"}):
        return value
    return np.frombuffer(base64.b64decode(value["float64"]), "<f8").reshape(value["shape"]).copy()
