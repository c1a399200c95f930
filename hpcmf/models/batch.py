"""Finished evaluations, as workers return them and the store keeps them."""

from dataclasses import dataclass

from hpcmf.arrays import Floats


@dataclass(frozen=True)
class Failure:
    """An evaluation that failed on every attempt. `model` is an index into the problem's models."""

    model: int
    stream: int
    index: int
    inputs: list[float]
    attempts: int
    message: str
    traceback: str
    dropped: bool

    @property
    def address(self) -> str:
        """The sample, as `hpcmf replay` takes it."""
        return f"{self.stream}:{self.index}"


@dataclass(frozen=True)
class Batch:
    """One model's values on consecutive samples of a stream.

    Attributes:
        values: a row per sample, all NaN where the evaluation failed.
        seconds: core-seconds, set-up left out.
        began: seconds since 1970.
        cold: this was the model's first call in its process, so `seconds` may include compilation.
        points: the inputs, where they were chosen and not drawn from the addresses.
        failures: details of the first few failed rows.
        retried: how many rows failed at first and then succeeded.
    """

    stream: int
    model: int
    start: int
    values: Floats
    seconds: float = 0.0
    began: float = 0.0
    worker: int = 0
    cold: bool = False
    points: Floats | None = None
    failures: tuple[Failure, ...] = ()
    retried: int = 0

    @property
    def count(self) -> int:
        return len(self.values)
