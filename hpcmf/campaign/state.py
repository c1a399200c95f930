"""All that a campaign has decided. With the samples, it is enough to go on from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple, Self

import numpy as np

from hpcmf.arrays import Group
from hpcmf.campaign.analysis import Estimator
from hpcmf.models.addresses import stream_of
from hpcmf.models.factors import Factors
from hpcmf.statistics.tails.picks import Wave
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


class Ahead(NamedTuple):
    """Totals of a stream: the samples that decisions may look at, and those that will be taken."""

    seen: int
    promised: int


class Lead(NamedTuple):
    """Which parts of the head start have been settled."""

    fine: bool = False
    cheap: bool = False


class TailStep(StrEnum):
    """What is decided next, once all that is wanted has been sampled."""

    SHARED = "shared"
    CHAIN = "chain"
    POOL = "pool"
    WAVE = "wave"
    PICKS = "picks"
    DONE = "done"


@dataclass
class TailState:
    """A new goal keeps `chain`, `waves` and `aimed`, and starts the rest afresh.

    Attributes:
        chain: from the reference to the screen.
        aimed: the quantities that runs have been picked for.
        streamed: the probabilities that are left to the rounds, as means of indicators.
        wanted: totals per stream, of the samples that are not picks.
        stage: how many waves this goal has had.
        limit: what the campaign may have cost at their end, or towards a tolerance at the end of this one.
        spent: what it had cost when that was set.
        counted: per stream, the high-fidelity runs at the end of the waves. How many more the other targets
            take depends on what these showed, so counting those too would bias a tail.
    """

    chain: Group = ()
    waves: list[Wave] = field(default_factory=list)
    aimed: list[str] = field(default_factory=list)
    step: TailStep = TailStep.SHARED
    streamed: list[str] = field(default_factory=list)
    wanted: dict[int, int] = field(default_factory=dict)
    stage: int = 0
    limit: float | None = None
    spent: float = 0.0
    counted: dict[int, int] = field(default_factory=dict)

    def for_new_goal(self) -> "TailState":
        """Samples that are wanted stay so only as far as picks have been made from them."""
        pool = {stream_of(self.chain[-1:]): self.waves[-1].pool} if self.waves else {}
        return TailState(self.chain, self.waves, self.aimed, wanted=pool)

    def to_json(self) -> dict[str, Any]:
        pairs = {"wanted": list(self.wanted.items()), "counted": list(self.counted.items())}
        short = plain(vars(self) | pairs | {"waves": None})
        return short | {"waves": [wave.to_json() for wave in self.waves]}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        readers: dict[str, Any] = {
            "chain": tuple,
            "step": TailStep,
            "wanted": dict,
            "counted": dict,
            "aimed": list,
            "streamed": list,
        }
        readers["waves"] = lambda waves: [Wave.from_json(wave) for wave in waves]
        return cls(**{key: readers.get(key, lambda same: same)(value) for key, value in stored.items()})


@dataclass
class CampaignState:
    """Models are indices into the problem's.

    Attributes:
        goal: the settings that decide which samples are wanted. A new goal starts again from `TRAINING`.
        factors: what the samples for Sobol' indices are made of. None where a sample is one run.
        surrogates: a fingerprint of each fit, by name.
        anchor: the stream, and how many of its samples, that the features are calibrated on.
        pilot_size: as chosen from the budget, once for each goal.
        estimator: how the samples become an estimate, from the end of the first pilot on.
        round: the one in progress, or the last.
        plans: the allocation of the whole campaign that each round was a part of, as JSON.
        history: the estimates after each round, for the report.
        ahead: the streams that have samples promised and not yet seen.
        kept_inputs: those of the first samples, for the report, where the record cannot give them.
        existing: for each lot of such runs, the digests of its `files` and the `streams` that it went into.
    """

    phase: Phase = Phase.TRAINING
    goal: dict[str, Any] = field(default_factory=dict)
    quantities: list[str] = field(default_factory=list)
    factors: Factors | None = None
    surrogates: dict[str, list[float]] = field(default_factory=dict)
    anchor: tuple[int, int] | None = None
    pilot_size: int | None = None
    findings: Findings = Findings()
    estimator: Estimator | None = None
    tails: TailState = field(default_factory=TailState)
    round: Round | None = None
    plans: list[dict[str, Any]] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)
    ahead: dict[int, Ahead] = field(default_factory=dict)
    lead: Lead = Lead()
    kept_inputs: dict[str, Any] | None = None
    existing: list[dict[str, Any]] = field(default_factory=list)

    @property
    def planned_pilot(self) -> int | None:
        """Its size as set or chosen, before any doubling."""
        return self.goal["pilot"]["samples"] or self.pilot_size

    def to_json(self) -> dict[str, Any]:
        nested = {
            "ahead": list(self.ahead.items()),
            "factors": self.factors and self.factors.columns,
            "findings": self.findings._asdict(),
            "estimator": self.estimator and self.estimator.to_dict(),
            "round": self.round and self.round._asdict() | {"targets": list(self.round.targets.items())},
        }
        # These are plain already, and long.
        lists = {"plans": list(self.plans), "history": list(self.history), "tails": self.tails.to_json()}
        return plain(vars(self) | nested | dict.fromkeys(lists)) | lists

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """Format 1 kept no phase or findings, so its campaigns go through their stored pilot once more."""
        readers: dict[str, Any] = {
            "ahead": lambda pairs: {stream: Ahead(*counts) for stream, counts in pairs},
            "lead": lambda flags: Lead(*flags),
            "phase": Phase,
            "anchor": tuple,
            "factors": Factors,
            "findings": lambda f: Findings(**f | {"known_values": np.array(f["known_values"], float)}),
            "estimator": Estimator.from_dict,
            "tails": TailState.from_json,
            "round": lambda each: Round(**each | {"targets": dict(each["targets"])}),
        }
        given = {key: value for key, value in stored.items() if value is not None}
        if "tails" not in given and given.get("round"):  # format 1 left all probabilities to the rounds
            given["tails"] = TailState(step=TailStep.DONE, streamed=given["quantities"]).to_json()
        return cls(**{key: readers.get(key, lambda same: same)(value) for key, value in given.items()})


def stored_factors(state: Mapping[str, Any]) -> Factors | None:
    """From the stored state of any kind of study."""
    return Factors(state["factors"]) if state.get("factors") else None
