"""`hpcmf submit`"""

import json
import os
import shlex
from pathlib import Path

import click

from hpcmf.cli.ranks import json_option


@click.command()
@click.argument("file")
@click.option("--dir", "directory", metavar="D", help="Where it is kept. Default: runs/NAME beside FILE.")
@click.option("--dry-run", is_flag=True, help="Print the job script; write and submit nothing.")
@json_option
def command(file: str, directory: str | None, dry_run: bool, as_json: bool) -> None:
    """Run a campaign or a design as a chain of SLURM jobs.

    The [slurm] table of FILE says what each job asks for. A job stops ahead of its time limit and
    queues the next, until the work is complete, fails or makes no progress.

    \b
    Examples:
      hpcmf submit campaign.toml
      hpcmf submit campaign.toml --dir $SCRATCH/wing --dry-run
    """
    from hpcmf.cli.either_kind import refuse_what_the_job_would
    from hpcmf.config.file import read_campaign
    from hpcmf.slurm.queue import submit
    from hpcmf.slurm.script import Job

    campaign = read_campaign(file)
    refuse_what_the_job_would(campaign)
    kept = Path(directory or campaign.directory).resolve()
    job = Job(campaign.slurm, campaign.command, campaign.path.absolute(), kept)
    if job.settings.tasks is None and job.settings.tasks_per_node is None:
        click.echo("hpcmf: each node will run one rank. For more, set `tasks` in [slurm].", err=True)
    if dry_run:
        click.echo(json.dumps({"text": job.script()}) if as_json else os.fsencode(job.script()), nl=as_json)
        return
    facts = {"job": submit(job), "name": job.name, "script": str(job.script_path), "log": str(job.log_path)}
    text = (
        f"Submitted job {facts['job']}, from {job.script_path}. To follow it:\n"
        f"  squeue --name={job.name}\n  hpcmf status {shlex.quote(str(kept))}\n"
        f"  tail -F {shlex.quote(facts['log'])}"
    )
    click.echo(json.dumps(facts, indent=2) if as_json else text)
