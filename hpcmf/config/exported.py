"""The samples in a file that `hpcmf export` wrote, as a pilot."""

import logging
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcmf.arrays import Floats, Ints
from hpcmf.config.pilot_table import LEAST_SAMPLES, Pilot, distinct_names, empty_values, statistics_from
from hpcmf.errors import HpcmfError, InputError
from hpcmf.files.tables import Table
from hpcmf.files.titles import from_text
from hpcmf.models.addresses import (
    group_of,
    is_sampled,
)

log = logging.getLogger(__name__)

LABELS = ["stream", "index", "purpose", "model", "failed"]


def is_export(table: Table) -> bool:
    return [title.casefold() for title in table.header[: len(LABELS)]] == LABELS


def addresses_in(table: Table) -> Ints:
    """The stream and the index of each row of an export."""
    for line, row in zip(table.lines, table.rows, strict=True):
        for title, cell in zip(("stream", "index"), row, strict=False):
            if not re.fullmatch(r"[0-9]{1,18}", cell):
                raise InputError(
                    f"{table.source}, line {line}: the {title} {cell!r} is not a whole number. Export again."
                )
    return np.array([row[:2] for row in table.rows], dtype=np.int64)


def csv_export_statistics(table: Table) -> dict[str, Any]:
    # Apart, since an input or an output may be named like a label.
    labels, numbers = (
        replace(table, header=table.header[part], rows=[row[part] for row in table.rows])
        for part in (slice(len(LABELS)), slice(len(LABELS), None))
    )
    addresses = addresses_in(table)
    titles = [from_text(title) for title in numbers.header]
    values = np.reshape(
        [numbers.numbers(title, allow_missing=True) for title in numbers.header], (-1, len(addresses))
    ).T
    inputs, costs = _campaign_beside(table.source)
    first = (
        len(inputs)
        if inputs and titles[: len(inputs)] == inputs
        else _count_inputs(table.source, titles, addresses, values)
    )
    outputs = [k for k in range(first, len(titles)) if not re.search(r"\[\d+\]$", titles[k])]
    if not outputs:
        raise InputError(
            f"{table.source} has no output of one number. Give the campaign's directory instead."
        )
    if len(outputs) < len(titles) - first:
        log.warning(f"{table.source}: ignoring the fields, since an export lacks their inner products.")
    names = [from_text(name) for name in labels.column("model")]
    return _statistics(
        table.source, addresses, names, [titles[k] for k in outputs], values[:, outputs], costs
    )


def hdf5_export_statistics(path: str | os.PathLike[str]) -> dict[str, Any]:
    from hpcmf.store.exports import read_hdf5  # loads HDF5

    models = read_hdf5(path)
    outputs = list(dict.fromkeys(output for model in models for output in model.outputs))
    names, values = [], []
    for model in models:
        if model.values.shape[1] != len(model.outputs):
            raise InputError(
                f"{path} holds fields but not their inner products. Give the campaign's directory instead."
            )
        names += [model.name] * len(model.values)
        values.append(np.full((len(model.values), len(outputs)), np.nan))
        values[-1][:, [outputs.index(output) for output in model.outputs]] = model.values
    addresses = np.concatenate([model.addresses for model in models])
    return _statistics(
        str(path), addresses, names, outputs, np.concatenate(values), _campaign_beside(path)[1]
    )


def _statistics(
    source: str,
    addresses: Ints,
    names: list[str],
    outputs: list[str],
    values: Floats,
    costs: dict[str, float],
) -> dict[str, Any]:
    """`addresses`, `names` and `values` have a row per evaluation."""
    random = list(filter(is_sampled, np.unique(addresses[:, 0]).tolist()))
    kept = np.isin(addresses[:, 0], random) & ~np.isnan(values).all(axis=1)
    addresses, values, owners = addresses[kept], values[kept], np.array(names)[kept]
    # A stream's number lists its models, so a model's place is among those common to all its streams.
    places = {
        name: min(group_of(int(np.bitwise_and.reduce(addresses[owners == name, 0]))), default=np.inf)
        for name in distinct_names("model", owners.tolist())
    }
    if 0 not in places.values():
        raise InputError(
            f"{source} has no random samples of the high-fidelity model. "
            "Export a Monte Carlo campaign that is past its pilot."
        )
    models = sorted(places, key=lambda name: places[name])
    for name in models[1:]:
        if (owners == name).sum() < LEAST_SAMPLES:
            log.warning(f"{source}: ignoring {name!r}, which has fewer than {LEAST_SAMPLES} samples.")
            models.remove(name)
    samples, rows = np.unique(addresses, axis=0, return_inverse=True)
    by_sample = empty_values(source, len(distinct_names("output", outputs)), len(samples), len(models))
    for i, name in enumerate(models):
        own = rows.ravel()[owners == name]
        if len(np.unique(own)) < len(own):
            raise InputError(f"{source} gives a sample of {name!r} twice. Give the export of one campaign.")
        by_sample[:, own, i] = values[owners == name].T
    known = {name: cost for name, cost in costs.items() if name in models}
    return statistics_from(Pilot(models, outputs, by_sample, known), source)


def _campaign_beside(path: str | os.PathLike[str]) -> tuple[list[str], dict[str, float]]:
    """The names of the inputs and the models' costs, if the file still lies in a campaign's directory."""
    from hpcmf.store.reading import Stored  # loads HDF5

    with suppress(HpcmfError):
        stored = Stored(Path(path).parent)
        statistics = stored.status.get("statistics") or {"models": [], "costs": []}
        return list(stored.record["inputs"]), dict(
            zip(statistics["models"], statistics["costs"], strict=True)
        )
    return [], {}


def _count_inputs(source: str, titles: list[str], addresses: Ints, values: Floats) -> int:
    """The inputs come first, and are the same for all the models of a sample."""
    _, first, sample = np.unique(addresses, axis=0, return_index=True, return_inverse=True)
    shared = (values == values[first[sample.ravel()]]).all(axis=0)
    if shared.all():
        raise InputError(
            f"Cannot tell the inputs in {source} from the outputs, as no two models differ on a sample. "
            "Give the campaign's directory, or an export that ends in .h5."
        )
    if count := int(shared.argmin()):
        log.warning(
            f"{source}: taking the columns up to {titles[count - 1]!r} for inputs, as no models differ there."
        )
    return count
