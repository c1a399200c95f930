"""Warnings and failures."""

from collections.abc import Mapping, Sequence
from typing import Any

from hpcmf.campaign.status import FAILURES_LISTED
from hpcmf.report.parts import Failure, Notice, Part, counted

WARNINGS_SHOWN = 8


def troubles(summary: Mapping[str, Any], failures: Sequence[Failure]) -> list[Part]:
    parts: list[Part] = []
    if error := summary.get("error"):
        parts.append(Failure(error.splitlines()[0], error))
    warnings = summary["warnings"]
    parts += map(Notice, warnings[:WARNINGS_SHOWN])
    if rest := warnings[WARNINGS_SHOWN:]:
        parts.append(Failure(counted(len(rest), "more warning"), "\n\n".join(rest)))
    if listed := failures[:FAILURES_LISTED]:
        which = f" Here are {len(listed)} of them." if summary["failed"] > len(listed) else ""
        parts += [f"{counted(summary['failed'], 'evaluation')} failed.{which}", *listed]
    return parts or ["There are none."]
