"""The errors users meet. The command line prints their message alone and exits with their status."""

import traceback
from collections import Counter
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

STOPPED_STATUS = 75
AWAITING = "offline models"  # what has stopped a study that waits for their results


class HpcmfError(Exception):
    """Something outside the user's input went wrong: a full disk, a lost claim, a missing library."""

    status = 1
    summary: dict[str, object] | None = None  # of the campaign that it ended


class InputError(HpcmfError, ValueError):
    """Bad input. The message names the cause and the fix."""

    status = 2


class ModelError(HpcmfError, RuntimeError):
    """A model failed at import, set-up or evaluation. The message holds the remote traceback."""


class Unavailable(ModelError):
    """A model cannot be reached. No sample is to blame, so none is retried or dropped."""


class Stopped(HpcmfError):
    """A signal or the time limit ended the work early. Its argument says which."""

    status = STOPPED_STATUS


def nearest_name(name: object, valid: Iterable[str]) -> str | None:
    """The valid name that this one may be a misspelling of."""
    by_folded = {choice.casefold(): choice for choice in valid}
    return next((by_folded[near] for near in get_close_matches(str(name).casefold(), by_folded, n=1)), None)


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a misspelt name, pointing to the nearest valid one."""
    choices = list(dict.fromkeys(valid))
    if nearest := nearest_name(name, choices):
        return InputError(f"Unknown {kind} {name!r}. Did you mean {nearest!r}?")
    return InputError(f"Unknown {kind} {name!r}. Choose from: {', '.join(choices) or 'nothing'}.")


def mismatch(difference: str, directory: object = "The directory") -> InputError:
    """The error for stored samples that are samples of something else."""
    return InputError(
        f"{directory} holds a different campaign: {difference}. Undo the change, or choose a new directory."
    )


def check_names(kind: str, names: Iterable[str], limit: int | None = None) -> tuple[str, ...]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"Give the {kind}s as a list, such as [{names!r}].")
    listed = tuple(names)
    if limit is not None and len(listed) > limit:
        raise InputError(f"There are {len(listed)} {kind}s; the limit is {limit}. Leave some out.")
    for name in listed:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"{name!r} cannot name a {kind}: use printable text that is not blank.")
    for name, count in Counter(listed).items():
        if count > 1:
            raise InputError(f"Two {kind}s are named {name!r}. Give each its own name.")
    return listed


PACKAGE = Path(__file__).parent
LONGEST = 8000


def one_line(error: BaseException) -> str:
    return "".join(traceback.format_exception_only(error)).strip().removeprefix("hpcmf.errors.")[:LONGEST]


def users_traceback(error: BaseException) -> str:
    frames = error.__traceback__
    while frames is not None and _is_the_drivers(frames.tb_frame.f_code.co_filename):
        frames = frames.tb_next
    if frames is None:
        return one_line(error)
    return "".join(traceback.format_exception(type(error), error, frames)).strip()[-LONGEST:]


def _is_the_drivers(file: str) -> bool:
    path = Path(file)
    return file.startswith(("<frozen", "<hpcmf>")) or (
        path.is_relative_to(PACKAGE) and "problems" not in path.parts
    )
