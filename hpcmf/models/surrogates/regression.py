"""Fits by scikit-learn, which is optional and loaded on first use."""

from collections.abc import Mapping
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import InputError

FOLDS = 5
# The search makes 100 fits for each output, and a fit's time grows faster than the square of its runs.
MAX_SVR_RUNS = 2000


def require_sklearn() -> None:
    if find_spec("sklearn") is None:
        raise InputError(
            "This surrogate needs scikit-learn: pip install 'hpcmf[surrogates]'. "
            'The kinds "polynomial", "linear" and "cubic" work without it.'
        )


def support_vector_search(dimension: int) -> Any:
    """ε-support-vector regression whose penalty and Gaussian bandwidth are chosen by cross-validation."""
    from sklearn.model_selection import GridSearchCV
    from sklearn.svm import SVR

    candidates = {"C": [1.0, 10.0, 100.0, 1000.0], "gamma": np.geomspace(0.1, 10, 5) / dimension}
    return GridSearchCV(SVR(epsilon=0.01), candidates, scoring="neg_mean_squared_error", cv=FOLDS)


def checked_regressor(regressor: Any, options: Mapping[str, Any]) -> Any:
    """An unfitted copy of a regressor, or one made from its class's dotted path, with `options` set."""
    from sklearn.base import BaseEstimator, clone, is_regressor

    advice = 'Give a scikit-learn regressor, such as "sklearn.ensemble.RandomForestRegressor".'
    try:
        found = regressor
        if isinstance(regressor, str):
            module, _, name = regressor.rpartition(".")
            found = getattr(import_module(module), name)
        if isinstance(found, type) and issubclass(found, BaseEstimator):
            found = found(**options)
        if not isinstance(found, BaseEstimator) or not is_regressor(found):
            raise TypeError("it is no regressor")
        copy = clone(found).set_params(**options)
        # Otherwise a bad option shows only at the fit, when the training runs are paid for.
        if hasattr(copy, "_parameter_constraints"):
            copy._validate_params()
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"Cannot use regressor {regressor!r}: {error}. {advice}") from None
    # A resumed campaign fits again, and must arrive at the same function.
    unseeded = [k for k, value in copy.get_params().items() if k.endswith("random_state") and value is None]
    return copy.set_params(**dict.fromkeys(unseeded, 0))


class Regression:
    """One copy of a regressor for each output."""

    def __init__(self, points: Floats, values: Floats, regressor: Any) -> None:
        from sklearn.base import clone

        try:
            self.fits = [clone(regressor).fit(points, column) for column in values.T]
        except (TypeError, ValueError) as error:
            raise InputError(f"The regressor refused its options or its training data: {error}") from None

    def __call__(self, points: Floats) -> Floats:
        return np.column_stack([fit.predict(points) for fit in self.fits])
