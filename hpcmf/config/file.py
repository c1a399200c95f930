"""A campaign file: which problem, which settings, and how to ask SLURM."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator

from hpcmf.config.importing import load_problem
from hpcmf.config.settings import Settings
from hpcmf.errors import InputError, nearest_name, unknown_name
from hpcmf.files.documents import read_toml
from hpcmf.files.schema import Section, SectionType, folded, listed, validated
from hpcmf.models.problem import Problem
from hpcmf.slurm.settings import SlurmSettings

GOALS = ("budget", "tolerance", "mse")
_DECLARED = ("inputs", "rank_correlation", "outputs", "models")


class _Frame(Section):
    command: Literal["run", "design"] | None = None
    problem: str | None = None
    arguments: dict[str, Any] = {}
    surrogates: Annotated[list[dict[str, Any]], BeforeValidator(listed)] = []
    slurm: SlurmSettings = SlurmSettings()


@dataclass(frozen=True)
class CampaignFile:
    """`options` are the keys that belong to the command, not yet checked."""

    path: Path
    frame: _Frame
    declared: dict[str, Any]
    options: dict[str, Any]

    @property
    def command(self) -> str:
        return self.frame.command or ("design" if "threshold" in self.options else "run")

    @property
    def slurm(self) -> SlurmSettings:
        return self.frame.slurm

    @property
    def directory(self) -> Path:
        """Where the campaign is kept unless the user says otherwise."""
        return self.path.parent / "runs" / self.path.stem

    def checked(self, cls: type[SectionType], **overrides: Any) -> SectionType:
        """The options as `cls`. Overrides that are not None replace the file's, and any goal replaces any."""
        given = {key: value for key, value in overrides.items() if value is not None}
        replaced = GOALS if given.keys() & GOALS else ()
        for key in self.options:
            if key not in cls.model_fields:
                valid = [*cls.model_fields, *_Frame.model_fields, *_DECLARED]
                raise InputError(f"{self.path}: {unknown_name('key', key, valid)}")
        options = {key: value for key, value in self.options.items() if key not in replaced} | given
        return _relative_to(self.path.parent, validated(cls, options, self.path))

    @property
    def settings(self) -> Settings:
        return self.checked(Settings)

    def problem(self) -> Problem:
        if self.frame.problem is not None:
            problem = load_problem(self.frame.problem, self.path.parent, self.frame.arguments)
        else:
            from hpcmf.config.declared import DeclaredProblem  # loads scipy.stats

            problem = validated(DeclaredProblem, self.declared, self.path).build(self.path.parent)
        tables = self.surrogate_tables()
        return problem.with_models([table.build(problem) for table in tables]) if tables else problem

    def surrogate_tables(self) -> list[Any]:
        if not self.frame.surrogates:
            return []
        from hpcmf.models.surrogates.data_fit import SurrogateTable

        return [
            validated(SurrogateTable, table, f"{self.path}, surrogates[{number}]")
            for number, table in enumerate(self.frame.surrogates, 1)
        ]


def read_campaign(path: str | os.PathLike[str]) -> CampaignFile:
    document, options = read_toml(path), {}
    for key, value in document.items():
        if folded(key) in options:
            raise InputError(f"{path}: the key {key!r} is given twice. Keep one.")
        options[folded(key)] = value
    _refuse_strays(options, path)
    frame = validated(_Frame, {key: options.pop(key) for key in _Frame.model_fields if key in options}, path)
    models = options.get("models")
    has_tables = isinstance(models, Mapping) or (
        isinstance(models, list) and any(isinstance(m, Mapping) for m in models)
    )
    declared = {
        key: options.pop(key) for key in _DECLARED if key in options and (key != "models" or has_tables)
    }
    if frame.problem is not None and declared:
        raise InputError(
            f"{path}: `problem` defines the {next(iter(declared))} already. Keep one or the other."
        )
    if frame.problem is None and not declared:
        misspelt = [key for key in options if nearest_name(key, ["problem"])]
        hint = f" {unknown_name('key', misspelt[0], ['problem'])}" if misspelt else ""
        raise InputError(
            f'{path} names no problem.{hint} Add problem = "models.py:problem", or [[models]] tables.'
        )
    return CampaignFile(Path(path), frame, declared, options)


def _refuse_strays(options: Mapping[str, Any], path: object) -> None:
    """In TOML a key added at the end of the file lands in the last table."""
    for table in ("pilot", "slurm"):
        for key in options[table] if isinstance(options.get(table), Mapping) else ():
            if folded(key) in {*Settings.model_fields, "problem"} - SlurmSettings.model_fields.keys():
                raise InputError(f"{path}: {key!r} is inside [{table}]. Move it above the first table.")
    settings = {*Settings.model_fields, *_Frame.model_fields, *_DECLARED, "threshold"}
    for key, value in options["inputs"].items() if isinstance(options.get("inputs"), Mapping) else ():
        entries = value if isinstance(value, list) else [value]
        if folded(key) in settings and not any(isinstance(entry, Mapping) for entry in entries):
            raise InputError(
                f"{path}: {key!r} is inside [inputs]. Move it above the first table, or if it is an input "
                f'write {key} = {{ distribution = "constant", value = ... }}.'
            )


def _relative_to(base: Path, section: SectionType) -> SectionType:
    """Paths in a file are relative to that file."""
    changes: dict[str, Any] = {
        key: base / Path(str(value).replace("\\", "/")).expanduser()
        if isinstance(value, Path)
        else _relative_to(base, value)
        for key, value in section
        if isinstance(value, Path | BaseModel)
    }
    for key, value in section:
        if isinstance(value, list) and value and isinstance(value[0], BaseModel):
            changes[key] = [_relative_to(base, each) for each in value]
    return section.model_copy(update=changes)
