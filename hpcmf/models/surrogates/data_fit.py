"""Data-fit surrogates: their description in a campaign file or in Python, and the model that it gives."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, ModelError, unknown_name
from hpcmf.files.schema import Section, Text, listed, validated
from hpcmf.files.text import parse_number
from hpcmf.limits import MAX_OUTPUTS
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem
from hpcmf.models.surrogates import designs
from hpcmf.models.surrogates.interpolation import Interpolant
from hpcmf.models.surrogates.polynomial import MAX_DEGREE, MAX_ENTRIES, MAX_TERMS, Polynomial, term_count
from hpcmf.models.surrogates.regression import (
    FOLDS,
    MAX_SVR_RUNS,
    Regression,
    checked_regressor,
    require_sklearn,
    support_vector_search,
)

SPLINE_DEGREES = {"linear": 1, "cubic": 3}
DEFAULT_NODES = 4
# The defaults ignore the budget, since a campaign that is extended must keep its surrogates.
FEWEST_DEFAULT_RUNS, RUNS_PER_INPUT = 30, 10
MAX_TRAINING_RUNS = 100_000


@dataclass(frozen=True)
class Fitted:
    """A fit in scaled units: training inputs span [-1, 1], and outputs have mean 0 and variance 1."""

    predict: Callable[[Floats], Floats]
    centre: Floats
    radius: Floats
    mean: Floats
    deviation: Floats
    varying: list[int] | slice  # the columns that are not constants

    def __call__(self, points: Floats) -> Floats:
        values = self.predict((points[:, self.varying] - self.centre) / self.radius)
        values *= self.deviation
        values += self.mean
        return values

    def fingerprint(self, points: Floats) -> Floats:
        """A few numbers that tell one fit from another: its scaled values between training points."""
        between = (0.7 * points[:-1] + 0.3 * points[1:])[:: 1 + len(points) // 8]
        return self.predict((between[:, self.varying] - self.centre) / self.radius).sum(axis=1)


class DataFit:
    """The function of a vectorised model. It can be called once it has adopted the result of `fit`."""

    def __init__(self, table: "SurrogateTable", source: str) -> None:
        self.table, self.source = table, source
        self._fitted: Fitted | None = None

    def __call__(self, points: Floats) -> Floats:
        if self._fitted is None:
            raise InputError(f"Surrogate {self.table.name!r} is not trained yet; only `hpcmf run` trains it.")
        return self._fitted(points)

    def adopt(self, state: Fitted) -> None:
        self._fitted = state

    def training_points(self, problem: Problem, seed: int) -> Floats:
        """Where to run the source model. Every mistake that can be found before those runs is found here."""
        self._columns(problem)
        table, dimension = self.table, len(problem.inputs.varying)
        if not dimension:
            raise self._refusal("the problem has no inputs to fit to. Leave it out")
        if table.kind in SPLINE_DEGREES:
            nodes = (
                table.nodes if isinstance(table.nodes, list) else [table.nodes or DEFAULT_NODES] * dimension
            )
            if len(nodes) != dimension:
                raise self._refusal(f"give `nodes` as one number, or one for each of the {dimension} inputs")
            if prod(nodes) > MAX_TRAINING_RUNS:
                raise self._refusal(
                    f'its grid has over {MAX_TRAINING_RUNS} points. Use fewer `nodes`, or kind = "polynomial"'
                )
            return designs.tensor_grid(problem.inputs, nodes, table.bounds)
        fewest = self._fewest_runs(problem)
        if fewest > MAX_TERMS:
            raise self._refusal(
                f"its polynomial has {fewest} terms; the limit is {MAX_TERMS}. Lower `degree`"
            )
        count = table.samples or max(FEWEST_DEFAULT_RUNS, RUNS_PER_INPUT * dimension, 2 * fewest)
        if count < fewest:
            raise self._refusal(f"{count} runs cannot determine the fit. Raise `samples` to {fewest} or more")
        if count * fewest > MAX_ENTRIES:
            raise self._refusal(
                f"its runs times its terms exceed {MAX_ENTRIES:,}. Lower `samples` or `degree`"
            )
        return designs.scattered(problem.inputs, count, seed)

    def sharing(self, problem: Problem, planned: int, existing: int) -> tuple[int, int]:
        """How many of the `planned` runs to make, and how many of so many `existing` ones to fit to."""
        table = self.table
        if table.kind in SPLINE_DEGREES:
            return planned, 0
        fewest = self._fewest_runs(problem)
        enough = table.samples is None and existing >= 2 * fewest
        most = MAX_SVR_RUNS if table.kind == "svr" else min(MAX_TRAINING_RUNS, MAX_ENTRIES // fewest)
        return 0 if enough else max(planned - existing, 0), min(existing, most)

    def fit(self, problem: Problem, points: Floats, values: Floats) -> Fitted:
        """Fit to the source model's values, one row for each of `training_points`, NaN where it failed."""
        good = ~np.isnan(values[:, 0])
        if good.mean() < (1 if self.table.kind in SPLINE_DEGREES else 0.5):
            raise ModelError(
                f"{np.sum(~good)} of the {len(good)} training runs of surrogate {self.table.name!r} failed. "
                "Interpolation needs every node, and a regression half its runs. Change its `kind` or "
                "`bounds`, or leave it out, and choose a new directory."
            )
        inputs = problem.inputs
        varying = inputs.varying if len(inputs.varying) < len(inputs) else slice(None)
        points, values = points[good][:, varying], values[good][:, self._columns(problem)]
        low, high = points.min(axis=0), points.max(axis=0)
        centre, radius = (low + high) / 2, np.where(high > low, (high - low) / 2, 1)
        mean, deviation = values.mean(axis=0), values.std(axis=0)
        x, y = (points - centre) / radius, (values - mean) / np.where(deviation > 0, deviation, 1)
        return Fitted(self._fit_scaled(x, y), centre, radius, mean, deviation, varying)

    def _fewest_runs(self, problem: Problem) -> int:
        polynomial = self.table.kind == "polynomial"
        return term_count(len(problem.inputs.varying), self.table.degree or 1) if polynomial else FOLDS

    def _fit_scaled(self, x: Floats, y: Floats) -> Callable[[Floats], Floats]:
        kind = self.table.kind
        if kind in SPLINE_DEGREES:
            return Interpolant(x, y, SPLINE_DEGREES[kind])
        if kind == "polynomial":
            return Polynomial(x, y, self.table.degree)
        return Regression(
            x, y, support_vector_search(x.shape[1]) if kind == "svr" else self.table.estimator()
        )

    def _columns(self, problem: Problem) -> list[int]:
        """Where this model's outputs lie among the source's values."""
        if self.source not in problem.model_names:
            raise unknown_name(
                f"model under surrogate {self.table.name!r}:", self.source, problem.model_names
            )
        source = problem.index(self.source)
        if isinstance(problem.models[source].function, DataFit):
            raise self._refusal(
                f"{self.source!r} is a surrogate too. Set `of` to a model that needs no training"
            )
        given = problem.outputs_of(source)
        wanted = self.table.outputs or problem.outputs
        if not set(wanted) <= set(given):
            raise self._refusal(f"{self.source!r} gives only {list(given)}. List some of these in `outputs`")
        owners = np.repeat(given, [problem.fields[n].size if n in problem.fields else 1 for n in given])
        columns = [int(column) for name in wanted for column in np.flatnonzero(owners == name)]
        if len(columns) > MAX_OUTPUTS and self.table.kind in ("svr", "sklearn"):
            raise self._refusal(f'it would fit {len(columns)} regressors. Use kind = "polynomial" for fields')
        return columns

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"Surrogate {self.table.name!r}: {reason}.")


