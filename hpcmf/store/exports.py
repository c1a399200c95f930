"""The HDF5 form of `hpcmf export`: for each model, plain datasets with a row per evaluation."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpcmf.arrays import Floats, Ints
from hpcmf.errors import InputError
from hpcmf.store.segment import new_hdf5


class Chunk(NamedTuple):
    stream: int
    model: int
    start: int
    points: Floats
    values: Floats


def write_hdf5(target: Path, chunks: Iterable[Chunk], table: np.ndarray, record: Mapping[str, Any]) -> None:
    with new_hdf5(target) as (file, _):
        written = {}
        for model in np.unique(table["model"]).tolist():
            rows, group = table[table["model"] == model], file.create_group(f"models/{model}")
            count, written[model] = int(rows["count"].sum()), 0
            group.attrs["name"] = record["models"][model]
            for name in ("stream", "index"):
                group.create_dataset(name, (count,), "<i8")
            group.create_dataset("inputs", (count, len(record["inputs"])), "<f8").attrs["names"] = list(
                record["inputs"]
            )
            group.create_dataset("outputs", (count, rows["width"][0]), "<f8").attrs["names"] = record[
                "layout"
            ]["given"][model]
        for stream, model, start, points, values in chunks:
            group, place = file[f"models/{model}"], slice(written[model], written[model] + len(values))
            group["stream"][place], group["index"][place] = stream, np.arange(start, start + len(values))
            group["outputs"][place], written[model] = values, place.stop
            if points.size:
                group["inputs"][place] = points


class Exported(NamedTuple):
    """One model's evaluations. `addresses` has the columns stream and index."""

    name: str
    outputs: list[str]
    addresses: Ints
    values: Floats
    inputs: list[str]
    points: Floats


def read_hdf5(path: str | os.PathLike[str]) -> list[Exported]:
    """The models in their order."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            return [
                Exported(
                    str(group.attrs["name"]),
                    [str(name) for name in group["outputs"].attrs["names"]],
                    np.column_stack([group["stream"], group["index"]]),
                    group["outputs"][:],
                    [str(name) for name in group["inputs"].attrs["names"]],
                    group["inputs"][:],
                )
                for group in (file["models"][key] for key in sorted(file["models"], key=int))
            ]
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {os.strerror(error.errno or 0)}.") from None
    except (OSError, KeyError, ValueError, TypeError):
        raise InputError(
            f"{path} is not an intact export. Give one that `hpcmf export` wrote, or a campaign's directory."
        ) from None
