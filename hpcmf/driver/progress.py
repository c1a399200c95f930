"""A bar on a terminal, and a plain line now and then in a batch log."""

import os
import sys
import time
from typing import Any

from hpcmf.files.durations import clock
from hpcmf.parallel.launch import TERMINAL_VARIABLE

# Lines come ever more rarely, so that the log of a long job stays short.
FIRST_LINE_SECONDS, LONGEST_SILENCE_SECONDS = 5.0, 300.0


class Progress:
    """Nothing is shown for the first moments, so small campaigns stay silent."""

    def __init__(self, shown: bool = True) -> None:
        self._columns = os.environ.get(TERMINAL_VARIABLE, "")
        self._terminal = bool(self._columns) or getattr(sys.stderr, "isatty", bool)()
        self._began = time.monotonic()
        self._next = self._began + (1.0 if self._terminal else FIRST_LINE_SECONDS) if shown else float("inf")
        self._bar: Any = None
        self._first: tuple[float, float] | None = None

    def due(self) -> bool:
        return time.monotonic() >= self._next

    def show(self, stage: str, share: float, seconds_left: float | None, hindrance: str = "") -> None:
        """If the seconds left are not given, they follow from the pace since the first call.

        While there is a `hindrance`, nobody can tell how long is left.
        """
        elapsed = time.monotonic() - self._began
        then, share_then = self._first = self._first or (elapsed, share)
        if seconds_left is None and share > share_then:
            seconds_left = (1 - share) * (elapsed - then) / (share - share_then)
        if hindrance:
            stage, seconds_left = f"{stage}, {hindrance}", None
        times = f"{clock(elapsed)} elapsed, {'?' if seconds_left is None else clock(seconds_left)} remaining"
        if not self._terminal:
            print(f"hpcmf: {stage}, {share:.0%} done, {times}", file=sys.stderr, flush=True)
            self._next = time.monotonic() + min(max(elapsed / 2, FIRST_LINE_SECONDS), LONGEST_SILENCE_SECONDS)
            return
        if self._bar is None:
            from tqdm import tqdm

            columns = int(self._columns) - 1 if self._columns.isdigit() else None
            self._bar = tqdm(
                total=1, ncols=columns, leave=False, bar_format="{desc} {percentage:3.0f}%|{bar}|{postfix}"
            )
        self._bar.n = min(share, 1)
        self._bar.set_description_str(stage, refresh=False)
        self._bar.set_postfix_str(times)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
