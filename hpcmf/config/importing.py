"""Finding the problem or the functions that a campaign file names."""

import importlib
import importlib.util
import inspect
import pkgutil
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import hpcmf.problems
from hpcmf.errors import HpcmfError, InputError, ModelError, unknown_name, users_traceback
from hpcmf.models.problem import Problem
from hpcmf.parallel.compile_cache import guarded_compile_cache

FENICSX_MODULES = ("basix", "dolfinx", "petsc4py", "ufl")


def load_problem(reference: str, base: Path, arguments: Mapping[str, Any] | None = None) -> Problem:
    """`reference` is `file.py:name` or `module:name`, for a Problem or a function that returns one."""
    source, _, name = reference.strip().rpartition(":")
    if not source or not name.isidentifier():
        source, name = reference.strip(), "problem"
    with _loading(reference):
        found = _attribute(_module(source.replace("\\", "/"), base, "problem"), name, source)
        problem = _called(found, arguments or {}, reference)
    if not isinstance(problem, Problem):
        raise InputError(
            f"{reference} is a {type(problem).__name__}. It must be an hpcmf.Problem, or return one."
        )
    return problem


def load_function(
    reference: str, base: Path, modules: dict[str, ModuleType], parameters: Mapping[str, Any]
) -> Callable[..., Any]:
    """`file.py:name` or `module:name`, which must take these keywords. `modules` keeps what was loaded."""
    source, _, name = reference.strip().replace("\\", "/").rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f'{reference!r} names no function. Write it like function = "models.py:drag".')
    with _loading(reference):
        if source not in modules:
            modules[source] = _module(source, base, "function")
        found = _attribute(modules[source], name, source)
    if not callable(found):
        raise InputError(f"{reference} is a {type(found).__name__}. It must be a function of the inputs.")
    keywords = None
    with suppress(ValueError):  # a compiled function may have no signature
        keywords = inspect.signature(found).parameters
    if keywords is not None and all(each.kind != each.VAR_KEYWORD for each in keywords.values()):
        for key in parameters.keys() - keywords.keys():
            raise unknown_name(f"parameter of {reference}:", key, list(keywords)[1:])
    return found


@contextmanager
def _loading(reference: str) -> Iterator[None]:
    try:
        with guarded_compile_cache():
            yield
    except HpcmfError:
        raise
    except (Exception, SystemExit) as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        no_mpi = isinstance(error, RuntimeError) and str(frame.f_globals.get("__package__")) == "mpi4py"
        lacking = no_mpi or getattr(error, "name", None) in FENICSX_MODULES
        advice = "\nInstall FEniCSx and MPI with: pip install 'hpcmf[mpich,fenicsx]'" if lacking else ""
        raise ModelError(f"Loading {reference} failed:\n{users_traceback(error)}{advice}") from None


def _module(source: str, base: Path, key: str) -> ModuleType:
    path = (base / Path(source).expanduser()).absolute()
    folder = path.parent if source.lower().endswith(".py") else base.absolute()
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))  # so that the file can import its neighbours
    if not source.lower().endswith(".py"):
        return _imported(source, key)
    if not path.is_file():
        raise InputError(f"There is no file {path}. `{key}` is relative to the campaign file.")
    name = path.stem if path.stem not in sys.modules else f"_hpcmf_problem_{path.stem}"
    spec: Any = importlib.util.spec_from_file_location(name, path)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # Python's bytecode cache misses an edit that keeps the file's size and falls within the same second.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def _imported(source: str, key: str) -> ModuleType:
    try:
        return importlib.import_module(source)
    except ModuleNotFoundError as error:
        if not f"{source}.".startswith(f"{error.name}."):
            raise
    if source.startswith("hpcmf.problems."):
        modules = pkgutil.iter_modules(hpcmf.problems.__path__)
        raise unknown_name("problem", source.rpartition(".")[2], {each.name for each in modules} - {"fem"})
    raise InputError(f'There is no module {source!r}. For a file, write {key} = "models.py:{key}".')


def _attribute(module: ModuleType, name: str, source: str) -> Any:
    if not hasattr(module, name):
        candidates = [key for key, value in vars(module).items() if isinstance(value, Problem)]
        functions = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise unknown_name(f"name in {source}:", name, candidates or functions)
    return getattr(module, name)


def _called(found: Any, arguments: Mapping[str, Any], reference: str) -> Any:
    if not callable(found):
        if arguments:
            raise InputError(f"`arguments` are for a function, and {reference} is not one. Leave them out.")
        return found
    signature = inspect.signature(found)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        for key in arguments.keys() - signature.parameters.keys():
            raise unknown_name(f"argument of {reference}:", key, signature.parameters) from None
        raise InputError(f"{reference} cannot be called ({error}). Complete the [arguments] table.") from None
    return found(**arguments)
