"""The description of a data-fit surrogate, in a campaign file or in Python."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from hpcmf.errors import InputError
from hpcmf.files.schema import Section, Text, listed, validated
from hpcmf.files.text import parse_number
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem
from hpcmf.models.surrogates.data_fit import MAX_TRAINING_RUNS, SPLINE_DEGREES, DataFit
from hpcmf.models.surrogates.polynomial import MAX_DEGREE
from hpcmf.models.surrogates.regression import MAX_SVR_RUNS, checked_regressor, require_sklearn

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
