"""What passes between the master and its workers."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from hpcmf.arrays import Floats, Group
from hpcmf.models.batch import Batch, Failure
from hpcmf.statistics.moments import Moments


class Tag(IntEnum):
    TASK, FEATURES, ADOPT, CANCEL, FINISH, OUTCOME, SIGNAL = range(7)


class Policy(NamedTuple):
    """What every rank must know to evaluate. With `drop`, a failed evaluation is kept as a row of NaN."""

    seed: int
    retries: int = 1
    drop: bool = False


class Task(NamedTuple):
    """Consecutive samples of a stream, for some of its models. Inputs are drawn unless `points` has them."""

    stream: int
    models: Group
    start: int
    samples: int
    points: Floats | None = None

    def cut(self, samples: int) -> tuple["Task", "Task"]:
        first, rest = (None, None) if self.points is None else (self.points[:samples], self.points[samples:])
        return (
            Task(self.stream, self.models, self.start, samples, first),
            Task(self.stream, self.models, self.start + samples, self.samples - samples, rest),
        )


@dataclass
class Outcome:
    """What became of a task.

    Attributes:
        blocks: the moments of the whole blocks that the task covers.
        failure: an evaluation that failed for good, when failures are not dropped.
        error: why the campaign cannot go on.
    """

    batches: list[Batch] = field(default_factory=list)
    blocks: dict[int, Moments] = field(default_factory=dict)
    failure: Failure | None = None
    error: str | None = None
    cancelled: bool = False
