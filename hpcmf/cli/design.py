"""`hpcmf design`"""

from functools import partial
from typing import Any

import click

from hpcmf.cli.ranks import Ranks, job_options
from hpcmf.errors import InputError


@click.command()
@job_options
def command(file: str, directory: str | None, workers: int | None, as_json: bool, **overrides: Any) -> None:
    """Run, resume or extend a sequential design.

    It finds where, and how probably, an output exceeds the `threshold` in FILE, from tens or hundreds of
    runs. Exit status: 0 done, 1 failed, 2 bad input, 75 stopped early and resumable.

    \b
    Examples:
      hpcmf design design.toml --workers 4
      hpcmf design design.toml --budget 40 --json
    """
    ranks = Ranks(workers, as_json)
    from hpcmf.api import run_design
    from hpcmf.config.file import read_campaign
    from hpcmf.parallel.collectives import together
    from hpcmf.sequential.settings import DesignSettings

    def read() -> tuple[Any, DesignSettings, Any]:
        source = read_campaign(file)
        if source.command != "design":
            raise InputError(
                f'{file} has no `threshold`. Add one, or command = "design" to build an emulator. '
                "For a Monte Carlo campaign use `hpcmf run`."
            )
        return source, source.checked(DesignSettings, **overrides), source.problem()

    source, settings, problem = together(ranks.comm, read)
    ranks.conclude(partial(run_design, problem, settings, ranks.comm), source, directory)
