"""MkDocs hooks that make the README the site's front page, and its list of pages the navigation."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
# A link to a file of the repository outside docs/, which the site gets a copy of.
OUTSIDE = re.compile(r"\]\(((?:\.\./)*)\.\./((?:benchmarks|drivers|examples|jobscripts)/[^)]+)\)")


def on_config(config):
    manual = (ROOT / "README.md").read_text().partition("\n## Manual\n")[2].partition("\n## ")[0]
    config.nav = [{"Overview": "index.md"}]
    for section in manual.split("\n### ")[1:]:
        pages = re.findall(r"\]\(docs/([^)#]+\.md)\)", section)
        config.nav.append({section.partition("\n")[0]: list(dict.fromkeys(pages))})


def on_files(files, config):
    front = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=front))
    linked = {name for page in (ROOT / "docs").rglob("*.md") for _, name in OUTSIDE.findall(page.read_text())}
    for name in ("LICENSE", *linked):
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))


def on_page_markdown(markdown, **_):
    return OUTSIDE.sub(r"](\1\2)", markdown)
