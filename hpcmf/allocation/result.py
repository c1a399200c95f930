"""The answer of every method: groups, their sample counts and their weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.arrays import Floats, Group, Ints


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """The estimate of output `s` is the sum over groups `k` of `weights[s, k] @ (model means in k)`.

    Attributes:
        groups: indices into `ensemble.models`.
        counts: samples per group, those already taken included.
        gap: how far the variance (for a budget) or the cost (for a tolerance) can be above the least
            possible, as a share of itself. Only MLBLUE has one, and ACV-IS given its shared group.
        chain: the levels of MFMC or MLMC, in order.
        notes: repairs and fallbacks that the user should know of.
    """

    method: str
    ensemble: Ensemble
    groups: tuple[Group, ...]
    counts: Floats | Ints
    weights: Floats
    variance: Floats
    cost: float
    gap: float | None = None
    chain: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def stderr(self) -> dict[str, float]:
        """The predicted standard error of each output's estimate."""
        return dict(zip(self.ensemble.outputs, np.sqrt(self.variance).tolist(), strict=True))

    @property
    def samples(self) -> dict[tuple[str, ...], float]:
        """The number of samples of each group, by the names of its models."""
        names = (tuple(self.ensemble.models[i] for i in group) for group in self.groups)
        return dict(zip(names, self.counts.tolist(), strict=True))

    @property
    def evaluations(self) -> dict[str, float]:
        """How often each model is evaluated."""
        samples = self.samples.items()
        return {model: sum(n for group, n in samples if model in group) for model in self.ensemble.models}

    def to_dict(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "cost": self.cost,
            "groups": [{"models": list(group), "samples": n} for group, n in self.samples.items()],
            "evaluations": self.evaluations,
            "stderr": self.stderr,
            **({} if self.gap is None else {"gap": self.gap}),
            **({"chain": [self.ensemble.models[i] for i in self.chain]} if self.chain else {}),
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        gap = "" if self.gap is None else f", gap {self.gap:.1e}"
        used = {model: n for model, n in self.evaluations.items() if n}
        tables = (
            ("samples", "group", {", ".join(group): figure(n) for group, n in self.samples.items()}),
            ("evaluations", "model", {model: figure(n) for model, n in used.items()}),
            ("stderr", "output", {output: f"{error:.4g}" for output, error in self.stderr.items()}),
        )
        lines = [f"{self.method}: cost {figure(self.cost)}{gap}"]
        width = max(len("evaluations"), *(len(text) for *_, rows in tables for text in rows.values()))
        for quantity, kind, rows in tables:
            lines += ["", f"{quantity:>{width}}  {kind}"]
            lines += [f"{text:>{width}}  {name}" for name, text in rows.items()]
        return "\n".join(lines + [f"\nNote: {note}" for note in self.notes])


def figure(number: float) -> str:
    """A count in full; anything else to seven digits."""
    return f"{number:,.0f}" if 1e6 <= number < 1e15 else f"{number:,.7g}"
