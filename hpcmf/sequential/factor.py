"""The linear algebra of kriging with unknown means, shared by the likelihood and the predictions."""

import numpy as np
from scipy.linalg import blas, lapack

from hpcmf.arrays import Floats

# Added to each observation's variance, as a share of it, so that coincident sites can be factored.
JITTERS = (1e-12, 1e-10, 1e-8, 1e-6)
# The means' prior is all but flat; being proper, it also copes with a level that has no run yet.
MEAN_PRECISION = 1e-8


def solve_lower(lower: Floats, right: Floats) -> Floats:
    """`lower⁻¹ right`, without the argument checks that dominate SciPy's time on small matrices."""
    return blas.dtrsm(1.0, lower, right.T, side=1, lower=1, trans_a=1).T


class Factor:
    """Observations whitened by their covariance, of which only the lower triangle is read."""

    def __init__(self, covariance: Floats, noise: Floats, trend: Floats, values: Floats) -> None:
        variances = covariance.diagonal()
        for jitter in JITTERS:
            matrix = np.array(covariance, order="F")
            np.fill_diagonal(matrix, variances * (1 + jitter) + noise)
            self.lower, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError("The covariance of the observations is not positive definite.")
        self.jitter = jitter
        whitened = solve_lower(self.lower, np.column_stack([trend, values]))
        self.trend, white_values = whitened[:, :-1], whitened[:, -1]
        information = self.trend.T @ self.trend + MEAN_PRECISION * np.eye(trend.shape[1])
        self.trend_lower, failed = lapack.dpotrf(information, lower=1)
        if failed:
            raise np.linalg.LinAlgError("The observations do not determine the means.")
        self.means, _ = lapack.dpotrs(self.trend_lower, white_values @ self.trend, lower=1)
        self.residuals = white_values - self.trend @ self.means

    def log_likelihood(self) -> float:
        """With the means integrated out, up to a constant."""
        misfit = self.residuals @ self.residuals + MEAN_PRECISION * self.means @ self.means
        return -misfit / 2 - np.log(self.lower.diagonal()).sum() - np.log(self.trend_lower.diagonal()).sum()

    def precision(self) -> tuple[Floats, Floats]:
        """The lower triangle of the precision P with the means integrated out, and P times the values."""
        inverse, _ = lapack.dpotri(self.lower, lower=1)
        columns = np.column_stack([solve_lower(self.trend_lower, self.trend.T).T, self.residuals])
        solved = blas.dtrsm(1.0, self.lower, columns, lower=1, trans_a=1)
        return blas.dsyrk(-1.0, solved[:, :-1], beta=1.0, c=inverse, lower=1, overwrite_c=1), solved[:, -1]
