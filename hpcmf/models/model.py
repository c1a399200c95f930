"""One simulation or approximation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple

from hpcmf.errors import InputError, check_names
from hpcmf.models.factors import Factors
from hpcmf.models.generators import GeneratorWatch
from hpcmf.models.inputs import Inputs, Words
from hpcmf.models.labels import Columns
from hpcmf.models.offline import elsewhere


class Adapter(ABC):
    """A model's function that talks to a program or a server, and so needs the problem's names."""

    @abstractmethod
    def completed(self, model: "Model", inputs: Inputs, sizes: Mapping[str, int]) -> "Model":
        """The model as it runs in a problem with these inputs, and outputs of these sizes."""


class Program(Adapter):
    """It runs in processes of its own. Its model's `ranks` count all their cores, `threads` to a process."""

    threads: int
    seats: Sequence[Any]


class Binding(NamedTuple):
    """What calling a model needs to know of its problem. `words` are put in place of their positions."""

    outputs: Columns
    words: Words
    watch: GeneratorWatch | None
    factors: Factors | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """A function of the inputs, with what the driver must know to run it.

    Args:
        function: maps inputs of shape `(d,)` to outputs of shape `(m,)`, or to a float for one output.
        cost: of one evaluation, in any unit shared by all models. Left out, it is measured in core-seconds.
        vectorized: `function` maps `(n, d)` to `(n, m)`, or to `(n,)` for one output.
        stochastic: `function` takes a second argument tied to the sample's address: a NumPy generator,
            or if vectorised a batch of them that also has `normal(size, channel)` and `uniform`.
        setup: called with the model's communicator, before a worker's first evaluation and after each
            failure. It defaults to `function.setup` where that exists.
        ranks: how many MPI ranks run each evaluation together.
        outputs: the problem's outputs that this model gives, in the order it returns them. Default: all.
        fidelity: a mesh size or time step; smaller is finer.
        timeout: seconds after which one evaluation counts as failed.
        isolate: run it in a child process, where a crash fails one sample and a time-out ends compiled
            code. By default that is done once it has crashed; False forbids it.
        version: change it when the model changes, and campaigns run with the old one are not resumed.
        offline: its runs are asked for, and made elsewhere. It needs a `cost`, and no `function`.
    """

    name: str
    function: Callable[..., Any] = elsewhere
    cost: float | None = None
    _: KW_ONLY
    vectorized: bool = False
    stochastic: bool = False
    setup: Callable[[Any], object] | None = None
    ranks: int = 1
    outputs: Sequence[str] | None = None
    fidelity: float | None = None
    timeout: float | None = None
    isolate: bool | None = None
    version: str = ""
    offline: bool = False
    binding: Binding | None = field(default=None, repr=False)  # a problem sets it, on its own copy

    def cores_with(self, workers: int) -> int:
        """For one evaluation. With no workers a function runs on one rank, but a program on all."""
        return self.ranks if isinstance(self.function, Program) else min(self.ranks, workers)

    def __post_init__(self) -> None:
        check_names("model", [self.name])
        if self.offline:
            if self.cost is None:
                raise InputError(f"Model {self.name!r} runs elsewhere, so it cannot be timed. Give its cost.")
            object.__setattr__(self, "function", elsewhere if self.function is None else self.function)
            object.__setattr__(self, "ranks", 1)  # it takes none of ours
        elif self.function is elsewhere:
            raise InputError(f"Model {self.name!r} needs a function as its second argument, or offline=True.")
        if not callable(self.function):
            raise InputError(f"Model {self.name!r} needs a function as its second argument.")
        for key in ("cost", "fidelity", "timeout"):
            value = getattr(self, key)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"The {key} of model {self.name!r} is {value!r}; give a positive number.")
            object.__setattr__(self, key, None if value is None else float(value))
        if not isinstance(self.ranks, Integral) or self.ranks < 1:
            raise InputError(f"Model {self.name!r} has ranks={self.ranks!r}; give a whole number from 1 up.")
        object.__setattr__(self, "ranks", int(self.ranks))
        if self.isolate not in (None, True, False):
            raise InputError(f"Model {self.name!r} has isolate={self.isolate!r}; give True or False.")
        if self.isolate and self.ranks > 1:
            raise InputError(
                f"Model {self.name!r} has several ranks, which a child cannot join. Drop `isolate`."
            )
        if self.setup is None:
            object.__setattr__(self, "setup", getattr(self.function, "setup", None))
