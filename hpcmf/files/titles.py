"""The columns of a table with a row for each run: how we title them, and finding them in a user's table."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from hpcmf.arrays import Floats
from hpcmf.errors import InputError
from hpcmf.files.layout import plain_title
from hpcmf.files.tables import Table, read_table

# What programs, spreadsheets and people write for a run that gave no number.
_FAILED = re.compile(
    r"(fail|error|crash).*|[+-]?(nan|inf|infinity)|n/?a|null|none|#(n/a|[a-z/0]+[!?])", re.IGNORECASE
)
_SUMMARIES = frozenset(
    {"total", "totals", "grand total", "sum", "mean", "average", "avg", "median", "min", "max", "count"}
    | {"sd", "std", "stdev", "standard deviation", "var", "variance"}
)


def is_summary(cell: str) -> bool:
    """Whether it labels a spreadsheet's row of totals or means, which would pass for one more run."""
    return cell.casefold().rstrip(":") in _SUMMARIES


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def from_text(cell: str) -> str:
    return re.sub(r"^'(?=\s*[=+@-])", "", cell)


def titles_of(labels: Sequence[str], inputs: Sequence[str], outputs: Sequence[str]) -> list[str]:
    """The header that we write. No two titles are alike, as a reader would take one column for the other."""
    header = dict.fromkeys(labels)
    for kind, names in (("input", inputs), ("output", outputs)):
        for title in map(as_text, names):
            while title in header:
                title += f" ({kind})"
            header[title] = None
    return list(header)


class RunTable(NamedTuple):
    """The titles of the inputs' and outputs' columns by name, where the table has them."""

    table: Table
    inputs: dict[str, str]
    outputs: dict[str, str]

    def labels(self, name: str) -> list[str] | None:
        """The cells of another column, unless it is absent."""
        taken = {*self.inputs.values(), *self.outputs.values()}
        titles = [title for title in self.table.header if plain_title(title) == name and title not in taken]
        return self.table.column(titles[0]) if titles else None

    def require(self, kind: str, names: Sequence[str]) -> None:
        for name in names:
            if name not in (self.inputs if kind == "input" else self.outputs):
                found = ", ".join(map(repr, self.table.header))
                raise InputError(
                    f"{self.table.source} has no column for the {kind} {name!r}, only {found:.300}. "
                    "Add or rename one."
                )

    def results(self, name: str) -> tuple[Floats, list[bool]]:
        """An output's numbers, with NaN for the other cells, and which of those mark a failure."""
        title = self.outputs[name]
        cells = self.table.column(title)
        failed = [_FAILED.fullmatch(cell) is not None for cell in cells]
        return self.table.numbers(title, allow_missing=True, skip=failed), failed

    def flagged(self) -> list[bool]:
        """The rows that a column `failed` marks."""
        cells = self.labels("failed") or [""] * len(self.table.rows)
        for line, cell in zip(self.table.lines, cells, strict=True):
            if not re.fullmatch(r"(?i)|-|[01]([.,]0*)?|true|false|yes|no|[xyn]|fail.*", cell):
                raise InputError(f"{self.table.source}, line {line}: `failed` is {cell!r}. Write 0 or 1.")
        return [re.match(r"(?i)[1txy]|fail", cell) is not None for cell in cells]

    def only(self, rows: Sequence[int]) -> "RunTable":
        return self._replace(table=self.table.only(rows))


def read_runs(
    path: str | os.PathLike[str], labels: Sequence[str], inputs: Sequence[str], outputs: Sequence[str]
) -> RunTable:
    """`labels` are the titles of our own columns, which no input or output can have."""
    return columns_in(read_table(path, [*labels, *inputs, *outputs]), labels, inputs, outputs)


def columns_in(
    table: Table, labels: Sequence[str], inputs: Sequence[str], outputs: Sequence[str]
) -> RunTable:
    """Exact titles are matched first, so that the column `r` never stands in for a missing `R` as well."""
    ours = titles_of(labels, inputs, outputs)
    free, found = dict.fromkeys(table.header), dict[int, str]()
    for spelling in (str, lambda title: plain_title(_as_dakota_has_it(from_text(title)))):
        titled: dict[str, list[str]] = {}
        for title in free:
            titled.setdefault(spelling(title), []).append(title)
        for place, title in enumerate(ours):
            if place not in found and (matches := titled.pop(spelling(title), None)):
                if len(matches) > 1:
                    raise InputError(f"{table.source} has {len(matches)} columns for {title!r}. Keep one.")
                found[place] = matches[0]
                del free[matches[0]]
    first, second = len(labels), len(labels) + len(inputs)
    return RunTable(
        table,
        {name: found[place] for place, name in enumerate(inputs, first) if place in found},
        {name: found[place] for place, name in enumerate(outputs, second) if place in found},
    )


def _as_dakota_has_it(title: str) -> str:
    """Our `k[0]` is its `k_1`."""
    return re.sub(r"\[(\d{1,9})\]$", lambda entry: f"_{int(entry[1]) + 1}", title)
