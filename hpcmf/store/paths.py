"""The files of a campaign directory."""

import uuid
from pathlib import Path

RECORD, STATUS, RESULTS, SEGMENTS, DAMAGED = (
    "campaign.json",
    "status.json",
    "results.h5",
    "segments",
    "damaged",
)


def new_segment(directory: Path, tier: int) -> Path:
    """A segment of tier `t + 1` is made by merging those of tier `t`."""
    return directory / SEGMENTS / f"{tier}-{uuid.uuid4().hex[:16]}.h5"


def segments(directory: Path, tier: int | str = "[0-9]") -> list[Path]:
    return sorted((directory / SEGMENTS).glob(f"{tier}-*.h5"))


def sample_files(directory: Path) -> list[Path]:
    return [path for path in [directory / RESULTS] if path.exists()] + segments(directory)
