"""What an allocation needs to know about the models: costs and covariances, checked and repaired."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, check_names, unknown_name
from hpcmf.limits import MAX_MODELS, MAX_OUTPUTS

MAX_COST_RATIO = 1e15  # Beyond it the cheaper cost is lost in the round-off of a sum.
# Added to the diagonal, about 100 units of round-off: a correlation cannot promise a closer fit than this.
NUGGET = 2e-14
# Rounding correlations to two digits stays within this; a misplaced row or sign does not.
SLIGHT = 0.02
SINGULAR = 1e-14  # Below this eigenvalue the nugget, not the data, decides the fit.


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
        outputs = check_names("output", self.outputs, MAX_OUTPUTS)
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


def repaired(ensemble: Ensemble, repair: bool | None = None) -> tuple[Floats, list[str]]:
    """A symmetric, positive semidefinite covariance with the same variances, and notes on what was wrong.

    If the correlations `P` have the least eigenvalue `-δ`, then `(P + 2δ I) / (1 + 2δ)` has `δ / (1 + 2δ)`.
    """
    covariance = ensemble.covariance
    covariance = np.where(np.isnan(covariance), covariance.mT, covariance)
    correlation, deviations = standardise(covariance)
    asymmetry = abs(correlation - correlation.mT)
    variances = covariance.diagonal(axis1=1, axis2=2)
    for fault, where in (
        ("have two different covariances", asymmetry > SLIGHT),
        ("have a correlation beyond ±1", abs(correlation) > 1 + SLIGHT),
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

    singular = []
    for s, output in enumerate(ensemble.outputs):
        varying = np.flatnonzero(deviations[s] > 0)
        change, least = 0.0, 1.0
        for block in _known_blocks(correlation[s], varying):
            least = min(least, lowest := np.linalg.eigvalsh(correlation[s][block])[0])
            if lowest < -SLIGHT:
                raise InputError(
                    f"The covariance of {output!r} is far from positive semidefinite: its correlations have "
                    f"the eigenvalue {lowest:.2g}. Estimate all entries from one common set of samples."
                )
            change = max(change, -lowest)
        if change > NUGGET / 2:
            # Flip the eigenvalue's sign: a zero would promise that some model is predicted exactly.
            shrunk = covariance[s] / (1 + 2 * change)
            covariance[s] = np.where(np.eye(len(shrunk), dtype=bool), covariance[s], shrunk)
            notes.append(
                f"The covariance of {output!r} is slightly indefinite; its correlations were repaired by "
                f"shrinking them by {2 * change:.1e}."
            )
        elif least < SINGULAR:
            singular.append(repr(output))
    if singular:
        notes.append(
            f"The covariance of {', '.join(singular)} is singular and was regularised at round-off level: "
            "some models are linear combinations of others, or there were too few pilot samples to tell."
        )
    return covariance, notes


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
    return blocks
