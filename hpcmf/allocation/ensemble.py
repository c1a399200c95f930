"""What an allocation needs to know about the models: costs and covariances, checked and repaired."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, check_names, unknown_name
from hpcmf.limits import MAX_INDICES, MAX_MODELS, MAX_OUTPUTS

MAX_COST_RATIO = 1e15  # Beyond it the cheaper cost is lost in the round-off of a sum.
# Added to the diagonal, about 100 units of round-off: a correlation cannot promise a closer fit than this.
NUGGET = 2e-14
# Rounding correlations to two digits stays within this; a misplaced row or sign does not.
SLIGHT = 0.02
SINGULAR = 1e-14  # Below this eigenvalue the nugget, not the data, decides the fit.
NAMED = 6  # entries at fault in one message
_REMEDIES = (
    "leave out the statistics so that a pilot estimates them",
    "give the pilot's outputs instead, or have them moved with --repair (in Python, repair=True)",
)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Costs and covariances of models, the high-fidelity one first.

    `covariance` is indexed `[output, model, model]`. NaN off the diagonal is an unknown covariance; NaN on
    it says that the model lacks the output. `means` are the high-fidelity model's, one per output.
    """

    models: tuple[str, ...]
    outputs: tuple[str, ...]
    costs: Floats
    covariance: Floats
    means: Floats | None = None

    def __post_init__(self) -> None:
        models = check_names("model", self.models, MAX_MODELS)
        outputs = check_names("output", self.outputs, MAX_OUTPUTS + MAX_INDICES)
        if not models or not outputs:
            raise InputError("The statistics need at least one model and one output.")
        size, width = len(models), len(outputs)
        checked = {
            "models": models,
            "outputs": outputs,
            "costs": _array("costs", self.costs, (size,), "one number per model"),
            "covariance": _array(
                "covariance", self.covariance, (width, size, size), "[output][model][model]"
            ),
            "means": None if self.means is None else _array("means", self.means, (width,), "one per output"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_costs()
        self._check_variances()

    @property
    def variance(self) -> Floats:
        """The high-fidelity model's variance, per output."""
        return self.covariance[:, 0, 0]

    def index(self, model: str) -> int:
        if model not in self.models:
            raise unknown_name("model", model, self.models)
        return self.models.index(model)

    def _check_costs(self) -> None:
        for model, cost in zip(self.models, self.costs.tolist(), strict=True):
            if not 0 < cost < np.inf:
                raise InputError(f"Model {model!r} has cost {cost:g}. Give every model a positive cost.")
        if self.costs.max() / MAX_COST_RATIO > self.costs.min():
            raise InputError(
                f"Model {self.models[self.costs.argmax()]!r} costs over {MAX_COST_RATIO:g} times as much as "
                f"{self.models[self.costs.argmin()]!r}. Give all costs in one unit."
            )

    def _check_variances(self) -> None:
        variances = self.covariance.diagonal(axis1=1, axis2=2)
        for fault, where in (
            ("has an infinite covariance", np.isinf(self.covariance).any(axis=2)),
            ("has a negative variance", variances < 0),
            ("is the high-fidelity model but has no variance", np.isnan(variances[:, :1])),
        ):
            if where.any():
                output, model = np.argwhere(where)[0]
                raise InputError(
                    f"Model {self.models[model]!r} {fault} for output {self.outputs[output]!r}. "
                    "Correct the statistics."
                )


def _array(name: str, values: ArrayLike, shape: tuple[int, ...], layout: str) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"`{name}` must be numbers of shape {shape}: {layout}.") from None
    if array.shape != shape:
        raise InputError(f"`{name}` has shape {array.shape} but needs {shape}: {layout}.")
    return array


def standardise(covariance: Floats) -> tuple[Floats, Floats]:
    """Correlations and standard deviations. A constant or absent model has NaN for both."""
    variances = covariance.diagonal(axis1=-2, axis2=-1)
    deviations = np.sqrt(np.where(variances > 0, variances, np.nan))
    return covariance / deviations[..., :, None] / deviations[..., None, :], deviations


def varying_part(covariance: Floats) -> Floats:
    """With zeros for models that are constant or lack the output. They get no weight."""
    varies = covariance.diagonal(axis1=1, axis2=2) > 0
    return np.where(varies[:, :, None] & varies[:, None, :], covariance, 0)


def repaired(
    ensemble: Ensemble, repair: bool | None = None, note_repeats: bool = True
) -> tuple[Floats, list[str]]:
    """A symmetric, positive semidefinite covariance with the same variances, and notes on what was wrong.

    If the correlations `P` have the least eigenvalue `-δ`, then `(P + 2δ I) / (1 + 2δ)` has `δ / (1 + 2δ)`.
    More than a slight `δ` is refused unless the user asked for a `repair`; None means that they cannot.
    """
    covariance = ensemble.covariance
    covariance = np.where(np.isnan(covariance), covariance.mT, covariance)
    correlation, deviations = standardise(covariance)
    asymmetry = abs(correlation - correlation.mT)
    variances = covariance.diagonal(axis1=1, axis2=2)
    for fault, where in (
        ("have two different covariances", asymmetry > SLIGHT),
        # Off by more than any correlation is worth, so nothing would be left of it after a repair.
        ("have a correlation beyond ±1, and beyond repair", abs(correlation) > 2),
        ("covary although the first has no variance", (variances == 0)[:, :, None] & (abs(covariance) > 0)),
    ):
        if where.any():
            s, i, j = np.argwhere(where)[0]
            raise InputError(
                f"Models {ensemble.models[i]!r} and {ensemble.models[j]!r} {fault} for output "
                f"{ensemble.outputs[s]!r}. Check the covariance matrix."
            )
    notes = [
        f"The covariance of {ensemble.outputs[s]!r} is not symmetric; it was averaged with its transpose."
        for s in np.flatnonzero((asymmetry > 1e-12).any(axis=(1, 2)))
    ]
    covariance, correlation = covariance / 2 + covariance.mT / 2, (correlation + correlation.mT) / 2

    singular: list[str] = []
    repeated: list[str] = []
    for s, output in enumerate(ensemble.outputs):
        varying = np.flatnonzero(deviations[s] > 0)
        blocks = _known_blocks(correlation[s], varying)
        lowest = [(np.linalg.eigvalsh(correlation[s][block])[0], block) for block in blocks]
        least, block = min(lowest, key=lambda found: found[0], default=(1.0, ()))
        predicted = any(
            value < SINGULAR and _predicts_the_first(correlation[s], each[0].ravel())
            for value, each in lowest
        )
        change = max(0.0, -least)
        if change > SLIGHT:
            faults = _faults(correlation[s][block], [ensemble.models[i] for i in block[0].ravel()])
            if not repair:
                raise InputError(
                    f"The covariance of {output!r} is far from positive semidefinite: its correlations have "
                    f"the eigenvalue {least:.2g}. {faults} Correct them, or {_REMEDIES[repair is not None]}."
                )
            moved = _lifted(correlation[s], blocks, change)
            changed = ~np.isnan(moved) & ~np.eye(len(moved), dtype=bool)
            covariance[s][changed] = (moved * np.outer(deviations[s], deviations[s]))[changed]
            i, j = np.unravel_index(np.nanargmax(abs(moved - correlation[s])), moved.shape)
            shifts = abs(moved - correlation[s])[changed]
            notes.append(
                f"The covariance of {output!r} was repaired, as its correlations had the eigenvalue "
                f"{least:.2g}. {faults} The correlations moved by {shifts.mean():.2g} on average and at most "
                f"by {shifts.max():.2g}, for {ensemble.models[i]!r} and {ensemble.models[j]!r}. None is now "
                f"beyond ±{abs(moved[changed]).max():.3f}, so the savings of close models are understated."
            )
        elif change > NUGGET / 2:
            # Flip the eigenvalue's sign: a zero would promise that some model is predicted exactly.
            shrunk = covariance[s] / (1 + 2 * change)
            covariance[s] = np.where(np.eye(len(shrunk), dtype=bool), covariance[s], shrunk)
            notes.append(
                f"The covariance of {output!r} is slightly indefinite; its correlations were repaired by "
                f"shrinking them by {2 * change:.1e}."
            )
        elif least < SINGULAR:
            (singular if predicted else repeated).append(repr(output))
    if repeated and note_repeats:
        notes.append(
            f"The covariance of {', '.join(repeated)} is singular: some surrogates are linear combinations "
            "of others. Check that no model is listed twice."
        )
    if singular:
        notes.append(
            f"The covariance of {', '.join(singular)} is singular: it says that the other models predict "
            f"{ensemble.models[0]!r} exactly. Unless they do, the predicted error is too small. Estimate the "
            "covariance from more samples, or set `min_samples`."
        )
    return covariance, notes


def _faults(correlation: Floats, models: list[str]) -> str:
    """The entries beyond ±1, or else those that add most to `vᵀ P v < 0` for the least eigenvector `v`."""
    rows, columns = np.triu_indices(len(models), 1)
    entries = correlation[rows, columns]
    if (beyond := abs(entries) > 1 + 1e-12).any():
        blame, lead = np.where(beyond, abs(entries), 0), "These have a correlation beyond ±1"
    else:
        vector = np.linalg.eigh(correlation)[1][:, 0]
        blame, lead = abs(vector[rows] * vector[columns]), "These correlations contradict each other most"
        blame[blame < 0.1 * blame.max()] = 0
    ranked = np.argsort(-blame, kind="stable")[: np.count_nonzero(blame)]
    named = [f"{models[rows[k]]!r} and {models[columns[k]]!r} ({entries[k]:.4f})" for k in ranked[:NAMED]]
    more = f", and {len(ranked) - NAMED} more" if len(ranked) > NAMED else ""
    return f"{lead}: {', '.join(named)}{more}."


def _lifted(correlation: Floats, blocks: list[tuple[np.ndarray, ...]], error: float) -> Floats:
    """Correlations whose eigenvalues are raised to at least `error`, and scaled back to a unit diagonal.

    An eigenvalue of `-error` shows that the entries are wrong by that much, so any smaller one may be noise.
    The nearest semidefinite matrix would make it zero, and promise that some model is predicted exactly.
    With unknown entries there are no eigenvalues of the whole, and all the correlations shrink alike.
    """
    if len(blocks) > 1:
        return (correlation + 2 * error * np.eye(len(correlation))) / (1 + 2 * error)
    values, vectors = np.linalg.eigh(correlation[blocks[0]])
    moved = correlation.copy()
    moved[blocks[0]] = (vectors * np.maximum(values, error)) @ vectors.T
    return standardise((moved + moved.T) / 2)[0]


def _predicts_the_first(correlation: Floats, models: np.ndarray) -> bool:
    """Whether the first model adds nothing to the rank. Surrogates that repeat each other do no harm."""

    def rank(chosen: np.ndarray) -> int:
        return int((np.linalg.eigvalsh(correlation[np.ix_(chosen, chosen)]) >= SINGULAR).sum())

    return 0 in models and rank(models) == rank(models[models != 0])


def _known_blocks(correlation: Floats, varying: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """The largest sets of models whose correlations are all known (Bron-Kerbosch, up to a work limit)."""
    known = ~np.isnan(correlation)
    if known[varying][:, varying].all():
        return [np.ix_(varying, varying)] if len(varying) else []
    neighbours = {i: set(np.flatnonzero(known[i]).tolist()) - {i} for i in varying.tolist()}
    blocks: list[tuple[np.ndarray, ...]] = []
    pending: list[tuple[list[int], set[int], set[int]]] = [([], set(neighbours), set())]
    while pending and len(blocks) < 2000:
        clique, free, done = pending.pop()
        if not free | done:
            blocks.append(np.ix_(clique, clique))
            continue
        pivot = max(free | done, key=lambda i: len(neighbours[i] & free))
        for i in sorted(free - neighbours[pivot]):
            pending.append(([*clique, i], free & neighbours[i], done & neighbours[i]))
            free, done = free - {i}, done | {i}
    # The work limit must not hide an entry that is wrong by itself.
    return blocks + [np.ix_(pair, pair) for pair in np.argwhere(np.triu(abs(correlation) > 1 + SLIGHT))]
