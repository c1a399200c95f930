"""What an allocation needs to know about the models."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, check_names, unknown_name
from hpcmf.limits import MAX_MODELS, MAX_OUTPUTS

MAX_COST_RATIO = 1e15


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
