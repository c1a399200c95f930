"""Every example in the manual runs, and every link in it leads somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import hpcmf
from hpcmf.cli import commands
from hpcmf.config.settings import PilotSettings, Settings

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


def has_examples(page):
    return any(kind in ("python", "console") for kind, _, _ in BLOCK.findall(page.read_text()))


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.stem)
def test_examples_run(page, tmp_path):
    """In order. Titled blocks are files, and the other Python blocks run together where the first stands."""
    script, lines = "", []
    for kind, title, text in BLOCK.findall(page.read_text()):
        if title:
            (tmp_path / title).write_text(text)
        elif kind == "python":
            lines += [] if script else [[sys.executable, "page.py"]]
            script += text
        elif kind == "console":
            lines += [
                shlex.split(line[2:], comments=True) for line in text.splitlines() if line.startswith("$ ")
            ]
    (tmp_path / "page.py").write_text(script)
    for line in lines:
        done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, f"{line}\n{done.stderr}"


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
        ("README.md", [f"({page.relative_to(ROOT)})" for page in PAGES[1:]]),
    ],
)
def test_the_references_are_complete(page, names):
    assert [name for name in names if name not in (ROOT / page).read_text()] == []
