"""Writing a starter into a folder."""

from importlib.resources import files
from pathlib import Path
from string import Template

from hpcmf.errors import InputError, unknown_name
from hpcmf.files.schema import folded
from hpcmf.starters.kinds import KINDS


def write_starter(folder: Path, kind: str) -> tuple[list[Path], str]:
    """The files written, with the campaign file first, and the command that runs it."""
    if folded(kind) not in KINDS:
        raise unknown_name("kind", kind, KINDS)
    starter = KINDS[folded(kind)]
    campaign = Template(_source(starter.campaign)).substitute(starter.values)
    texts = {folder / "campaign.toml": f"{campaign}\n{_source('slurm.toml.tmpl')}"}
    texts |= {folder / name: _source(source) for name, source in starter.files.items()}
    try:
        for path in filter(Path.exists, texts):
            raise InputError(f"{path} exists already. Name a new folder, as in: hpcmf init my-study")
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in texts.items():
            path.write_text(text, encoding="utf-8")
            if text.startswith("#!"):
                path.chmod(0o755)
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Name another folder.") from None
    return list(texts), starter.command


def _source(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
