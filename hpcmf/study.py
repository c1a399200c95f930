"""What a Monte Carlo campaign and a sequential design have in common: they ask, and are told.

A study decides what to evaluate next from its state and the results so far. It never waits, and knows nothing
of workers, files or clocks, so anything that can evaluate a `Task` can drive it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from hpcmf.arrays import Group
from hpcmf.store.archive import Archive
from hpcmf.tasks import Outcome, Shared, Task, Timings


@dataclass(frozen=True)
class Saved:
    """What earlier jobs have left for a study to go on from. The default is a fresh start.

    Attributes:
        state: the study's state as JSON.
        final: its status, if it finished and is intact.
        notes: what the user should be told about the store and the workers.
        lasting: whether what is saved outlasts the job, so that a report may be made of it.
    """

    state: Mapping[str, Any] = field(default_factory=dict)
    samples: Archive = field(default_factory=Archive)
    final: dict[str, Any] | None = None
    notes: Sequence[str] = ()
    lasting: bool = False


class Outlook(NamedTuple):
    """What is being done, the share of the whole that is done, and the seconds left if they are known."""

    stage: str
    share: float
    seconds_left: float | None = None


class State(Protocol):
    def to_json(self) -> dict[str, Any]: ...


class Study(Protocol):
    """`state` must be saved, and `shared` must reach the workers, before the tasks of an `ask` start."""

    timings: Timings

    @property
    def shared(self) -> Shared: ...

    @property
    def state(self) -> State: ...

    @property
    def done(self) -> bool: ...

    def ask(self, pending: int) -> list[Task]:
        """More work, while `pending` tasks are unfinished. With none pending, no work means `done`."""

    def tell(self, outcome: Outcome) -> None:
        """Outcomes may come in any order, and may be those of parts of a task."""

    def affordable(self, models: Group, running: Sequence[int]) -> float:
        """How many samples of these models may start beside the evaluations `running` of each model.

        Whatever is still not affordable when all else has ended is given up.
        """

    def outlook(self) -> Outlook: ...

    def status(self, **why: str) -> dict[str, Any]:
        """As JSON. `why` may give another `state` than the study's own, with `stopped_by` or `error`."""

    def result(self, status: dict[str, Any], samples: Any) -> Any:
        """What the user gets. `samples` is where the store keeps them."""
