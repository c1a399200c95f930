"""Every example in the manual runs, and every link in it leads somewhere."""

import re
from pathlib import Path

import pytest
from docs.examples import BLOCK, has_examples, run_examples, write_examples

import hpcmf
from hpcmf.cli import commands
from hpcmf.config.settings import PilotSettings, Settings

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs" / "bracket.md"  # scripts/check-wheel.sh runs it, from the installed wheel


@pytest.mark.parametrize(
    "page", [page for page in PAGES if has_examples(page) and page != TUTORIAL], ids=lambda page: page.stem
)
def test_examples_run(page, tmp_path):
    run_examples(page, tmp_path)


def test_the_tutorial_has_under_80_lines(tmp_path):
    write_examples(TUTORIAL, tmp_path)
    assert 0 < sum(len(path.read_text().splitlines()) for path in tmp_path.iterdir()) < 80


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
        ]


@pytest.mark.parametrize(
    "page, names",
    [
        (
            "docs/campaign-file.md",
            [f"`{key}`" for key in Settings.model_fields | PilotSettings.model_fields if key != "pilot"],
        ),
        ("docs/commands.md", [f"| `{name} " for name in commands.list_commands(None)]),
        ("docs/python.md", [f"`{name}" for name in hpcmf.__all__]),
        ("docs/api.md", [f"::: hpcmf.{name}\n" for name in hpcmf.__all__]),
        ("README.md", [f"({page.relative_to(ROOT)})" for page in PAGES[1:]]),
    ],
)
def test_the_references_are_complete(page, names):
    assert [name for name in names if name not in (ROOT / page).read_text()] == []
