"""Tables and plots. Only `figures` is public, and matplotlib loads when it is called."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["figures"]


def figures(directory: str | os.PathLike[str], plot: Sequence[str] = ()) -> dict[str, "Figure"]:
    """The figures of `hpcmf report` by name, for a campaign or a design, finished or not.

    Args:
        plot: the outputs and quantities of a campaign to draw. By default, the first six.
    """
    from hpcmf.report.reading import report_of

    return report_of(directory, [plot] if isinstance(plot, str) else plot).figures
