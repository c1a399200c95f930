"""How long the models take, as measured so far."""

import numpy as np

from hpcmf.arrays import Floats


class Timings:
    """Core-seconds and evaluations per model. A process's first call may compile, so it is kept apart."""

    def __init__(self, models: int) -> None:
        self._seconds = [[0.0, 0.0] for _ in range(models)]
        self._counts = [[0, 0] for _ in range(models)]
        self._slowest = [0.0] * models

    def add(self, model: int, count: int, seconds: float, cold: bool, slowest: float | None = None) -> None:
        """`slowest` is the most that one of them took, if these are several batches."""
        self._seconds[model][cold] += seconds
        self._counts[model][cold] += count
        if not cold:
            self._slowest[model] = max(self._slowest[model], slowest or seconds / count)

    def count(self, model: int) -> int:
        return sum(self._counts[model])

    def only_cold(self, model: int) -> bool:
        """Whether all that is known is one or two first calls."""
        return not self._counts[model][False] and 0 < self._counts[model][True] < 3

    def rate(self, model: int) -> float | None:
        """Core-seconds per evaluation, or None before the first."""
        for seconds, count in zip(self._seconds[model], self._counts[model], strict=True):
            if count:
                return max(seconds / count, 1e-10)
        return None

    def slowest(self, model: int) -> float:
        return self._slowest[model] or self.rate(model) or 0.0

    def seconds(self) -> Floats:
        """Per model. First calls count for no more than later ones take."""
        return np.array(
            [
                warm + min(cold, self._counts[model][True] * (self.rate(model) or 0.0))
                for model, (warm, cold) in enumerate(self._seconds)
            ]
        )

    def evaluations(self) -> list[int]:
        return [sum(counts) for counts in self._counts]
