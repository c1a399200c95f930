"""Whether the measured errors meet a tolerance, and what to ask the allocation for if they do not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.arrays import Floats
from hpcmf.campaign.analysis import Analysis

# A standard error with `dof` degrees of freedom must beat the tolerance by the factor `1 + DOUBT / dof`.
DOUBT = 1.0
# A further round aims a little past the tolerance, so as to be the last, but at most halves the error.
OVERSHOOT, LARGEST_STEP = 1.02, 0.5


def doubted_errors(analysis: Analysis, names: Sequence[str]) -> Floats:
    estimates = analysis.estimates()
    return np.array([estimates[name].stderr * (1 + DOUBT / estimates[name].dof) for name in names])


def recalibrated(analysis: Analysis, ensemble: Ensemble, limits: Floats) -> tuple[Ensemble, Floats]:
    """Covariances and tolerances whose plan should bring the measured errors within the limits.

    Error that the covariances do not predict is mostly that of weights fitted to few high-fidelity samples,
    which no cheap sample can cure. Those groups' part of it is added to the high-fidelity model's variance.
    """
    estimates, measured = analysis.estimates(), doubted_errors(analysis, ensemble.outputs)
    holding = np.array([0 in group for group in analysis.groups])
    shares = np.array([estimates[name].shares[holding].sum() for name in ensemble.outputs])
    unexplained = np.nan_to_num(np.maximum(measured**2 - analysis.predicted_stderr(ensemble) ** 2, 0))
    covariance = ensemble.covariance.copy()
    covariance[:, 0, 0] += unexplained * shares * analysis.counts[holding].sum()
    ensemble = replace(ensemble, covariance=covariance)
    predicted = analysis.predicted_stderr(ensemble)
    step = np.fmax(limits / np.where(measured > 0, measured, np.nan) / OVERSHOOT, LARGEST_STEP)
    aims = np.where(measured <= limits, np.maximum(limits, predicted), predicted * step)
    return ensemble, np.where(aims > 0, aims, 1)
