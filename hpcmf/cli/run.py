"""`hpcmf run`"""

from functools import partial
from typing import Any

import click

from hpcmf.cli.ranks import Ranks, job_options
from hpcmf.errors import InputError


@click.command()
@job_options
@click.option(
    "--tolerance", metavar="T", multiple=True, help="Replaces the file's goal: 0.01, 1%, 0.001sd or OUTPUT=T."
)
@click.option("--method", metavar="M", help="mlblue, acv-is, mfmc, mfmc-gruber, mlmc or mc.")
@click.option("--plan-only", is_flag=True, help="Stop after the pilot and print the plan.")
def command(
    file: str, directory: str | None, workers: int | None, as_json: bool, plan_only: bool, **overrides: Any
) -> None:
    """Run, resume or extend a campaign.

    Exit status: 0 done, 1 failed, 2 bad input, 75 stopped early and resumable.

    \b
    Examples:
      hpcmf run campaign.toml --workers 8
      srun --mpi=pmi2 hpcmf run campaign.toml --max-time 11h50m
      hpcmf run campaign.toml --tolerance 0.5% --plan-only
    """
    ranks = Ranks(workers, as_json)
    from hpcmf.api import run_campaign
    from hpcmf.cli.allocation_options import tolerance_from
    from hpcmf.config.file import read_campaign
    from hpcmf.config.settings import Settings
    from hpcmf.parallel.collectives import together

    def read() -> tuple[Any, Settings, Any]:
        campaign = read_campaign(file)
        if campaign.command != "run":
            raise InputError(f"{file} describes a sequential design. Run it with `hpcmf design`.")
        settings = campaign.checked(
            Settings, **overrides | {"tolerance": tolerance_from(overrides["tolerance"])}
        )
        return campaign, settings, campaign.problem()

    campaign, settings, problem = together(ranks.comm, read)
    ranks.conclude(partial(run_campaign, problem, settings, ranks.comm, plan_only), campaign, directory)
