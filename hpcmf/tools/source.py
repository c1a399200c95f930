"""Finding a stored campaign's problem again."""

from pathlib import Path

from hpcmf.config.file import read_campaign
from hpcmf.config.importing import load_problem
from hpcmf.errors import InputError
from hpcmf.models.problem import Problem
from hpcmf.store.reading import Stored


def problem_of(stored: Stored, reference: str | None) -> Problem:
    """From the campaign's own file, unless `reference` is another file, or like `models.py:problem`."""
    if reference is not None and not reference.lower().endswith(".toml"):
        return load_problem(reference, Path.cwd())
    if reference is None and "source" not in stored.record:
        raise InputError(
            "This campaign was run from Python. Name its problem, as in --problem models.py:problem."
        )
    path = (
        Path(reference)
        if reference is not None
        else (stored.directory.resolve() / stored.record["source"]).resolve()
    )
    if reference is None and not path.exists():
        raise InputError(f"The campaign file {path} is gone. Name it, or the problem, with --problem.")
    return read_campaign(path).problem()
