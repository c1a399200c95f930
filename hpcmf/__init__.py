"""Multifidelity uncertainty quantification under MPI."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hpcmf.errors import InputError as InputError
    from hpcmf.errors import ModelError as ModelError
    from hpcmf.models.field import Field as Field
    from hpcmf.models.model import Model as Model
    from hpcmf.models.problem import Problem as Problem
    from hpcmf.models.surrogates.table import surrogate as surrogate

# Names load on first use, so that signal handlers and thread limits can go in before NumPy does.
_HOMES = {
    "Field": "models.field",
    "InputError": "errors",
    "Model": "models.model",
    "ModelError": "errors",
    "Problem": "models.problem",
    "surrogate": "models.surrogates.table",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcmf' has no attribute {name!r}")
    return getattr(import_module(f"hpcmf.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
