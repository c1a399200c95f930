"""A campaign's settings, checked against its problem before anything is evaluated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from hpcmf.allocation.methods import METHODS
from hpcmf.campaign.existing_samples import ExistingSamples
from hpcmf.campaign.priors import fidelities_of
from hpcmf.campaign.sobol import for_indices, in_samples
from hpcmf.config.settings import Settings
from hpcmf.errors import InputError
from hpcmf.limits import MAX_OUTPUTS, MAX_SAMPLES
from hpcmf.models.addresses import SCRAMBLED, Purpose, stream_of
from hpcmf.models.problem import Problem
from hpcmf.statistics.quantities import Quantity, Tail, tails_of
from hpcmf.statistics.rates import sort_levels
from hpcmf.statistics.sobol import KINDS, quantities_with_indices


@dataclass(frozen=True)
class Campaign:
    """Models are indices into the problem's.

    Attributes:
        quantities: those that come from moments. `tails` are the others, and all probabilities.
        targets: the names of those that the samples are to serve.
        usable: the models that may be evaluated.
        extrapolated: those of them that stay out of the pilot.
        caps, floors: on each model's samples, which for Sobol' indices are several runs each.
    """

    problem: Problem
    settings: Settings
    budget: float | None
    quantities: list[Quantity]
    targets: list[str]
    usable: tuple[int, ...]
    caps: dict[int, int]
    floors: dict[int, int]
    uncoupled: list[set[int]]
    extrapolated: tuple[int, ...]
    tails: list[Tail]
    existing: ExistingSamples | None = field(default=None, kw_only=True)

    @property
    def names(self) -> list[str]:
        return names_of(self.problem, self.settings, self.quantities, self.tails)

    @property
    def scrambled(self) -> bool:
        return self.settings.sampling == "qmc"

    def stream(self, models: Sequence[int], purpose: Purpose = Purpose.SAMPLING) -> int:
        """The one that new samples of these models go into."""
        return stream_of(tuple(models), purpose) | SCRAMBLED * self.scrambled

    @property
    def tail_targets(self) -> list[Tail]:
        return [tail for tail in self.tails if tail.name in self.targets]


def names_of(
    problem: Problem, settings: Settings, quantities: list[Quantity], tails: list[Tail]
) -> list[str]:
    """Of all that is estimated: in the order given, and any Sobol' indices last."""
    plain = {each.name for each in quantities if each.kind not in KINDS} | {tail.name for tail in tails}
    given = [name for name in (*problem.outputs, *settings.quantity_names()) if name in plain]
    return list(dict.fromkeys([*given, *(quantity.name for quantity in quantities)]))


def define(problem: Problem, settings: Settings) -> Campaign:
    if settings.sampling == "qmc" and problem.inputs.sampler is not None:
        raise InputError(
            'With sampling = "qmc", points are mapped to inputs by quantile functions, and a `sampler` has '
            'none. Give independent inputs and a `transform` in its place, or use sampling = "random".'
        )
    problem, settings = for_indices(problem, settings)
    most, fewest = in_samples(settings, problem.inputs.factors)
    quantities = quantities_with_indices(problem.layout, settings.quantity_names(), problem.inputs.factors)
    tails = tails_of(problem.layout, settings.quantity_names())
    names = names_of(problem, settings, quantities, tails)
    if (count := len(names) - sum(quantity.kind in KINDS for quantity in quantities)) > MAX_OUTPUTS:
        raise InputError(f"There are {count} outputs and quantities; the limit is {MAX_OUTPUTS}.")
    targets = list(dict.fromkeys(settings.targets)) or names
    if settings.tolerance and settings.tolerance.outputs:
        targets = settings.tolerance.outputs
    budget = None if settings.budget is None else settings.budget.amount_for(problem)
    if budget is not None and budget > MAX_SAMPLES * (problem.models[0].cost or budget):
        raise InputError(f"The budget buys over {MAX_SAMPLES:.0e} samples, which is the limit. Lower it.")
    caps = {problem.index(name): cap for name, cap in most.items()}
    uncoupled = [{problem.index(name) for name in pair} for pair in settings.uncoupled]
    existing = ExistingSamples(problem, settings) if settings.existing else None
    usable = _usable(
        problem, settings, {m: cap + (existing.count(m) if existing else 0) for m, cap in caps.items()}
    )
    if any(model.cost for model in problem.models) and not any(
        problem.models[model].cost for model in usable
    ):
        raise InputError(
            f"No model in use declares a cost, so measured ones cannot be put in the others' unit. Declare "
            f"the cost of {problem.model_names[0]!r}."
        )
    extrapolated = tuple(problem.index(name) for name in settings.pilot.extrapolate if len(usable) > 1)
    floors = {problem.index(name): floor for name, floor in fewest.items()}
    campaign = Campaign(
        problem, settings, budget, quantities, targets, usable, caps, floors, uncoupled, extrapolated, tails
    )
    campaign = replace(campaign, existing=existing)
    _check_floors(campaign)
    _check_costs(campaign)
    if extrapolated or settings.mse is not None:
        _check_hierarchy(campaign)
    return campaign


