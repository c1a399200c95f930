"""`hpcmf.load`"""

import os
from typing import Any

from hpcmf.campaign.result import Result
from hpcmf.store.reading import Stored


def load(directory: str | os.PathLike[str]) -> Any:
    """The result of a stored campaign or design, finished or not. It needs no models and no MPI."""
    stored = Stored(directory)
    if stored.kind == "design":
        from hpcmf.sequential.design import load_design

        return load_design(directory)
    return Result(stored.status, stored.directory)
