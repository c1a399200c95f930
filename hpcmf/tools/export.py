"""`hpcmf export`: a row for each evaluation, with its inputs and outputs."""

import csv
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcmf.driver.identity import refuse_changes
from hpcmf.errors import InputError
from hpcmf.models.addresses import Addresses, purpose_of
from hpcmf.models.inputs import Inputs
from hpcmf.models.outputs import Layout
from hpcmf.store import paths
from hpcmf.store.archive import Archive
from hpcmf.store.atomic import replacing
from hpcmf.store.exports import Chunk, write_hdf5
from hpcmf.store.reading import Stored
from hpcmf.tools.source import problem_of

HDF5_SUFFIXES = (".h5", ".hdf5")


def export(directory: str | os.PathLike[str], target: Path, reference: str | None) -> int:
    """Returns the number of evaluations written. The suffix of `target` chooses the format."""
    stored = Stored(directory)
    if target.suffix.lower() not in (".csv", *HDF5_SUFFIXES):
        raise InputError(f"Cannot tell the format of {target}. End its name in .csv or .h5.")
    if target.resolve() == (stored.directory / paths.RESULTS).resolve() or not target.parent.is_dir():
        raise InputError(f"Cannot export to {target}. Choose a new file in a directory that exists.")
    layout, record = Layout.from_dict(stored.record["layout"]), stored.record
    with stored.archive() as archive:
        chunks = _chunks(archive, _inputs(stored, archive, reference), record["seed"])
        if target.suffix.lower() in HDF5_SUFFIXES:
            write_hdf5(target, chunks, archive.table, record)
        else:
            _write_csv(target, chunks, layout, list(record["inputs"]), record["models"])
        return int(archive.table["count"].sum())


def _inputs(stored: Stored, archive: Archive, reference: str | None) -> Inputs | None:
    """Inputs are not stored but drawn again: from the recorded distributions, or else from the problem."""
    if archive.table["inputs"].all():
        return None
    if reference is None and (described := stored.record.get("distributions")) is not None:
        inputs = Inputs.from_description(described)
    else:
        inputs = problem_of(stored, reference).inputs
    refuse_changes(stored.record, stored.record | {"inputs": inputs.fingerprint}, stored.directory)
    return inputs


def _chunks(archive: Archive, inputs: Inputs | None, seed: int) -> Iterator[Chunk]:
    for stream, model in archive.series:
        for batch in archive.batches(stream, model):
            points = batch.points
            if points is None:
                assert inputs is not None
                points = inputs.draw(Addresses(seed, stream, batch.start, batch.count))
            yield Chunk(stream, model, batch.start, points, batch.values)


def _write_csv(
    target: Path, chunks: Iterator[Chunk], layout: Layout, inputs: list[str], models: list[str]
) -> None:
    outputs = [
        f"{name}[{i}]" if name in layout.inner_products else name
        for name in layout.outputs
        for i in range(layout.size(name))
    ]
    everything = Layout(layout.outputs, [layout.outputs], layout.inner_products).columns[0]
    with (
        replacing(target) as descriptor,
        open(descriptor, "w", encoding="utf-8", newline="", closefd=False) as file,
    ):
        writer = csv.writer(file)
        writer.writerow(
            ["stream", "index", "purpose", "model", "failed", *map(_as_text, [*inputs, *outputs])]
        )
        for stream, model, start, points, values in chunks:
            cells = np.full((len(values), len(outputs)), None)
            for name, columns in layout.columns[model].items():
                cells[:, everything[name]] = values[:, columns]
            failed = np.isnan(values[:, 0])
            cells[failed] = None
            label = purpose_of(stream).name.lower(), _as_text(models[model])
            rows = zip(
                range(start, start + len(values)),
                failed.tolist(),
                points.tolist(),
                cells.tolist(),
                strict=True,
            )
            writer.writerows([stream, index, *label, int(bad), *x, *y] for index, bad, x, y in rows)


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
