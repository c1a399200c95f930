"""The file that BLUEST's `save_graph_data` writes."""

import os
import zipfile
import zlib
from typing import Any

import numpy as np

from hpcmf.errors import InputError
from hpcmf.limits import MAX_FILE_BYTES


def read_bluest(path: str | os.PathLike[str]) -> dict[str, Any]:
    """It holds `costs` and a graph `C0`, `C1`, … per output, where 0 means uncoupled and ∞ uncorrelated."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"{path} unpacks to over {MAX_FILE_BYTES >> 20} MiB, which is the limit.")
        with np.load(path, allow_pickle=False) as arrays:
            count = next(s for s in range(len(arrays) + 1) if f"C{s}" not in arrays)
            if not count or "costs" not in arrays:
                raise InputError(f"{path} lacks `costs` or `C0`. Write it with BLUEST's save_graph_data.")
            costs = arrays["costs"].astype(float)
            graphs = np.array([arrays[f"C{s}"] for s in range(count)], dtype=float)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, TypeError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path} is not an intact .npz of plain numbers (pickled objects are never loaded). "
            "Write it again with BLUEST's save_graph_data."
        ) from None
    return {
        "costs": costs,
        "covariance": np.where(graphs == 0, np.nan, np.where(np.isinf(graphs), 0, graphs)),
    }
