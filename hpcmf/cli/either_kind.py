"""What `check` and `submit` need of a file, which may describe a campaign or a design."""

from hpcmf.config.file import CampaignFile
from hpcmf.config.settings import Settings
from hpcmf.files.schema import validated
from hpcmf.models.problem import Problem
from hpcmf.sequential.settings import DesignSettings


def settings_of(campaign: CampaignFile) -> Settings | DesignSettings:
    return campaign.checked(DesignSettings) if campaign.command == "design" else campaign.settings


def models_in_use(problem: Problem, settings: Settings | DesignSettings) -> list[int]:
    """Raises whatever a run would find wrong with the settings before its first evaluation."""
    from hpcmf.campaign.definition import define
    from hpcmf.sequential.setup import setup_of

    if isinstance(settings, Settings):
        campaign = define(problem, settings)
        return [model for model in campaign.usable if campaign.caps.get(model) != 0]
    setup_of(problem, settings)
    return list(range(len(problem.models)))


def doubts_about(problem: Problem, settings: Settings | DesignSettings) -> list[str]:
    """What a run would warn of before its first evaluation."""
    from hpcmf.campaign.existing_samples import ExistingSamples

    return (
        ExistingSamples(problem, settings).notes
        if isinstance(settings, Settings) and settings.existing
        else []
    )


def refuse_what_the_job_would(campaign: CampaignFile) -> None:
    """As far as that shows without running the user's code, which may load only after the job's set-up."""
    settings, reference, tables = settings_of(campaign), campaign.frame.problem, campaign.surrogate_tables()
    if reference is not None:
        if reference.strip().startswith("hpcmf.problems."):
            models_in_use(campaign.problem(), settings)
        return
    from hpcmf.config.declared import DeclaredProblem  # loads scipy.stats

    declared = validated(DeclaredProblem, campaign.declared, campaign.path)
    # Set-up lines may put programs on PATH, define the variables in paths, or make the files.
    if not campaign.slurm.setup and not any(model.function for model in declared.models):
        models_in_use(campaign.problem(), settings)
    elif problem := declared.outline(campaign.path.parent):
        models_in_use(problem.with_models([table.build(problem) for table in tables]), settings)
