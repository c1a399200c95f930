"""Which run a report is of, and how it was set up."""

from collections.abc import Mapping
from typing import Any

from hpcmf.report.parts import Part
from hpcmf.store.reading import Stored


def title_of(stored: Stored) -> str:
    """`wing/runs/campaign` is called wing, and `wing/runs/gusts` is called wing: gusts."""
    directory = stored.directory.resolve()
    name, project = directory.name, directory.parent.parent.name
    if not project or directory.parent.name != "runs" or name == project:
        return name
    return project if name == stored.kind else f"{project}: {name}"


def versions(record: Mapping[str, Any]) -> list[Part]:
    software = [["software", "version"], *([name, version] for name, version in record["versions"].items())]
    declared = zip(record["models"], record["model_versions"], strict=True)
    models = [[name, version] for name, version in declared if version not in ("", "None")]
    return [
        software,
        *([[["model", "version"], *models]] if models else []),
        f"The seed is {record['seed']}.",
    ]
