"""Small Gaussian processes with known parameters."""

import numpy as np

from hpcmf.sequential.gp.kernels import Additive, AutoRegressive, DiscreteAdditive
from hpcmf.sequential.gp.posterior import Posterior
from hpcmf.sequential.gp.process import ParameterPrior

KERNELS = [AutoRegressive, Additive, DiscreteAdditive]
FIDELITIES = np.array([0.2, 0.5, 1.0])


def random_sites(rng, count, fidelities=FIDELITIES, dimension=2):
    return np.column_stack([rng.random((count, dimension)), np.resize(fidelities, count)])


def example(kernel_type, noisy, seed=0, count=18, smoothness=2.5):
    """A prior, whitened parameters, and sites with values drawn from that process."""
    rng = np.random.default_rng(seed)
    prior = ParameterPrior(kernel_type(2, FIDELITIES, (noisy,) * 3, smoothness))
    z = 0.15 * rng.standard_normal(len(prior))
    process, sites = prior.process(z), random_sites(rng, count)
    covariance = process.covariance(sites, sites) + np.diag(process.noise(sites))
    return prior, z, sites, rng.multivariate_normal(np.zeros(count), covariance)


def example_posterior(kernel_type, noisy, **options):
    prior, z, sites, values = example(kernel_type, noisy, **options)
    return Posterior(prior.process(z), sites, values), values
