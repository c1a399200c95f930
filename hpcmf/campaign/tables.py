"""A result's JSON as tables, in plain text or HTML."""

import html
import math
from collections.abc import Mapping
from typing import Any

from hpcmf.allocation.result import figure
from hpcmf.campaign.ranking import as_saving, index_keys, ranked_table, rankings
from hpcmf.files.durations import clock

Table = list[list[str]]


def as_text(result: Mapping[str, Any]) -> str:
    blocks = [headline(result), *map(aligned, tables(result)), *remarks(result)]
    return "\n\n".join([*blocks, *(f"Warning: {warning}" for warning in result["warnings"])])


def as_html(result: Mapping[str, Any]) -> str:
    parts = [f"<p><b>{html.escape(headline(result))}</b></p>"]
    for header, *rows in tables(result):
        lines = [_cells("th", header), *(_cells("td", row) for row in rows)]
        parts.append(f"<table>{''.join(lines)}</table>")
    parts += [f"<p>{html.escape(remark)}</p>" for remark in remarks(result)]
    return "\n".join(
        [*parts, *(f"<p><b>Warning:</b> {html.escape(each)}</p>" for each in result["warnings"])]
    )


def headline(result: Mapping[str, Any]) -> str:
    state = result["state"] + (f" by {result['stopped_by']}" if "stopped_by" in result else "")
    budget = f" of {figure(result['budget'])}" if result.get("budget") else ""
    cost = f"{figure(result['cost'])}{budget} {result.get('cost_unit', '')}"
    return f"{result['method']}, {state}: cost {cost}".strip(", ")


def tables(result: Mapping[str, Any]) -> list[Table]:
    """Those that have rows: the estimates, any indices, the models, and any plan."""
    estimates = [["output", "mean", "stderr", "95% interval", "saving over MC"]]
    ranked = index_keys(result)
    for name, mean in (pair for pair in result["mean"].items() if pair[0] not in ranked):
        cells = _estimate_cells(mean, result["stderr"][name], result["interval"][name])
        estimates.append([name, *cells, as_saving(result["saving"].get(name))])
    for point in result.get("quantiles", ()):
        cells = _estimate_cells(point["value"], point["stderr"], point["interval"])
        estimates.append([f"{point['probability']:g} quantile of {point['output']}", *cells, ""])
    models = [["model", "evaluations", "cost each", "cost", "share"]]
    for name, count in result["evaluations"].items():
        each = result["model_costs"][name]
        spent = count * (each or 0)
        share = f"{spent / result['cost']:.1%}" if result["cost"] else ""
        total = figure(round(spent) if spent >= 1000 else float(f"{spent:.4g}"))
        models.append([name, f"{count:,}", "" if each is None else f"{each:.4g}", total, share])
    plan = result.get("plan", {"groups": [], "stderr": {}})
    groups = [
        ["planned group", "samples"],
        *([", ".join(g["models"]), f"{g['samples']:,}"] for g in plan["groups"]),
    ]
    errors = [
        ["output", "predicted stderr"],
        *([name, f"{error:.2g}"] for name, error in plan["stderr"].items() if name not in ranked),
    ]
    indices = [ranked_table(result, *each) for each in rankings(result).items()]
    return [table for table in (estimates, *indices, models, groups, errors) if len(table) > 1]


def _estimate_cells(value: Any, stderr: float | None, ends: Any) -> list[str]:
    error = "unknown" if stderr is None else f"{stderr:.2g}"
    if isinstance(value, list):
        return [f"{len(value):,} values", error, ""]
    interval = "" if stderr is None else " to ".join(to_precision(end, stderr) for end in ends)
    return [to_precision(value, stderr), error, interval]


def remarks(result: Mapping[str, Any]) -> list[str]:
    found = []
    if result["mean"] and "plan" not in result:
        share = float(f"{100 * result['blind_spot']:.2g}")
        found.append(
            f"Blind spot: the high-fidelity runs may have missed what happens on {share:g}% of the inputs."
        )
    if "costliest" in result:
        found.append(f"Of the targets, {result['costliest']} drives the cost.")
    if design := result.get("sobol"):
        runs, factors = design["runs_per_sample"], len(design["factors"])
        found.append(
            f"For the indices a sample is {runs} runs of a model: 2, and 1 for each of {factors} factors."
        )
    if plan := result.get("plan"):
        model, count = next(iter(plan["evaluations"].items()))
        including = f", with {count:,} runs of {model}" if design else ""
        found.append(f"The whole plan costs {figure(plan['cost'])}{including}.")
        if plan["core_hours"] is None:
            found[-1] += " No model has run, so its time is unknown; `hpcmf check` times them."
        else:
            workers = "1 worker" if plan["workers"] == 1 else f"{plan['workers']:,} workers"
            found[-1] += (
                f" What is left takes about {plan['core_hours']:.3g} core-hours: "
                f"{clock(plan['wall_seconds'])} on {workers}."
            )
    if levels := result.get("multilevel"):
        for name, rates in levels["rates"].items():
            fitted = ", ".join(f"{key} {_short(rate)}" for key, rate in rates.items())
            bias = _short(levels["bias"][name])
            found.append(f"{name}: finest level {levels['finest']}, bias about {bias}; {fitted}.")
    if runs := [f"{count:,} of {name}" for name, count in result.get("existing", {}).items() if count]:
        found.append(f"The estimates also hold existing runs, at no cost: {', '.join(runs)}.")
    if result.get("training_cost"):
        found.append(f"Training the surrogates took {figure(result['training_cost'])} of the cost.")
    return found + ([result["advice"]] if "advice" in result else [])


def to_precision(value: float | None, stderr: float | None) -> str:
    """To the second digit of the standard error."""
    if value is None or stderr is None:
        return "unknown" if value is None else f"{value:.2g}"
    if not stderr or not value:
        return f"{value:.7g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(stderr)) + 2
    return f"{value:#.{min(max(digits, 2), 17)}g}".rstrip(".")


def aligned(table: Table) -> str:
    widths = [max(len(row[column]) for row in table) for column in range(len(table[0]))]
    lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in table]
    return "\n".join("  ".join(line).rstrip() for line in lines)


def _short(number: float | None) -> str:
    return "infinite" if number is None else f"{number:.3g}"


def _cells(tag: str, row: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
