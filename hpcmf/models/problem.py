"""Inputs, outputs and the models that connect them."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, check_names, unknown_name
from hpcmf.limits import MAX_MODELS, MAX_OUTPUTS
from hpcmf.models.addresses import Addresses
from hpcmf.models.calling import call
from hpcmf.models.factors import Factors
from hpcmf.models.generators import GeneratorWatch
from hpcmf.models.inputs import Inputs, Sampler, Transform
from hpcmf.models.labels import Columns
from hpcmf.models.model import Adapter, Binding, Model
from hpcmf.models.outputs import Field, Layout
from hpcmf.models.petsc import rearm_petsc
from hpcmf.mpi import own_communicator


class Problem:
    """What to estimate: the first model's outputs, under the distribution of the inputs.

    Args:
        inputs: by name, a frozen SciPy distribution, a number, or a table as in a campaign file.
            With a `sampler`, the names alone.
        outputs: names, or a `Field` for an output of many numbers.
        models: the high-fidelity model, then its approximations in any order.
        rank_correlation: Spearman's, as a matrix over all inputs or `{"inputs": names, "matrix": rows}`.
        transform: maps independent draws of shape `(n, d)` to the inputs that the models see.
        sampler: `sampler(generator, n)` returns inputs of shape `(n, d)`.
    """

    def __init__(
        self,
        inputs: Mapping[str, Any] | Sequence[str] | Inputs,
        outputs: Sequence[str | Field],
        models: Sequence[Model],
        *,
        rank_correlation: Any = None,
        transform: Transform | None = None,
        sampler: Sampler | None = None,
    ) -> None:
        if isinstance(outputs, str | Field) or not len(outputs):
            raise InputError('Give `outputs` as a list of at least one name, such as ["drag"].')
        if not isinstance(models, Sequence) or not models or not all(isinstance(m, Model) for m in models):
            raise InputError("Give `models` as a list of hpcmf.Model, the high-fidelity model first.")
        if not isinstance(inputs, Inputs):
            inputs = Inputs(inputs, transform, sampler, rank_correlation)
        self.inputs = inputs
        names = [output.name if isinstance(output, Field) else output for output in outputs]
        self.outputs = check_names("output", names, MAX_OUTPUTS)
        self.fields = {output.name: output for output in outputs if isinstance(output, Field)}
        sizes = {name: self.fields[name].size if name in self.fields else 1 for name in self.outputs}
        self.models = tuple(self._bound(model, sizes) for model in models)
        self.model_names = check_names("model", [model.name for model in models], MAX_MODELS)
        matrices = {name: field.matrix for name, field in self.fields.items()}
        self.layout = Layout(self.outputs, [self._outputs(model) for model in models], matrices)
        if len(self.outputs_of(0)) < len(self.outputs):
            raise InputError(f"The high-fidelity model, {models[0].name!r}, must give every output.")
        self._ready: set[int] = set()

    def __repr__(self) -> str:
        return f"Problem(inputs={self.inputs.names}, outputs={self.outputs}, models={self.model_names})"

    def evaluate(self, model: str, x: Any = (), *, seed: int = 0) -> Floats:
        """One evaluation, of shape `(m,)`, at inputs in order or by name. `seed` picks a model's noise."""
        index = self.index(model)
        return self.evaluate_batch(index, self.inputs.point(x)[None], Addresses(seed, 0, 0, 1))[0]

    def evaluate_batch(self, model: int, points: Floats, addresses: Addresses) -> Floats:
        """The values of the model with this index, one row per point."""
        self.prepare(model)
        try:
            return call(self.models[model], points, addresses, self.width(model))
        except BaseException:
            self.discard(model)
            raise

    def prepare(self, model: int, comm: Any = None) -> None:
        """Run a model's set-up unless it has run in this process."""
        setup = self.models[model].setup
        if setup is not None and model not in self._ready:
            setup(own_communicator() if comm is None else comm)
            self._ready.add(model)

    def is_prepared(self, model: int) -> bool:
        return model in self._ready or self.models[model].setup is None

    def discard(self, model: int) -> None:
        """Have a model that failed set up afresh before its next use, and so those that share its set-up."""
        rearm_petsc()
        failed = self.models[model]
        if failed.setup is not None:
            self._ready -= {
                index
                for index, other in enumerate(self.models)
                if other.setup == failed.setup and other.ranks == failed.ranks
            }

    def with_models(self, models: Sequence[Model]) -> "Problem":
        """The same problem with more models."""
        outputs = [self.fields.get(name, name) for name in self.outputs]
        return Problem(self.inputs, outputs, [*self.models, *models])

    def with_factors(self, factors: Factors | None) -> "Problem":
        """The same problem, able to draw the samples for Sobol' indices."""
        problem, inputs = copy(self), copy(self.inputs)
        problem.inputs, inputs.factors = inputs, factors
        problem.models = tuple(
            replace(model, binding=model.binding and model.binding._replace(factors=factors))
            for model in self.models
        )
        return problem

    def index(self, model: str) -> int:
        if model not in self.model_names:
            raise unknown_name("model", model, self.model_names)
        return self.model_names.index(model)

    def outputs_of(self, model: int) -> tuple[str, ...]:
        return self.layout.given[model]

    def width(self, model: int) -> int:
        """How many numbers one evaluation returns."""
        return self.layout.widths[model]

    def _bound(self, model: Model, sizes: Mapping[str, int]) -> Model:
        # Adapters and fitted surrogates are ours: they take plain numbers, and draw none.
        ours = isinstance(model.function, Adapter) or hasattr(model.function, "training_points")
        if isinstance(model.function, Adapter):
            model = model.function.completed(model, self.inputs, sizes)
        outputs = Columns(
            {name: sizes[name] for name in self._outputs(model)}, f"Model {model.name!r}", sizes
        )
        watch = None if ours else GeneratorWatch(model.name, model.function)
        return replace(model, binding=Binding(outputs, {} if ours else self.inputs.words, watch))

    def _outputs(self, model: Model) -> tuple[str, ...]:
        names = self.outputs if model.outputs is None else check_names("output", model.outputs)
        if not names:
            raise InputError(f"Model {model.name!r} gives no output. List at least one in `outputs`.")
        for name in names:
            if name not in self.outputs:
                raise unknown_name(f"output of model {model.name!r}:", name, self.outputs)
        return names
