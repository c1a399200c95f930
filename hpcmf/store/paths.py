"""The files of a campaign directory."""

import uuid
from fnmatch import fnmatchcase
from pathlib import Path

from hpcmf.store.retrying import names_in

RECORD, STATUS, RESULTS, SEGMENTS, DAMAGED = (
    "campaign.json",
    "status.json",
    "results.h5",
    "segments",
    "damaged",
)
IN_FLIGHT = "in-flight"
REQUESTS, EXCHANGE = "requests.csv", "offline"


def new_segment(directory: Path, tier: int) -> Path:
    """A segment of tier `t + 1` is made by merging those of tier `t`."""
    return directory / SEGMENTS / f"{tier}-{uuid.uuid4().hex[:16]}.h5"


def segments(directory: Path, tier: int | str = "[0-9]") -> list[Path]:
    folder = directory / SEGMENTS
    return [folder / name for name in names_in(folder) if fnmatchcase(name, f"{tier}-*.h5")]


def results(directory: Path) -> Path | None:
    return directory / RESULTS if RESULTS in names_in(directory) else None


def sample_files(directory: Path) -> list[Path]:
    return [path for path in [results(directory)] if path] + segments(directory)
