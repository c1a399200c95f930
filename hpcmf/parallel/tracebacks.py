"""Tracebacks as users want them: of their own code, without the driver's frames above it."""

import traceback
from pathlib import Path

PACKAGE = Path(__file__).parent.parent
LONGEST = 8000


def summary(error: BaseException) -> str:
    return "".join(traceback.format_exception_only(error)).strip().removeprefix("hpcmf.errors.")[:LONGEST]


def users_traceback(error: BaseException) -> str:
    frames = error.__traceback__
    while frames is not None and _is_the_drivers(frames.tb_frame.f_code.co_filename):
        frames = frames.tb_next
    if frames is None:
        return summary(error)
    return "".join(traceback.format_exception(type(error), error, frames)).strip()[-LONGEST:]


def _is_the_drivers(file: str) -> bool:
    path = Path(file)
    return file.startswith("<frozen") or (path.is_relative_to(PACKAGE) and "problems" not in path.parts)
