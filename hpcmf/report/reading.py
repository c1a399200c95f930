"""From a directory to its report."""

import os
from collections.abc import Sequence
from importlib.util import find_spec

from hpcmf.campaign.result import Result
from hpcmf.errors import HpcmfError, InputError
from hpcmf.report.parts import Report
from hpcmf.store.reading import Stored


def report_of(directory: str | os.PathLike[str], plot: Sequence[str], result: Result | None = None) -> Report:
    stored = Stored(directory)
    if find_spec("matplotlib") is None:
        raise HpcmfError(
            "Reports need matplotlib. Install it with pip install 'hpcmf[report]', or see the estimates "
            "with `hpcmf status`."
        )
    from hpcmf.report.canvas import house_style

    with house_style():
        if stored.kind != "design":
            from hpcmf.report.campaign import campaign_report

            return campaign_report(stored, plot, result)
        if plot:
            raise InputError(f"{directory} holds a design, which has one output. Leave `plot` out.")
        from hpcmf.report.design import design_report

        return design_report(stored)
