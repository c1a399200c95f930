"""What a study's samples are samples of, and refusing to mix them with anything else."""

import dis
import hashlib
import inspect
import platform
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcmf import __version__
from hpcmf.errors import mismatch
from hpcmf.models.meshes import meshes_of
from hpcmf.models.problem import Problem
from hpcmf.mpi import library_version
from hpcmf.store.records import Record

_PACKAGES = ("numpy", "scipy", "h5py", "mpi4py", "dolfinx", "petsc4py", "sklearn")


def identity_of(problem: Problem, kind: str, seed: int) -> Record:
    return {
        "kind": kind,
        "seed": seed,
        "inputs": problem.inputs.fingerprint,
        "layout": problem.layout.to_dict(),
        "meshes": {name: field.mesh.to_dict() for name, field in problem.fields.items() if field.mesh},
        "models": list(problem.model_names),
        "model_versions": [str(model.version) for model in problem.models],
    }


def refuse_changes(stored: Mapping[str, Any], now: Mapping[str, Any], directory: object) -> None:
    if differences := list(_differences(stored, now)):
        raise mismatch("; ".join(differences), directory)


def _differences(stored: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    if stored["kind"] != now["kind"]:
        yield f"it is a {stored['kind']}, not a {now['kind']}"
    if stored["seed"] != now["seed"]:
        yield f"the seed was {stored['seed']} and is now {now['seed']}"
    if list(stored["inputs"]) != list(now["inputs"]):
        yield f"the inputs were {list(stored['inputs'])} and are now {list(now['inputs'])}"
    else:
        for name, draws in stored["inputs"].items():
            fresh = now["inputs"][name]
            if len(draws) != len(fresh) or not np.allclose(
                draws, fresh, rtol=1e-12, atol=1e-9 * np.ptp(draws)
            ):
                yield f"the distribution of input {name!r} has changed"
    before, after = stored["layout"], now["layout"]
    if before["outputs"] != after["outputs"]:
        yield f"the outputs were {before['outputs']} and are now {after['outputs']}"
    else:
        for name in after["outputs"]:
            if not _same_matrix(before["inner_products"].get(name), after["inner_products"].get(name)):
                yield f"the size or the inner product of output {name!r} has changed"
        meshes = meshes_of(now)
        for name, mesh in meshes_of(stored).items():
            if name in meshes and not mesh.coincides(meshes[name]):
                yield f"the mesh of output {name!r} has changed"
    if stored["models"] != now["models"]:
        yield f"the models were {stored['models']} and are now {now['models']}"
        return
    for index, name in enumerate(now["models"]):
        if (old := stored["model_versions"][index]) != (new := now["model_versions"][index]):
            yield f"model {name!r} had version {old!r} and now has {new!r}"
        gave, gives = before["given"][index], after["given"][index]
        if gave != gives and before["outputs"] == after["outputs"]:
            yield f"model {name!r} gave the outputs {gave} and now gives {gives}"


def _same_matrix(first: list[Any] | None, second: list[Any] | None) -> bool:
    if first is None or second is None or first[1:] != second[1:]:
        return first == second
    return bool(np.allclose(first[0], second[0], rtol=0, atol=1e-9 * np.abs(first[0]).max()))


def versions() -> dict[str, str]:
    """Of packages, only those that are loaded."""
    loaded = {
        name: str(getattr(sys.modules[name], "__version__", "")) for name in _PACKAGES if name in sys.modules
    }
    found = {"hpcmf": __version__, "python": platform.python_version(), **loaded, "MPI": library_version()}
    return {name: version for name, version in found.items() if version}


def code_digest(function: Any, arguments: object) -> str:
    """A hint, and no proof, that a model has been edited. It decides which models repeat a stored sample.

    It changes with the function's file, the plain values bound to it, and the problem's `arguments`.
    """
    bound: list[Any] = [repr(arguments)]
    while isinstance(function, partial):
        bound += [*function.args, *function.keywords.values()]
        function = function.func
    digest = hashlib.sha256()
    with suppress(OSError, TypeError):
        defined = function if inspect.isroutine(function) else type(function)
        digest.update(Path(inspect.getfile(defined)).read_bytes())
    if inspect.isfunction(function):
        digest.update(function.__code__.co_code)
        bound += _values_of_function(function)
    else:
        bound += _values_of_object(getattr(function, "__self__", function))
    digest.update(repr([value for value in bound if isinstance(value, int | float | str)]).encode())
    return digest.hexdigest()[:16]


def _values_of_function(function: Any) -> Iterator[Any]:
    code, changing = function.__code__, _assigned(function)
    yield from (*code.co_consts, *(function.__defaults__ or ()))
    yield from (function.__globals__.get(name) for name in code.co_names if name not in changing)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            yield None if name in changing else cell.cell_contents


def _values_of_object(solver: Any) -> Iterator[Any]:
    methods = [each for cls in type(solver).__mro__ for name, each in vars(cls).items() if name != "__init__"]
    changing = set().union(*map(_assigned, filter(inspect.isfunction, methods)))
    yield from (value for name, value in getattr(solver, "__dict__", {}).items() if name not in changing)


def _assigned(function: Any) -> set[str]:
    """What the model assigns to is its state, such as a count of calls, and not its definition."""
    stores = ("STORE_ATTR", "STORE_DEREF", "STORE_GLOBAL")
    return {step.argval for step in dis.get_instructions(function) if step.opname in stores}
