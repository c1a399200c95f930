"""`hpcmf.Study`: a campaign or a design whose runs the caller makes."""

import copy
import os
import signal
import time
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcmf.api import run_campaign, run_design
from hpcmf.arrays import Floats
from hpcmf.campaign.sobol import for_indices
from hpcmf.config.settings import Settings
from hpcmf.driver.relay import OfflineFailure, seed_of
from hpcmf.errors import AWAITING, STOPPED_STATUS, InputError, one_line
from hpcmf.files.schema import validated
from hpcmf.models.addresses import Addresses
from hpcmf.models.factors import Factors
from hpcmf.models.labels import Unreadable
from hpcmf.models.problem import Problem
from hpcmf.models.surrogates.fitting import data_fits
from hpcmf.sequential.settings import DesignSettings
from hpcmf.store.exchange import Answer, Exchange


@dataclass(frozen=True)
class Request:
    """One run of one model. It is small, and can be pickled.

    Attributes:
        id: the same in every process that opens the study.
        inputs: by name, each a number, a word or a list.
        seed: for a stochastic program; None for a model that is not stochastic.
    """

    id: str
    model: str
    inputs: dict[str, Any] = field(compare=False)
    seed: int | None
    _point: list[float] = field(compare=False, repr=False)
    _address: Addresses = field(compare=False, repr=False)

    def evaluate(self, problem: Problem) -> Floats:
        """Make the run in this process, with the noise that `hpcmf.run` would give it."""
        return problem.evaluate_batch(problem.index(self.model), np.array([self._point]), self._address)[0]


class Study:
    """Asks for runs and is told their results. All is kept in `directory`, from which a new `Study` goes on.

    It asks for the runs of the `offline` models, and makes the others itself. If no model is offline, it asks
    for the runs of all but the fitted surrogates.

    Args:
        options: as for `hpcmf.run`. With a `threshold`, or with `command="design"`, as for `hpcmf.design`.
    """

    def __init__(self, problem: Problem, directory: str | os.PathLike[str], **options: Any) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"The problem is a {type(problem).__name__}. Give an hpcmf.Problem.")
        if not isinstance(directory, str | os.PathLike):
            raise InputError("A Study needs a directory, where it keeps its requests and results.")
        self._problem, self._directory = (
            _with_offline_models(problem),
            Path(directory).expanduser().absolute(),
        )
        given = {key: value for key, value in options.items() if value is not None}
        command, progress = given.pop("command", None), given.pop("progress", False)
        if command not in (None, "run", "design"):
            raise InputError(f'The command is {command!r}. Give "run" or "design".')
        self._work: partial[Any]
        self._factors: Factors | None = None
        if command == "design" or (command is None and "threshold" in given):
            self._work = partial(
                run_design, self._problem, validated(DesignSettings, given, "hpcmf.Study"), None
            )
        else:
            settings = validated(Settings, given, "hpcmf.Study")
            self._factors = for_indices(self._problem, settings)[0].inputs.factors
            self._work = partial(run_campaign, self._problem, settings, None, False)
        self._work = partial(self._work, directory=self._directory, progress=progress)
        self._seed, self._exchange = self._work.args[1].seed, Exchange(self._directory)
        self._result: Any = None
        self._open: dict[str, None] = {}
        self._behind = True
        try:
            self._catch_up()
        except OfflineFailure:  # runs that failed before are tried again, as `hpcmf.run` would
            self._open, self._behind = self._unanswered(), False

    @property
    def done(self) -> bool:
        if not self._open:
            self._catch_up()
        return self._result is not None and self._result.state == "complete"

    def ask(self) -> list[Request]:
        """All runs whose results are wanted and not yet told. The next ones are chosen when none is left."""
        self._exchange.refresh()
        self._behind |= any(key in self._exchange.values for key in self._open)  # by `hpcmf import`
        self._open = {key: None for key in self._open if key not in self._exchange.values}
        return [] if self.done else [self._request(key) for key in self._open]

    def tell(self, request: Request | str, outputs: Any) -> None:
        """Store one run's result, for a request or its id.

        `outputs` are as the model's function would return them. None, NaN or an exception is a failure.
        """
        key = request.id if isinstance(request, Request) else request
        if not isinstance(key, str) or key not in self._exchange.asked:
            raise InputError(f"Unknown request {key!r:.80}. Give one that `ask` returned, or its id.")
        answer = self._answer(key, outputs)
        if self._exchange.is_new(key, answer, {}):
            self._exchange.append(key, answer)
        self._behind |= key in self._open
        self._open.pop(key, None)

    def result(self) -> Any:
        """As `hpcmf.run` or `hpcmf.design` gives it. Until the study is done its state is `stopped`."""
        self._behind |= self._result is None
        self._catch_up()
        return self._result

    def _catch_up(self) -> None:
        """Do all that can be done without the caller."""
        while self._behind:
            try:
                self._result = self._work(began=time.monotonic())
            finally:
                self._exchange.refresh()
            stopped_by = self._result.to_dict().get("stopped_by")
            if stopped_by in signal.Signals.__members__:
                raise SystemExit(STOPPED_STATUS)
            self._open = self._unanswered() if stopped_by == AWAITING else {}
            self._behind = self._result.state != "complete" and not self._open
            if stopped_by != AWAITING:
                return

    def _unanswered(self) -> dict[str, None]:
        return {key: None for key in self._exchange.wanted if key not in self._exchange.values}

    def _request(self, key: str) -> Request:
        asked = self._exchange.asked[key]
        model, address = self._problem.models[asked.model], asked.address(self._seed, self._factors)
        seed = seed_of(address) if model.stochastic else None
        return Request(key, model.name, self._problem.inputs.values(asked.point), seed, asked.point, address)

    def _answer(self, key: str, outputs: Any) -> Answer:
        if isinstance(outputs, BaseException):
            return one_line(outputs)
        if outputs is None:
            return "It gave no result."
        binding = self._problem.models[self._exchange.asked[key].model].binding
        assert binding is not None
        try:
            values = np.atleast_1d(binding.outputs.row(outputs))
        except Unreadable as error:
            raise InputError(f"Run {key} returned {error}") from None
        return values.tolist() if np.isfinite(values).all() else "It gave NaN or infinity, or a masked value."


def _with_offline_models(problem: Problem) -> Problem:
    if any(model.offline for model in problem.models):
        return problem
    fitted, marked = data_fits(problem), copy.copy(problem)
    marked.models = tuple(replace(model, offline=k not in fitted) for k, model in enumerate(problem.models))
    return marked
