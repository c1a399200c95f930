"""All that a campaign has decided. With the samples, it is enough to go on from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple, Self

import numpy as np

from hpcmf.campaign.analysis import Estimator
from hpcmf.store.records import plain


class Phase(StrEnum):
    TRAINING = "training"
    PILOT = "pilot"
    ROUNDS = "rounds"
    DONE = "done"


class Findings(NamedTuple):
    """What the pilot, or what stands in for it, leaves for the rounds.

    Attributes:
        pilot_size: None where there was no pilot.
        known_values: of the quantities, for as long as the first model has no sample; NaN if unknown.
        levels: with `mse`, the finest level needed, its bias and the rates.
        revisit: whether later samples may still move that level.
    """

    pilot_size: int | None = None
    notes: Sequence[str] = ()
    known_values: Sequence[float] = ()
    levels: dict[str, Any] | None = None
    revisit: bool = False


class Round(NamedTuple):
    """`targets` are totals per stream. After a `last` round there is nothing more to plan."""

    stage: int
    targets: dict[int, int]
    last: bool


@dataclass
class CampaignState:
    """Models are indices into the problem's.

    Attributes:
        goal: the settings that decide which samples are wanted. A new goal starts again from `TRAINING`.
        surrogates: a fingerprint of each fit, by name.
        anchor: the stream, and how many of its samples, that the features are calibrated on.
        pilot_size: as chosen from the budget, once for each goal.
        estimator: how the samples become an estimate, from the end of the first pilot on.
        round: the one in progress, or the last.
        plans: the allocation of the whole campaign that each round was a part of, as JSON.
        history: the estimates after each round, for the report.
        existing: for each lot of such runs, the digests of its `files` and the `streams` that it went into.
    """

    phase: Phase = Phase.TRAINING
    goal: dict[str, Any] = field(default_factory=dict)
    quantities: list[str] = field(default_factory=list)
    surrogates: dict[str, list[float]] = field(default_factory=dict)
    anchor: tuple[int, int] | None = None
    pilot_size: int | None = None
    findings: Findings = Findings()
    estimator: Estimator | None = None
    round: Round | None = None
    plans: list[dict[str, Any]] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)
    existing: list[dict[str, Any]] = field(default_factory=list)

    @property
    def planned_pilot(self) -> int | None:
        """Its size as set or chosen, before any doubling."""
        return self.goal["pilot"]["samples"] or self.pilot_size

    def to_json(self) -> dict[str, Any]:
        nested = {
            "findings": self.findings._asdict(),
            "estimator": self.estimator and self.estimator.to_dict(),
            "round": self.round and self.round._asdict() | {"targets": list(self.round.targets.items())},
        }
        # These two are plain already, and long.
        lists = {"plans": list(self.plans), "history": list(self.history)}
        return plain(vars(self) | nested | dict.fromkeys(lists)) | lists

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """Format 1 kept no phase or findings, so its campaigns go through their stored pilot once more."""
        readers: dict[str, Any] = {
            "phase": Phase,
            "anchor": tuple,
            "findings": lambda f: Findings(**f | {"known_values": np.array(f["known_values"], float)}),
            "estimator": Estimator.from_dict,
            "round": lambda each: Round(**each | {"targets": dict(each["targets"])}),
        }
        given = {key: value for key, value in stored.items() if value is not None}
        return cls(**{key: readers.get(key, lambda same: same)(value) for key, value in given.items()})
