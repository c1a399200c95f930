"""`hpcmf report`"""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from report.ensembles import ladder
from report.pages import Page

import hpcmf
from hpcmf.cli.report import command


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    directory = tmp_path_factory.mktemp("campaign")
    hpcmf.run(ladder(2, 2), directory, budget=100, method="mc")
    return directory


def report(*arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False).stdout


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=200)


def test_json_names_the_page_and_each_figure(campaign, tmp_path):
    page = tmp_path / "new folder" / "été.html"
    options = "--figures", "png", "--figures", "PDF", "--plot", "y1", "--json"
    written = json.loads(report(campaign, "-o", page, *options))
    assert written["file"] == str(page) and written["mean"] == hpcmf.load(campaign).mean
    shown, paths = Page(page).figures, list(map(Path, written["figures"]))
    assert "y1" in shown["convergence-1"]
    assert [path.name for path in paths] == [f"{name}.{kind}" for name in shown for kind in ("png", "pdf")]
    assert all(path.read_bytes()[1:4] == path.suffix[1:].upper().encode() for path in paths)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--plot", "Y1"], "Did you mean 'y1'"),
        (["-o", "results.h5"], "ends in .html"),
        (["-o", "results.h5/page.html"], "Choose another --output"),
    ],
)
def test_bad_options_lose_nothing(campaign, monkeypatch, options, message):
    monkeypatch.chdir(campaign)
    with pytest.raises(hpcmf.InputError, match=message):
        report(campaign, *options)
    assert hpcmf.load(campaign).state == "complete"


def test_a_folder_with_no_campaign(tmp_path):
    with pytest.raises(hpcmf.InputError, match="no campaign"):
        report(tmp_path)
    assert not list(tmp_path.iterdir())


def test_without_matplotlib_the_message_names_the_extra(campaign):
    arguments = ["hpcmf", "report", str(campaign)]
    done = python(
        f"import sys, hpcmf.cli; sys.modules['matplotlib'] = None; sys.argv = {arguments}; hpcmf.cli.main()"
    )
    assert (
        done.returncode == 1
        and "pip install 'hpcmf[report]'" in done.stderr
        and "Traceback" not in done.stderr
    )


def test_importing_loads_no_matplotlib():
    assert (
        python("import sys, hpcmf.report, hpcmf.cli.report; print('matplotlib' in sys.modules)").stdout
        == "False\n"
    )
