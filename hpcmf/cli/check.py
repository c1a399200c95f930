"""`hpcmf check`"""

from pathlib import Path

import click

from hpcmf.cli.ranks import Ranks, json_option, workers_option


@click.command()
@click.argument("file")
@click.option("--dir", "directory", metavar="D", help="Where the run would be kept.")
@workers_option
@json_option
def command(file: str, directory: str | None, workers: int | None, as_json: bool) -> None:
    """Try the environment and each model before a long run.

    FILE is a campaign or a design. Nothing is stored. Exit status: 0 passed, 1 failed, 2 bad input.

    \b
    Examples:
      hpcmf check campaign.toml --workers 2
      srun --ntasks=4 --mpi=pmi2 hpcmf check campaign.toml
    """
    ranks = Ranks(workers, as_json)
    from hpcmf.cli.either_kind import doubts_about, models_in_use, settings_of
    from hpcmf.config.file import read_campaign
    from hpcmf.parallel.collectives import together
    from hpcmf.report.check_table import check_table
    from hpcmf.tools.check import Subject, check

    def read() -> Subject:
        campaign = read_campaign(file)
        settings, problem = settings_of(campaign), campaign.problem()
        models = models_in_use(problem, settings)
        place, doubts = Path(directory or campaign.directory), doubts_about(problem, settings)
        return Subject(campaign, problem, models, settings.seed, place, doubts)

    report = check(ranks.comm, together(ranks.comm, read))
    ranks.show(report, check_table(report))
    ranks.exit(0 if report["passed"] else 1)
