"""What a campaign found."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcmf.statistics.agreement import blind_spot
from hpcmf.statistics.error_bars import student_factor
from hpcmf.statistics.tails.estimates import interval_of
from hpcmf.store.records import plain

if TYPE_CHECKING:
    from hpcmf.campaign.quantiles import Point, Questions
    from hpcmf.store.memory import KeptSamples

# Kept with a campaign for reports and later runs, and too bulky for its JSON.
_INTERNAL = ("statistics", "pointwise", "ends", "doubts")
_ALWAYS = ("method", "mean", "stderr", "cost", "groups", "evaluations", "blind_spot")


class Result:
    """Estimates with their errors, keyed by output and by each quantity such as `"sd(lift)"`.

    Attributes:
        state: `complete`, `running`, `stopped` or `failed`.
        mean: the estimates. A field's is an array.
        stderr: their standard errors. A field's is that of its norm.
        pointwise: for each field, the standard error of every entry.
        cost: of all evaluations, the pilot and any training included.
        groups: the samples behind the estimates, as `{"models": [names], "samples": n}`.
        blind_spot: the share of the inputs on which the high-fidelity model could differ from what its runs
            showed, at 95% confidence. The error bars do not cover that.
        failed: how many evaluations failed for good.
        warnings: all that might make the numbers misleading. Read them.
    """

    def __init__(self, status: Mapping[str, Any], samples: "Path | KeptSamples | None") -> None:
        self._status = dict(status)
        self._samples = samples.absolute() if isinstance(samples, Path) else samples
        self.state: str = status["state"]
        self.method: str = status.get("method", "")
        self.mean: dict[str, Any] = {name: _number(value) for name, value in status.get("mean", {}).items()}
        self.stderr: dict[str, float] = {
            name: _number(value) for name, value in status.get("stderr", {}).items()
        }
        self.pointwise: dict[str, Any] = {
            name: _number(each) for name, each in status.get("pointwise", {}).items()
        }
        self.cost: float = status.get("cost", 0.0)
        self.groups: list[dict[str, Any]] = status.get("groups", [])
        self.evaluations: dict[str, int] = status.get("evaluations", {})
        finest = status.get("multilevel", {}).get("finest") or next(iter(self.evaluations), None)
        self.blind_spot = blind_spot(sum(each["samples"] for each in self.groups if finest in each["models"]))
        self.failed: int = status.get("failed", 0)
        self.warnings: list[str] = status.get("warnings", [])

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """`(low, high)`. A field's holds for each entry by itself. A tail's need not be symmetric."""
        intervals = {}
        for name, mean in self.mean.items():
            stderr = self.pointwise.get(name, self.stderr[name])
            reach = float(student_factor(level, self._status["dof"][name])) * stderr
            intervals[name] = (mean - reach, mean + reach)
        for name, ends in self._status.get("ends", {}).items():
            intervals[name] = interval_of(_number(ends), level, self._status["dof"][name])
        return intervals

    def cdf(self, output: str, value: float, level: float = 0.95) -> "Point":
        """The probability that an output is at most `value`, as `(value, stderr, interval)`."""
        return self._questions.cdf(output, value, level)

    def quantile(self, output: str, probability: float, level: float = 0.95) -> "Point":
        """The value that an output stays below with this probability, as `(value, stderr, interval)`."""
        return self._questions.quantile(output, probability, level)

    @cached_property
    def _questions(self) -> "Questions":
        from hpcmf.campaign.quantiles import Questions

        assert self._samples is not None
        return Questions(self._samples)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        always = {key: getattr(self, key) for key in _ALWAYS}
        public = {key: deepcopy(value) for key, value in self._status.items() if key not in _INTERNAL}
        return plain(
            {"failed": 0, "progress": 0, "warnings": []} | always | public | {"interval": self.interval()}
        )

    def __repr__(self) -> str:
        from hpcmf.campaign.tables import as_text

        return as_text(self.to_dict())

    def _repr_html_(self) -> str:
        from hpcmf.campaign.tables import as_html

        return as_html(self.to_dict())


def _number(value: Any) -> Any:
    """JSON's null is NaN again, and its list an array."""
    return (
        np.array(value, dtype=float) if isinstance(value, list) else float("nan") if value is None else value
    )
