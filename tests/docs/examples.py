"""Runs the examples of a page of the manual in the working directory: `python examples.py PAGE`."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


def has_examples(page):
    return any(kind in ("python", "console") for kind, _, _ in BLOCK.findall(page.read_text()))


def write_examples(page, folder):
    """Titled blocks are files. Returns the commands; the other Python blocks run as one, in order."""
    script, lines = "", []
    for kind, title, text in BLOCK.findall(page.read_text()):
        if title:
            (folder / title).write_text(text)
        elif kind == "python":
            lines += [] if script else [["python", "page.py"]]
            script += text
        elif kind == "console":
            lines += [
                shlex.split(line[2:], comments=True) for line in text.splitlines() if line.startswith("$ ")
            ]
    (folder / "page.py").write_text(script)
    return [[sys.executable, *line[1:]] if line[0] == "python" else line for line in lines]


def run_examples(page, folder):
    for line in write_examples(page, folder):
        done = subprocess.run(line, cwd=folder, capture_output=True, text=True, timeout=400)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        print(done.stdout)


if __name__ == "__main__":
    run_examples(Path(sys.argv[1]), Path.cwd())
