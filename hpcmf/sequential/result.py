"""What a design has found, at its end or on the way, and the warnings that go with it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from hpcmf.arrays import Floats
from hpcmf.errors import InputError
from hpcmf.sequential.criterion import Exceedance
from hpcmf.sequential.domain import SLACK, CostModel, Domain, Run
from hpcmf.sequential.emulator import Emulator
from hpcmf.sequential.gp.posterior import JITTERS
from hpcmf.sequential.search import SuccessChance
from hpcmf.sequential.space import Measure, as_points
from hpcmf.sequential.state import DesignState

_SURPRISE = 4.0  # standard deviations; 500 normal errors pass it with a chance of 3%
_RESOLVING_POINTS = 10  # fewer points than this in an event give its probability to no better than 30%
_GAP_POINTS = 1024  # plenty to find the gaps of an initial design that is small enough to be checked
_ROUNDING = 1e-6  # of the outputs' spread; repeats printed to seven digits may differ by as much
_PERCENTILES = (0.01, 0.05, 0.5, 0.95, 0.99)
_NOTICEABLE = 0.02  # of the probability; a smaller error of integration is not worth a warning


class Option(NamedTuple):
    """A possible next run, its cost and the uncertainty expected after it."""

    model: str
    inputs: tuple[float, ...]
    cost: float
    uncertainty: float


def best_options(domain: Domain, runs: Sequence[Run], emulator: Emulator) -> list[Option]:
    """The Pareto front of cost C against expected uncertainty J_n (equation 7), as in figure 1a."""
    criterion, uncertain = emulator.criterion(None, np.random.default_rng(0))
    points = np.tile(uncertain.points, (len(domain.choices), 1))
    sites = domain.sites(points, domain.choices.repeat(len(uncertain.points)))
    costs = CostModel(domain, runs).at(sites)
    gains = criterion.gains(sites) * SuccessChance(domain, runs).at(sites)
    shares_left = 1 - gains / max(criterion.uncertainty, 1e-300)
    front: list[Option] = []
    for row in np.lexsort((shares_left, costs)):
        uncertainty = float(max(shares_left[row], 0) * emulator.uncertainty)
        if not front or uncertainty < front[-1].uncertainty:
            run = domain.run(0, points[row], sites[row, -1])
            front.append(Option(run.model, run.inputs, float(costs[row]), uncertainty))
    return front


class DesignResult:
    """Estimates at the reference fidelity. They are None until the initial design has finished.

    Attributes:
        state: "complete", "running", "stopped" or "failed".
        probability: that a run exceeds the threshold, integrated over the measure; None with no threshold.
        uncertainty: the integrated posterior variance H of the chance of exceedance.
            With no threshold, that of the output's mean.
        runs: every run in the order they finished, each with `model`, `inputs`, `value`, `seconds`, `error`.
        history: `count`, `cost`, `uncertainty` and `probability` after the initial design and each later run.
        measure: the `points` and `weights` that `probability` and `uncertainty` are integrated over.
        frame: the `levels` from the finest down, and the `centres` and `spans` of the inputs.
    """

    def __init__(
        self, status: Mapping[str, Any], state: DesignState, emulator: Emulator | None = None
    ) -> None:
        # Copies, since a study goes on adding to its own.
        frame, runs, history = state.domain, list(state.runs), list(state.history)
        self._state, self._fitted = replace(state, runs=runs, history=history, notes=[*state.notes]), emulator
        self._why = {key: status[key] for key in ("stopped_by", "error") if key in status}
        self.state, self.budget, self.frame, self.measure = (
            status["state"],
            state.budget,
            frame,
            state.measure,
        )
        self.runs, self.history = runs, history
        self.inputs, self.output, self.threshold = tuple(frame.inputs), frame.output, frame.threshold
        self.probability = history[-1].probability if history else None
        self.uncertainty = history[-1].uncertainty if history else None
        self.cost = float(CostModel(frame, runs).of(runs).sum())
        counts = Counter(run.model for run in runs)
        self.evaluations = {level.model: counts[level.model] for level in frame.levels}
        self.failed = sum(run.failed for run in runs)

    def __repr__(self) -> str:
        figures = {key: getattr(self, key) for key in ("state", "probability", "uncertainty", "cost")}
        return f"DesignResult({', '.join(f'{key}={value!r}' for key, value in figures.items())})"

    def __str__(self) -> str:
        return summary(self.to_dict())

    def __getstate__(self) -> dict[str, Any]:
        """The fitted process is large and quick to rebuild, so it is not sent to every rank."""
        return vars(self) | {"_fitted": None}

    def exceedance(self, points: ArrayLike, threshold: float | None = None) -> Floats:
        """The posterior probability, at each row of inputs, that a run exceeds the threshold."""
        threshold = self.threshold if threshold is None else threshold
        if threshold is None:
            raise InputError("This design had no threshold. Give one: result.exceedance(X, threshold=...).")
        mean, variance, noise = self._moments(points)
        return Exceedance(threshold).probability(mean, variance + noise)

    def predict(self, points: ArrayLike) -> tuple[Floats, Floats]:
        """The posterior mean and standard deviation of the simulator's mean output at each row of inputs."""
        mean, variance, _ = self._moments(points)
        return mean, np.sqrt(variance)

    @property
    def emulated_mean(self) -> float | None:
        """The mean of the emulator over the measure. It has no error bar, and is as good as the emulator."""
        return self._emulator().mean if self.history else None

    def emulated_quantile(self, probability: float) -> float:
        """The value that the emulator stays below with this probability. It has no error bar either."""
        if not 0 < probability < 1:
            raise InputError(f"The probability is {probability!r}. Give one between 0 and 1, such as 0.99.")
        return self._emulator().quantile(probability)

    def at_cost(self, cost: float) -> "DesignResult":
        """The result as it stood when at most this much had been spent."""
        history = [step for step in self.history if step.cost <= cost * SLACK]
        if not history:
            raise InputError(
                f"There was no estimate at a cost of {cost}: the initial design had not finished."
            )
        runs = self.runs[: history[-1].count]
        return DesignResult({"state": "running"}, replace(self._state, runs=runs, history=history, notes=[]))

    def pareto(self) -> list[Option]:
        """The next runs that no cheaper one matches in expected uncertainty, from the cheapest up."""
        return best_options(self.frame, self.runs, self._emulator())

    @property
    def deviation(self) -> float | None:
        """A bound on the standard deviation of `probability`: √H, and the error of the integration.

        For a probability measure μ, var ∫ Q dμ ≤ ∫ var Q dμ = H by Jensen's inequality.
        """
        if self.probability is None or self.uncertainty is None:
            return None
        return (self.uncertainty + self._emulator().integration_error ** 2) ** 0.5

    @cached_property
    def warnings(self) -> list[str]:
        """What the user should know before trusting the estimates."""
        emulator, initial = (self._emulator(), self.history[0].count) if self.history else (None, 0)
        return self._state.notes + design_warnings(self.frame, self.measure, self.runs, emulator, initial)

    def to_dict(self) -> dict[str, Any]:
        keys = (
            "state output threshold probability deviation uncertainty cost budget evaluations failed warnings"
        )
        quantiles = {str(p): self.emulated_quantile(p) for p in _PERCENTILES if self.history}
        emulated = {"emulated_mean": self.emulated_mean, "emulated_quantiles": quantiles}
        return (
            {key: getattr(self, key) for key in keys.split()}
            | emulated
            | {"progress": len(self.runs)}
            | self._why
        )

    def _emulator(self) -> Emulator:
        if not self.history:
            raise InputError("There is no estimate until the initial design has finished. Run the design on.")
        if self._fitted is None:
            last = self.history[-1]
            self._fitted = Emulator(self.frame, self.runs[: last.count], last.parameters, self.measure)
        return self._fitted

    def _moments(self, points: ArrayLike) -> tuple[Floats, Floats, Floats]:
        return self._emulator().moments(as_points(self.frame, points, "The array of points"))