def _usable(problem: Problem, settings: Settings, caps: Mapping[int, int]) -> tuple[int, ...]:
    # One sample of a surrogate tells nothing.
    usable = {model for model in range(len(problem.models)) if caps.get(model, 2) > bool(model)}
    grouped = None if settings.groups is None else [name for group in settings.groups for name in group]
    for names in (settings.models, settings.chain, grouped):
        if names is not None:
            usable &= {problem.index(name) for name in names}
    if 0 not in usable:
        raise InputError(
            f"The restrictions rule out the high-fidelity model, {problem.model_names[0]!r}. Allow it, or "
            "make another model the first."
            + " Existing runs can stand for it only with random = true."
            * bool(settings.existing)
        )
    return (0,) if METHODS[settings.method].one_model and settings.mse is None else tuple(sorted(usable))


def _check_costs(campaign: Campaign) -> None:
    """Measured costs are put in the declared unit by timing the declared models too."""
    models = {index: campaign.problem.models[index] for index in campaign.usable}
    away = [model.name for index, model in models.items() if model.offline or campaign.caps.get(index) == 0]
    for model in models.values():
        if away and model.cost is None:
            raise InputError(
                f"Model {away[0]!r} does not run here, so costs cannot be measured. Give every model its "
                f"`cost`, beginning with {model.name!r}."
            )


def _check_floors(campaign: Campaign) -> None:
    models = campaign.problem.models
    for model, floor in campaign.floors.items():
        if floor and model not in campaign.usable:
            raise InputError(
                f"`min_samples` asks for {models[model].name!r}, which the method or the restrictions rule "
                "out. Leave it out of `min_samples`, or allow it."
            )
    least = sum(floor * (models[model].cost or 0) for model, floor in campaign.floors.items())
    least *= 1 if (factors := campaign.problem.inputs.factors) is None else factors.runs
    if campaign.budget is not None and least > campaign.budget * (1 + 1e-12):
        raise InputError(
            f"`min_samples` alone costs {least:.6g}, and the budget is {campaign.budget:.6g}. Raise the "
            "budget, or lower `min_samples`."
        )


def _check_hierarchy(campaign: Campaign) -> None:
    problem, settings = campaign.problem, campaign.settings
    option = "`mse`" if settings.mse is not None else "`extrapolate`"
    order = sort_levels(fidelities_of(problem, campaign.usable, option))[1]
    levels = [campaign.usable[position] for position in order]
    refusals = {
        "the first model to be the finest": levels[0] != 0,
        "outputs that are not fields": bool(problem.fields),
        "every model to give every output": any(
            set(problem.outputs_of(m)) != set(problem.outputs) for m in levels
        ),
        "no `max_samples` but 0": settings.mse is not None and any(campaign.caps.values()),
        "leave to run every model in use": any(campaign.caps.get(model) == 0 for model in levels),
        "models that can all be coupled": bool(campaign.uncoupled),
        "no other `quantities` than the means": len(campaign.names) > len(problem.outputs),
        "a pilot of every level": settings.mse is not None
        and bool(campaign.extrapolated or settings.pilot.statistics),
        "to name the finest models and leave three others": bool(campaign.extrapolated)
        and (
            set(campaign.extrapolated) != set(levels[: len(campaign.extrapolated)])
            or len(levels) < len(campaign.extrapolated) + 3
        ),
    }
    for need, refused in refusals.items():
        if refused:
            raise InputError(f"{option} needs {need}.")
