"""Several allocations as one plain-text table or JSON object."""

from collections.abc import Mapping, Sequence
from typing import Any

from hpcmf.allocation.result import Allocation, figure


def comparison_table(results: Mapping[str, Allocation | str]) -> str:
    """A column per method. One that has no allocation gets its reason below the table."""
    solved = {method: result for method, result in results.items() if isinstance(result, Allocation)}
    first = next(iter(solved.values()))
    rows = [["", *solved], ["cost", *(figure(result.cost) for result in solved.values())], ["stderr"]]
    rows += [
        [f"  {name}", *(f"{result.stderr[name]:.4g}" for result in solved.values())] for name in first.stderr
    ]
    rows.append(["evaluations"])
    counts = [result.evaluations for result in solved.values()]
    rows += [[f"  {model}", *(figure(count[model]) for count in counts)] for model in first.ensemble.models]

    remarks = [f"{method}: {result}" for method, result in results.items() if isinstance(result, str)]
    for method, result in solved.items():
        for note in result.notes:
            everywhere = all(note in other.notes for other in solved.values())
            remarks.append(f"Note: {note}" if everywhere else f"{method}: {note}")
    return _with_remarks(rows, remarks, labelled=True)


def comparison_dict(results: Mapping[str, Allocation | str]) -> dict[str, Any]:
    return {
        method: {"error": result} if isinstance(result, str) else result.to_dict()
        for method, result in results.items()
    }


def front_table(front: Sequence[Allocation]) -> str:
    """A row per point of a Pareto front."""
    ensemble = front[0].ensemble
    rows = [
        ["cost", f"{ensemble.models[0]} evaluations", *(f"stderr {output}" for output in ensemble.outputs)]
    ]
    for point in front:
        errors = (f"{error:.4g}" for error in point.stderr.values())
        rows.append([figure(point.cost), figure(point.evaluations[ensemble.models[0]]), *errors])
    return _with_remarks(rows, [f"Note: {note}" for point in front for note in point.notes], labelled=False)


def _with_remarks(rows: list[list[str]], remarks: list[str], labelled: bool) -> str:
    widths = [max(len(row[k]) for row in rows if k < len(row)) for k in range(len(rows[0]))]
    sides = ["<" if labelled and k == 0 else ">" for k in range(len(widths))]
    lines = [
        "  ".join(f"{cell:{sides[k]}{widths[k]}}" for k, cell in enumerate(row)).rstrip() for row in rows
    ]
    return "\n\n".join(["\n".join(lines), *dict.fromkeys(remarks)])
