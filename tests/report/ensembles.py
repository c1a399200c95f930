"""Problems of any size whose means and correlations are known exactly."""

from functools import partial

import numpy as np
from scipy import stats

import hpcmf


def noise_of(models):
    """Model `k` is `x + noise[k] * z_k` plus the output's number, for independent standard normal numbers."""
    return np.r_[0, np.geomspace(0.02, 0.5, models - 1)]


def _values(points, model, noise, outputs):
    return (points[:, 0] + noise * points[:, model])[:, None] + np.arange(outputs)


def ladder(models=2, outputs=1):
    """`models` and `outputs` are counts, or lists of names."""
    models = [f"model {k}" for k in range(models)] if isinstance(models, int) else models
    outputs = [f"y{k}" for k in range(outputs)] if isinstance(outputs, int) else outputs
    noise, costs = noise_of(len(models)), np.geomspace(1, 0.01, len(models))
    return hpcmf.Problem(
        inputs={f"x{k}": stats.norm() for k in range(len(models))},
        outputs=outputs,
        models=[
            hpcmf.Model(
                name,
                partial(_values, model=k, noise=noise[k], outputs=len(outputs)),
                costs[k],
                vectorized=True,
            )
            for k, name in enumerate(models)
        ],
    )