_KEYS_OF_KIND = {
    "polynomial": ("samples", "degree"),
    "linear": ("nodes", "bounds"),
    "cubic": ("nodes", "bounds"),
    "svr": ("samples",),
    "sklearn": ("samples", "regressor", "options"),
}
_SHARED_KEYS = ("name", "of", "kind", "cost", "outputs")
_Number = Annotated[
    float, BeforeValidator(lambda value: parse_number(value) if type(value) is str else value)
]


class SurrogateTable(Section):
    """One `[[surrogates]]` table. With no `name`, the surrogate is called after its kind."""

    name: Text | None = None
    of: Text | None = None
    kind: Literal["polynomial", "linear", "cubic", "svr", "sklearn"] = "polynomial"
    cost: PositiveFloat | None = None
    outputs: Annotated[list[Text], BeforeValidator(listed), Field(min_length=1)] | None = None
    samples: Annotated[int, Field(ge=2, le=MAX_TRAINING_RUNS)] | None = None
    degree: Annotated[int, Field(ge=1, le=MAX_DEGREE)] | None = None
    nodes: int | list[int] | None = None
    bounds: dict[str, tuple[_Number, _Number]] = {}
    regressor: Any = None
    options: dict[str, Any] = {}

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        own = _KEYS_OF_KIND[self.kind]
        for key in self.model_dump(exclude_defaults=True, exclude={*_SHARED_KEYS, *own}):
            raise ValueError(f"`{key}` does not apply to kind {self.kind!r}, which takes {', '.join(own)}.")
        if self.kind == "sklearn" and self.regressor is None:
            raise ValueError('Kind "sklearn" needs a `regressor`, such as "sklearn.linear_model.Ridge".')
        if self.kind == "svr" and (self.samples or 0) > MAX_SVR_RUNS:
            raise ValueError(f'Kind "svr" takes at most {MAX_SVR_RUNS} `samples`. Lower them.')
        if self.nodes is not None:
            fewest = SPLINE_DEGREES[self.kind] + 1
            if any(n < fewest for n in (self.nodes if isinstance(self.nodes, list) else [self.nodes])):
                raise ValueError(f"Kind {self.kind!r} needs at least {fewest} `nodes` along each input.")
        for name, (low, high) in self.bounds.items():
            if low >= high:
                raise ValueError(f"Give the `bounds` of {name!r} as [low, high], the lower first.")
        return self

    def build(self, problem: Problem) -> Model:
        """The untrained model. By default it imitates every output of the high-fidelity model."""
        source = problem.model_names[0] if self.of is None else self.of
        outputs = self.outputs or list(problem.outputs_of(problem.index(source)))
        name = self.kind if self.name is None else self.name
        return self.model_copy(update={"name": name, "of": source, "outputs": outputs})._model(name, source)

    def estimator(self) -> Any:
        return checked_regressor(self.regressor, self.options)

    def _model(self, name: str, source: str) -> Model:
        recipe = self.model_dump(exclude_defaults=True, exclude={"name", "cost", "regressor", "options"})
        if self.kind in ("svr", "sklearn"):
            require_sklearn()
        if self.kind == "sklearn":
            recipe["regressor"] = (type(self.estimator()).__name__, self.estimator().get_params())
        # A changed recipe is another model, and must not resume the old one's samples.
        version = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(recipe))
        function = DataFit(self, source)
        return Model(name, function, self.cost, vectorized=True, outputs=self.outputs, version=version)


def surrogate(name: str, of: str, kind: str = "polynomial", **keys: Any) -> Model:
    """A model that each campaign fits to runs of the model named `of`, paid for from its budget.

    Args:
        kind: "polynomial", "linear" or "cubic" interpolation on a grid, "svr", or "sklearn".
        keys: those of a campaign file's `[[surrogates]]` table: `cost`, `outputs`, and as the kind allows
            `samples`, `degree`, `nodes`, `bounds`, `regressor` and `options`.
    """
    if not isinstance(of, str):
        raise InputError(f"Surrogate {name!r}: give `of` as the name of a model.")
    table = validated(SurrogateTable, {"name": name, "of": of, "kind": kind, **keys}, f"Surrogate {name!r}")
    return table._model(name, of)
