"""`hpcmf export`: a row for each evaluation, with its inputs and outputs."""

import csv
import json
import os
from collections.abc import Iterator
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from hpcmf.arrays import Floats
from hpcmf.campaign.state import stored_factors
from hpcmf.config.exported import LABELS
from hpcmf.driver.identity import refuse_changes
from hpcmf.errors import InputError
from hpcmf.files.titles import as_text, titles_of
from hpcmf.models.addresses import purpose_name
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
        raise InputError(
            f"Cannot tell the format of {target}. End its name in .csv or .h5, or for fields in .xdmf, .vtu "
            "or .vtk."
        )
    check_target(stored, target)
    layout, record = Layout.from_dict(stored.record["layout"]), stored.record
    with stored.archive() as archive:
        inputs = _inputs(stored, archive, reference)
        if inputs is not None and target.resolve() in inputs.files:
            raise InputError(f"The campaign's inputs are drawn from {target}. Export to another file.")
        chunks, names = _chunks(archive, inputs, record["seed"]), list(record["inputs"])
        if target.suffix.lower() in HDF5_SUFFIXES:
            for column, words in inputs.words.items() if inputs is not None else ():
                names[column] += f" (position in {json.dumps(words, ensure_ascii=False)})"
            write_hdf5(target, chunks, archive.table, {**record, "inputs": names})
        else:
            _write_csv(target, chunks, layout, inputs, names, record["models"])
        return int(archive.table["count"].sum())


def check_target(stored: Stored, target: Path) -> None:
    own = [(stored.directory / name).resolve() for name in (paths.RESULTS, paths.SEGMENTS, paths.DAMAGED)]
    if any(map(target.resolve().is_relative_to, own)) or not target.parent.is_dir():
        raise InputError(f"Cannot export to {target}. Choose a new file in a directory that exists.")


def _inputs(stored: Stored, archive: Archive, reference: str | None) -> Inputs | None:
    """Inputs are not stored but drawn again: from the recorded distributions, or else from the problem."""
    described = stored.record.get("distributions")
    if archive.table["inputs"].all():  # only their words are needed
        return None if described is None else Inputs.from_description(described)
    if reference is None and described is not None:
        inputs = Inputs.from_description(described)
    else:
        inputs = problem_of(stored, reference).inputs
    if inputs.sampler is not None:
        _require_same_libraries(stored)
    refuse_changes(stored.record, stored.record | {"inputs": inputs.fingerprint}, stored.directory)
    inputs = copy(inputs)
    inputs.factors = stored_factors(stored.state)
    return inputs


def _require_same_libraries(stored: Stored) -> None:
    """NumPy does not keep its samplers' streams from one version to the next, and neither does SciPy.

    No trial draws can rule a change out: between NumPy 2.0 and 2.5, `binomial(100000, 0.3)` changed in about
    one block of 700. Distributions are not affected, since only uniform numbers are drawn for them.
    """
    record, now = stored.record, {"numpy": np.__version__, "scipy": scipy.__version__}
    for versions in (record["versions"], *(job.get("versions", {}) for job in record.get("jobs", ()))):
        then = {name: versions.get(name, version) for name, version in now.items()}
        if then != now:
            wanted, found = (" ".join(map("==".join, each.items())) for each in (then, now))
            raise InputError(
                f"The sampler drew this campaign's inputs with {wanted}. With {found} it may draw others, "
                f"which do not belong to the outputs. Export from an environment with: pip install {wanted}"
            )


def _chunks(archive: Archive, inputs: Inputs | None, seed: int) -> Iterator[Chunk]:
    for stream, model in archive.series:
        for batch in archive.batches(stream, model):
            points = batch.points
            if inputs is not None:
                _, points = inputs.located(seed, stream, batch.start, batch.count, points)
            assert points is not None
            yield Chunk(stream, model, batch.start, points, batch.values)


def _write_csv(
    target: Path,
    chunks: Iterator[Chunk],
    layout: Layout,
    inputs: Inputs | None,
    names: list[str],
    models: list[str],
) -> None:
    outputs = layout.entries()
    everything = Layout(layout.outputs, [layout.outputs], layout.inner_products).columns[0]
    with (
        replacing(target) as descriptor,
        open(descriptor, "w", encoding="utf-8", newline="", closefd=False) as file,
    ):
        writer = csv.writer(file)
        writer.writerow(titles_of(LABELS, names, outputs))
        for stream, model, start, points, values in chunks:
            cells = np.full((len(values), len(outputs)), None)
            for name, columns in layout.columns[model].items():
                cells[:, everything[name]] = values[:, columns]
            failed = np.isnan(values[:, 0])
            cells[failed] = None
            label = purpose_name(stream), as_text(models[model])
            rows = zip(
                range(start, start + len(values)),
                failed.tolist(),
                _cells(inputs, points),
                cells.tolist(),
                strict=True,
            )
            writer.writerows([stream, index, *label, int(bad), *x, *y] for index, bad, x, y in rows)


def _cells(inputs: Inputs | None, points: Floats) -> list[list[Any]]:
    if inputs is None:
        return points.tolist()
    rows = inputs.cells(points)
    for column in inputs.words:
        for row in rows:
            row[column] = as_text(word) if isinstance(word := row[column], str) else word
    return rows
