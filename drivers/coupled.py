"""What the studies of the PDE problems share: every model's values on common samples."""

import numpy as np

from hpcmf.models.addresses import Addresses, Purpose, stream_of


def pilot_values(problem, samples, seed):
    """Values `[output, sample, model]`."""
    models = tuple(range(len(problem.models)))
    addresses = Addresses(seed, stream_of(models, Purpose.PILOT), 0, samples)
    points = problem.inputs.draw(addresses)
    return np.stack([problem.evaluate_batch(model, points, addresses).T for model in models], axis=-1)


def statistics_of(problem, costs, covariance):
    """As `hpcmf.allocate` and a campaign's `pilot` take them. `covariance` has one matrix per output."""
    names = {"models": list(problem.model_names), "outputs": list(problem.outputs)}
    return names | {"costs": np.asarray(costs).tolist(), "covariance": np.asarray(covariance).tolist()}
