"""The errors users meet. The command line prints their message alone and exits with their status."""

from collections.abc import Iterable
from difflib import get_close_matches

STOPPED_STATUS = 75


class HpcmfError(Exception):
    """Something outside the user's input went wrong: a full disk, a lost claim, a missing library."""

    status = 1
    summary: dict[str, object] | None = None  # of the campaign that it ended


class InputError(HpcmfError, ValueError):
    """Bad input. The message names the cause and the fix."""

    status = 2


class ModelError(HpcmfError, RuntimeError):
    """A model failed at import, set-up or evaluation. The message holds the remote traceback."""


class Stopped(HpcmfError):
    """A signal or the time limit ended the work early. Its argument says which."""

    status = STOPPED_STATUS


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a misspelt name, pointing to the nearest valid one."""
    by_folded = {choice.casefold(): choice for choice in valid}
    nearest = get_close_matches(str(name).casefold(), by_folded, n=1)
    if nearest:
        return InputError(f"Unknown {kind} {name!r}. Did you mean {by_folded[nearest[0]]!r}?")
    return InputError(f"Unknown {kind} {name!r}. Choose from: {', '.join(by_folded.values()) or 'nothing'}.")
