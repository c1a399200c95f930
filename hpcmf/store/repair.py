"""Checking every stored sample at the start of a job, and setting damaged files aside."""

import os
import uuid
from pathlib import Path

from hpcmf.store import paths
from hpcmf.store.archive import Archive
from hpcmf.store.segment import Damaged, Segment


def verified_segments(directory: Path) -> tuple[list[Segment], list[str]]:
    """The sound files, with what could be saved from the others, and a note on each that was set aside."""
    sound, notes = [], []
    for path in paths.sample_files(directory):
        try:
            segment = Segment(path)
        except Damaged:
            notes.append(_set_aside(directory, path, "all its samples"))
            continue
        intact = segment.intact()
        if intact.all():
            sound.append(segment)
            continue
        lost, segment.table = int(segment.table["count"][~intact].sum()), segment.table[intact]
        with Archive([segment]) as saved:
            saved.write(rescue := paths.new_segment(directory, 1))
        sound.append(Segment(rescue))
        notes.append(_set_aside(directory, path, f"{lost:,} of its evaluations"))
    return sound, notes


def _set_aside(directory: Path, path: Path, lost: str) -> str:
    target = directory / paths.DAMAGED / f"{path.name}.{uuid.uuid4().hex[:6]}"
    target.parent.mkdir(exist_ok=True)
    os.replace(path, target)
    return f"{path.name} was damaged and was set aside in {paths.DAMAGED}/; {lost} are computed again."
