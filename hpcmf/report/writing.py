"""`hpcmf report`: the page and its figures as files."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hpcmf.campaign.result import Result
from hpcmf.errors import InputError
from hpcmf.report.reading import report_of
from hpcmf.store.atomic import replacing


def write_report(
    directory: str | os.PathLike[str],
    output: str | None,
    formats: Sequence[str],
    plot: Sequence[str],
    result: Result | None = None,
) -> dict[str, Any]:
    """The campaign's summary, with the paths written as `file` and `figures`."""
    page = Path(directory, "report.html") if output is None else Path(output)
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page. Give a name that ends in .html, not {output!r}.")
    report = report_of(directory, plot, result)
    from hpcmf.report.canvas import rendered
    from hpcmf.report.page import page_of

    _write(page, page_of(report).encode(errors="replace"))
    paths = []
    for name, figure in report.figures.items():
        for suffix in dict.fromkeys(formats):
            paths.append(path := page.with_name(f"{page.stem}-figures") / f"{name}.{suffix}")
            _write(path, rendered(figure, suffix))
    return {**report.summary, "file": str(page), "figures": list(map(str, paths))}


def _write(path: Path, content: bytes) -> None:
    folder = path.parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {folder}: {error.strerror}. Choose another --output.") from None
    if path.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}. Choose another --output.")
    with replacing(path, durable=False) as descriptor, open(descriptor, "wb", closefd=False) as file:
        file.write(content)
