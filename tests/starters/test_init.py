import importlib.util

import numpy as np
import pytest
from invoking import hpcmf, hpcmf_json

from hpcmf.cli.either_kind import models_in_use, settings_of
from hpcmf.config.file import read_campaign
from hpcmf.errors import InputError
from hpcmf.starters.kinds import KINDS
from hpcmf.starters.writing import write_starter


@pytest.mark.parametrize("kind", ["python", "command", "fenicsx"])
def test_a_starter_is_checked_and_run_from_an_empty_folder(tmp_path, kind):
    if kind == "fenicsx" and not importlib.util.find_spec("dolfinx"):
        pytest.skip("FEniCSx is not installed")
    hpcmf("init", "mon étude", "--kind", kind, cwd=tmp_path)
    report = hpcmf_json("check", "mon étude/campaign.toml", cwd=tmp_path)
    assert not report["warnings"] and bool(report["environment"]["fenicsx"]) == (kind == "fenicsx")
    result = hpcmf_json("run", "mon étude/campaign.toml", cwd=tmp_path)
    assert result["state"] == "complete"
    assert all(0 < result["stderr"][name] < 0.02 * np.max(mean) for name, mean in result["mean"].items())


def test_the_fenicsx_starter_gives_the_same_fields_with_its_solves_on_two_ranks(tmp_path):
    if not importlib.util.find_spec("dolfinx"):
        pytest.skip("FEniCSx is not installed")
    write_starter(tmp_path, "fenicsx")
    models = tmp_path / "models.py"
    text, found = models.read_text().replace("(96, 60)", "(30, 5)"), []
    for ranks, options in (1, []), (2, ["--workers", "2"]):
        models.write_text(text.replace("stochastic=True", f"stochastic=True, ranks={ranks}"))
        run = "run", "campaign.toml", "--budget", "400", "--dir", f"on{ranks}"
        found.append(hpcmf_json(*run, *options, cwd=tmp_path))
    assert found[1]["mean"]["temperature"] == pytest.approx(found[0]["mean"]["temperature"], rel=1e-9)
    assert not found[1]["warnings"]


@pytest.mark.parametrize("kind", [kind for kind, starter in KINDS.items() if not starter.files])
def test_the_starter_of_a_built_in_problem_loads(tmp_path, kind):
    (file,), command = write_starter(tmp_path, kind.upper().replace("_", "-"))
    campaign = read_campaign(file)
    assert campaign.command == command and campaign.slurm.ranks == 4
    assert len(models_in_use(campaign.problem(), settings_of(campaign))) > 1


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "models.py").write_text("mine")
    with pytest.raises(InputError, match="models.py exists already"):
        write_starter(tmp_path, "python")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_mistakes_name_the_fix(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'fenicsx'"):
        write_starter(tmp_path, "fenics")
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Name another folder"):
        write_starter(tmp_path / "file", "python")
