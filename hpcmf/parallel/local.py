"""Running tasks in the master's own process."""

from collections import deque
from typing import Any

from hpcmf.parallel.evaluator import Evaluator
from hpcmf.tasks import Outcome, Tag, Task


class LocalPool:
    size, prefetch = 1, False

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._tasks: deque[Task] = deque()

    def send(self, worker: int, task: Task) -> None:
        self._tasks.append(task)

    def receive(self, timeout: float) -> tuple[int, Outcome] | None:
        return (0, self._evaluator.run(self._tasks.popleft())) if timeout else None

    def tell(self, tag: Tag, message: Any = None) -> None:
        if tag != Tag.CANCEL:
            self._evaluator.learn(tag, message)