def design_warnings(
    domain: Domain, measure: Measure, runs: Sequence[Run], emulator: Emulator | None, initial: int
) -> list[str]:
    """Signs that the estimates deserve less trust than their uncertainty suggests.

    The first `initial` runs are the initial design.
    """
    failed = [run for run in runs if run.failed]
    found = []
    if failed:
        cause = (failed[0].error.strip().splitlines() or ["no value"])[-1]
        found.append(
            f"{len(failed)} of {len(runs)} runs failed, and estimates near them are extrapolated. "
            f"The first was {failed[0].model!r} at {list(failed[0].inputs)}: {cause}"
        )
    if emulator is not None:
        found += [*_of_the_fit(domain, emulator), *_of_the_probability(measure, emulator)]
        found += _of_the_coverage(domain, measure, runs, initial)
    return found


def _of_the_fit(domain: Domain, emulator: Emulator) -> Iterator[str]:
    posterior = emulator.posterior
    level = domain.levels[domain.level_index(domain.reference)]
    count = np.sum(domain.level_index(posterior.sites[:, -1]) == domain.level_index(domain.reference))
    # Its own process has a mean, a variance, a regression coefficient and a length for each input.
    if domain.process == "autoregressive" and count <= len(domain.columns) + 3:
        yield f"With only {count} good runs of {level.model!r}, the uncertainty is likely to be understated."
    elif level.noisy and count < 3:
        yield f"With {count} good runs at the reference level, its noise variance rests on other levels."
    if (worst := np.abs(posterior.left_out_errors()).max()) > _SURPRISE:
        yield (
            f"One run lies {worst:.0f} standard deviations from what the others predict, so the uncertainty "
            "may be understated there. A lower `smoothness` or a transformed output may fit better."
        )
    if emulator.disagreement > _ROUNDING:
        yield (
            "Repeated runs of a deterministic model differ, and were averaged. If it is noisy, declare it "
            "with stochastic=True."
        )
    if posterior.jitter > JITTERS[0]:
        yield f"The runs' covariance was singular, so {posterior.jitter:g} of each variance was added."


