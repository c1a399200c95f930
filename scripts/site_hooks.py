"""MkDocs hooks that make the README the site's front page, and its list of pages the navigation."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = ["LICENSE", *(f"jobscripts/{path.name}" for path in (ROOT / "jobscripts").iterdir())]


def on_config(config):
    manual = (ROOT / "README.md").read_text().partition("\n## Manual\n")[2].partition("\n## ")[0]
    config.nav = [{"Overview": "index.md"}]
    for section in manual.split("\n### ")[1:]:
        pages = re.findall(r"\]\(docs/([^)#]+\.md)\)", section)
        config.nav.append({section.partition("\n")[0]: list(dict.fromkeys(pages))})


def on_files(files, config):
    front = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=front))
    for name in OUTSIDE:
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))


def on_page_markdown(markdown, **_):
    return markdown.replace("](../jobscripts/", "](jobscripts/")
