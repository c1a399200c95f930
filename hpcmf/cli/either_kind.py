"""What `check` and `submit` need of a file, which may describe a campaign or a design."""

from hpcmf.config.file import CampaignFile
from hpcmf.config.settings import Settings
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
