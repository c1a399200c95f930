"""The `[slurm]` table of a campaign file."""

import re
import shlex
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, PositiveInt, model_validator

from hpcmf.errors import InputError
from hpcmf.files.durations import Duration, parse_duration
from hpcmf.files.schema import Section, Text, words


def _one_line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise InputError(f"{text!r} must be one line of text.")
    return text.strip()


def _word(text: str) -> str:
    if not re.fullmatch(r"[\w.,:@/+-]+", text):
        raise InputError(f"{text!r} must be one word, without spaces or quotes.")
    return text


def _option(text: str) -> str:
    if not text.startswith("-"):
        raise InputError(f'{text!r} is not an sbatch option. Write it like "--mem=4G".')
    try:
        shlex.split(text, comments=True)
    except ValueError:
        raise InputError(f"{text!r} has a quote that is not closed. Close it.") from None
    return text


def _time_with_unit(given: Any) -> float:
    # sbatch reads a bare number as minutes and everything else here reads it as seconds.
    if isinstance(given, int | float) or str(given).strip().isdigit():
        raise InputError(f'Give the time a unit, such as "{float(given):g}m" or "{float(given):g}h".')
    return parse_duration(given)


def _lines(given: Any) -> Any:
    return given.strip().splitlines() if isinstance(given, str) else given


Line = Annotated[Text, AfterValidator(_one_line)]
Word = Annotated[Line, AfterValidator(_word)]


class SlurmSettings(Section):
    """What each job asks for, and how it starts the ranks."""

    time: Annotated[float, BeforeValidator(_time_with_unit)] = 3600.0
    nodes: PositiveInt | None = None
    tasks: PositiveInt | None = None
    tasks_per_node: PositiveInt | None = None
    partition: Word | None = None
    account: Word | None = None
    options: Annotated[tuple[Annotated[Line, AfterValidator(_option)], ...], BeforeValidator(_lines)] = ()
    setup: Annotated[tuple[str, ...], BeforeValidator(_lines)] = ()
    launcher: Annotated[tuple[Line, ...], BeforeValidator(words)] = ("srun",)
    mpi: Word | None = None
    margin: Duration | None = None
    chain: Literal["requeue", "resubmit"] = "requeue"
    max_jobs: PositiveInt = 100

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.tasks is not None and self.tasks_per_node is not None:
            raise InputError("Give `tasks` or `tasks_per_node`, not both.")
        if self.tasks is not None and self.tasks < (self.nodes or 1):
            raise InputError(f"{self.tasks} tasks cannot fill {self.nodes} nodes. Raise `tasks`.")
        if self.margin is not None and self.margin >= self.time:
            raise InputError("The `margin` leaves no time to work. Make it shorter than `time`.")
        if not self.launcher:
            raise InputError('The `launcher` is empty. Give "srun" or "mpiexec".')
        if self.mpi is not None and not self.launcher[0].endswith("srun"):
            raise InputError("`mpi` is srun's --mpi flag. Leave it out with another launcher.")
        return self

    @property
    def ranks(self) -> int:
        return self.tasks or (self.nodes or 1) * (self.tasks_per_node or 1)

    @property
    def margin_seconds(self) -> float:
        """How long before the time limit work stops, leaving time to save and to queue the next job."""
        return self.margin or min(max(self.time / 20, 60), 600, self.time / 3)
