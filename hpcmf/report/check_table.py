"""The report of `hpcmf check` as plain text."""

from collections.abc import Mapping
from typing import Any

from hpcmf.report.parts import counted

VALUES_SHOWN = 3


def check_table(report: Mapping[str, Any]) -> str:
    errors = len(report["errors"])
    blocks = [
        _environment(report["environment"]),
        _models(report["models"]),
        *(f"Warning: {warning}" for warning in report["warnings"]),
        *(f"Error: {error}" for error in report["errors"]),
        f"The check failed, with {counted(errors, 'error')}." if errors else "The check passed.",
    ]
    return "\n\n".join(blocks)


def _environment(found: Mapping[str, Any]) -> str:
    space = f"writable, {found['free_bytes'] / 1e9:,.1f} GB free" if found["writable"] else "not writable"
    lines = {
        "hpcmf": f"{found['hpcmf']} on Python {found['python']}",
        "MPI": found["mpi"] or "none",
        "world": f"{counted(found['ranks'], 'rank')} on {counted(found['nodes'], 'node')}",
        "threads": f"{found['threads']} per rank",
        "FEniCSx": found["fenicsx"],
        "directory": f"{found['directory']} ({space})",
    }
    return "\n".join(f"{label:<11}{text}" for label, text in lines.items() if text)


def _models(models: list[dict[str, Any]]) -> str:
    rows = [["model", "state", "first call", "evaluation", "values"]]
    for model in models:
        times = [f"{model[key]:.3g} s" if key in model else "" for key in ("first_seconds", "seconds")]
        values = [f"{name} = {value:.6g}" for name, value in model.get("values", {}).items()]
        shown = values[:VALUES_SHOWN] + ["..."] * (len(values) > VALUES_SHOWN)
        rows.append([model["name"], model["state"], *times, ", ".join(shown)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
