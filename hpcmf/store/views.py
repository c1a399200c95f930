"""The part of `results.h5` that is there for people: named views of the samples, and the estimates."""

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from hpcmf.models.addresses import group_of, purpose_of
from hpcmf.store.table import runs, series


def add_views(
    file: h5py.File, table: np.ndarray, record: Mapping[str, Any], status: Mapping[str, Any]
) -> None:
    """Users' names are attributes, never parts of a path, so any text will do."""
    names = list(record["models"])
    for (stream, model), rows in series(table).items():
        group = file.require_group(f"samples/{stream}")
        group.attrs["purpose"] = purpose_of(stream).name.lower()
        group.attrs["models"] = [names[member] for member in group_of(stream)]
        view = _view(group, str(model), table[rows], file["values"])
        view.attrs["model"], view.attrs["outputs"] = names[model], record["layout"]["given"][model]
    estimates = file.create_group("estimates", track_order=True)
    for number, (name, mean) in enumerate(status.get("mean", {}).items()):
        estimate = estimates.create_dataset(str(number), data=np.array(mean, dtype=float))
        estimate.attrs["name"] = name
        for key in ("stderr", "dof"):
            estimate.attrs[key] = np.array(status[key][name], dtype=float)


def _view(group: h5py.Group, name: str, rows: np.ndarray, values: h5py.Dataset) -> h5py.Dataset:
    """A virtual dataset `[sample, column]` over the flat values, so nothing is stored twice."""
    ranges, columns = runs(rows), int(rows["width"][0] + rows["inputs"][0])
    layout = h5py.VirtualLayout((ranges[-1][1], columns), "<f8")
    source, offset = h5py.VirtualSource(".", "values", values.shape, values.dtype), int(rows["offset"][0])
    for start, stop in ranges:
        layout[start:stop] = source[offset : (offset := offset + (stop - start) * columns)]
    return group.create_virtual_dataset(name, layout, fillvalue=np.nan)