def _of_the_coverage(domain: Domain, measure: Measure, runs: Sequence[Run], initial: int) -> Iterator[str]:
    """A process fitted to very few points can be sure of a wrong answer, and then never looks there.

    Few is under two for each of its d + 2 unknowns, and the gaps remain if the widest has not been halved.
    """
    first, made = domain.sites_of(runs[:initial]), domain.sites_of(runs)
    count, wanted = len(np.unique(first[:, :-1], axis=0)), 2 * (len(domain.columns) + 2)
    if count >= wanted:
        return
    targets = domain.sites(measure.points[:_GAP_POINTS], domain.reference)[:, :-1]
    before, after = (KDTree(sites[:, :-1]).query(targets)[0].max() for sites in (first, made))
    if after > before / 2:
        yield (
            f"The initial design had only {count} distinct points and its gaps remain, so a whole region may "
            f"have been missed. Give `initial` at least {wanted} runs of the cheapest model."
        )


def _of_the_probability(measure: Measure, emulator: Emulator) -> Iterator[str]:
    if emulator.probability is None:
        return
    rarer = min(emulator.probability, 1 - emulator.probability)
    if len(measure.weights) > _RESOLVING_POINTS and rarer < _RESOLVING_POINTS * measure.weights.min():
        yield (
            f"The probability is too near {emulator.probability:.0f} for {len(measure.weights)} integration "
            "points to resolve. Raise `integration_points`, or give a weighted `measure` for the tail."
        )
    elif emulator.integration_error > max(emulator.uncertainty**0.5, _NOTICEABLE * rarer):
        yield (
            f"Integrating over {len(measure.weights)} points adds an error of up to about "
            f"{emulator.integration_error:.1g} to the probability, more than the runs leave. "
            "Raise `integration_points`."
        )


def summary(result: Mapping[str, Any]) -> str:
    """`result` is what `DesignResult.to_dict` gives."""
    output, uncertainty = result["output"], result["uncertainty"]
    if uncertainty is None:
        finding = "There is no estimate until more of the initial design has finished."
    elif result["threshold"] is None:
        finding = f"The emulator of {output} has a root-mean-square uncertainty of {uncertainty**0.5:.3g}."
    else:
        finding = (
            f"P({output} > {result['threshold']:.12g}) = {result['probability']:.4g}, "
            f"with a standard deviation of at most {result['deviation']:.2g}"
        )
    if quantiles := result.get("emulated_quantiles"):
        listed = ", ".join(f"{float(p):.0%} {value:.4g}" for p, value in quantiles.items())
        finding += (
            f"\nOf the emulator, with no error bar: mean {result['emulated_mean']:.4g}; percentiles {listed}"
        )
    width = max(len(name) for name in ("model", *result["evaluations"]))
    lines = [
        f"Design {result['state']}: cost {result['cost']:.6g} of {result['budget']:.6g}",
        finding,
        "",
        *(
            f"{name:{width}}  {count:>5}"
            for name, count in [("model", "runs"), *result["evaluations"].items()]
        ),
    ]
    return "\n\n".join(["\n".join(lines), *(f"Warning: {warning}" for warning in result["warnings"])])
