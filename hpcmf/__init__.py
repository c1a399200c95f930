"""Multifidelity uncertainty quantification under MPI."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpcmf.children import reset_handlers_in_forks
from hpcmf.mpi import end_job_on_uncaught_errors, leave_interactive_step

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hpcmf.allocation.result import Allocation as Allocation
    from hpcmf.api import allocate as allocate
    from hpcmf.api import design as design
    from hpcmf.api import load as load
    from hpcmf.api import run as run
    from hpcmf.campaign.result import Result as Result
    from hpcmf.config.declared_model import command as command
    from hpcmf.config.declared_model import umbridge as umbridge
    from hpcmf.errors import InputError as InputError
    from hpcmf.errors import ModelError as ModelError
    from hpcmf.models.model import Model as Model
    from hpcmf.models.outputs import Field as Field
    from hpcmf.models.problem import Problem as Problem
    from hpcmf.models.surrogates.data_fit import surrogate as surrogate
    from hpcmf.tools.asking import Study as Study

# Names load on first use, so that signal handlers and thread limits can go in before NumPy does.
_HOMES = {
    "Allocation": "allocation.result",
    "Field": "models.outputs",
    "InputError": "errors",
    "Model": "models.model",
    "ModelError": "errors",
    "Problem": "models.problem",
    "Result": "campaign.result",
    "Study": "tools.asking",
    "allocate": "api",
    "command": "config.declared_model",
    "design": "api",
    "load": "api",
    "run": "api",
    "surrogate": "models.surrogates.data_fit",
    "umbridge": "config.declared_model",
}
__all__ = sorted(_HOMES)

leave_interactive_step()
end_job_on_uncaught_errors()
reset_handlers_in_forks()


def __getattr__(name: str) -> Any:
    if name in ("fenicsx", "report"):
        return import_module(f"hpcmf.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcmf' has no attribute {name!r}")
    return getattr(import_module(f"hpcmf.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
