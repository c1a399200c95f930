"""The PDE problems' campaign files in drivers/."""

from pathlib import Path

import pytest

from hpcmf.campaign.definition import define
from hpcmf.config.file import read_campaign

DRIVERS = Path(__file__).parents[2] / "drivers"
PAIRED = ("cylinders", "elliptic", "neuron")


@pytest.mark.parametrize(
    "name", ["diffusion", "diffusion_sobol", "neuron_sobol", *PAIRED, *(f"{name}_paper" for name in PAIRED)]
)
def test_settings_suit_the_problem_and_cluster_files_ask_for_ranks(name):
    campaign = read_campaign(DRIVERS / f"{name}.toml")
    define(campaign.problem(), campaign.settings)
    assert (campaign.slurm.tasks is not None) == name.endswith("_paper")
