"""One Gaussian process, at several ratios of signal to noise.

    warped SOH = offset + mean + signal + noise

The offset is given, such as a grader's estimate. The mean is one unknown number for all cells. The
measured cells then have the covariance

    unit variance * K_y, where K_y = ratio * kernel + diag(noise)

The unit variance is unknown too. It is integrated out over an inverse gamma prior, and the mean
over a flat one, so that predictions are Student t.

Equation numbers are those of Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006.
The mean is their one explicit basis function, of ones (section 2.7).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cellgrade.models.predictors import Array
from cellgrade.models.sorting.kernel import Kernel
from cellgrade.models.sorting.origins import Rows

#: The noise expected before any cell is measured, in SOH.
PRIOR_NOISE = 0.02


class Prediction(NamedTuple):
    """One row a cell, one column a ratio."""

    centre: Array
    #: The squared scale of the Student t, and the part of it that is noise.
    variance: Array
    noise: Array


class Process:
    """All ratios are worked out together: they are the last dimension of each array.

    One eigendecomposition inverts K_y at every ratio. Scale the kernel to unit noise, and let `E`
    be its eigenvectors, scaled likewise. Then

        K_y⁻¹ = E @ diag(1 / (1 + ratio * eigenvalues)) @ E.T

    Below, a vector v is "rotated" when it is held as `E.T @ v`, and "solved" when that has also
    been multiplied by the diagonal. So u' K_y⁻¹ v is `rotated_u @ solved_v`, and K_y⁻¹ v is
    `E @ solved_v`.
    """

    def __init__(
        self,
        kernel: Kernel,
        measured: Rows,
        noise: Array,
        offset: Array,
        ratios: Array,
        prior_cells: int,
    ) -> None:
        """Do the part of the work that does not depend on the measurements.

        Args:
            measured: The positions of the measured cells.
            noise: The noise of every cell, where 1 is one unit variance.
            offset: The offset of every cell.
            prior_cells: As how many measured cells the belief in `PRIOR_NOISE` counts.
        """
        self.kernel, self.ratios = kernel, ratios
        self._measured, self._noise, self._offset = measured, noise, offset
        self._prior_cells = prior_cells
        #: The degrees of freedom of the Student t. The mean takes one.
        self.freedom = len(measured) - 1 + prior_cells

        covariance = kernel.covariance(measured, measured)
        np.fill_diagonal(covariance, kernel.variance(measured))
        scaling = noise[measured] ** -0.5  # to unit noise
        eigenvalues, eigenvectors = np.linalg.eigh(covariance * scaling * scaling[:, None])
        eigenvalues = np.maximum(eigenvalues, 0)  # rounding can leave one just below zero
        self._eigenvectors = eigenvectors * scaling[:, None]
        self._diagonal = 1 / (1 + eigenvalues[:, None] * ratios)
        self._log_determinant = np.log(noise[measured]).sum() - np.log(self._diagonal).sum(axis=0)

        self._rotated_ones = self._eigenvectors.sum(axis=0)
        self._solved_ones = self._rotated_ones[:, None] * self._diagonal
        #: 1' K_y⁻¹ 1: one over the variance that the measurements leave in the mean.
        self._mean_precision = self._rotated_ones @ self._solved_ones

    def fit(self, targets: Array) -> Array:
        """Learn the measured cells' warped SOH. Returns the log evidence of each ratio."""
        self._targets = targets
        rotated_targets = (targets - self._offset[self._measured]) @ self._eigenvectors
        # The mean, by generalised least squares: 1' K_y⁻¹ y over 1' K_y⁻¹ 1.
        self._mean = rotated_targets @ self._solved_ones / self._mean_precision
        rotated_residuals = rotated_targets[:, None] - self._rotated_ones[:, None] * self._mean
        self._solved_residuals = rotated_residuals * self._diagonal

        # The sum of squares, over the degrees of freedom, estimates the unit variance.
        prior_squares = self._prior_cells * PRIOR_NOISE**2
        residual_squares = (rotated_residuals * self._solved_residuals).sum(axis=0)
        self._sum_of_squares = prior_squares + residual_squares

        # (2.45), with the unit variance integrated out of the data fit.
        posterior_integral = log_gamma_integral(self.freedom, self._sum_of_squares)
        prior_integral = log_gamma_integral(self._prior_cells, prior_squares)
        complexity = (self._log_determinant + np.log(self._mean_precision)) / 2
        return posterior_integral - prior_integral - complexity

    def predict(self, rows: Rows) -> Prediction:
        """Of cells that are not measured: (2.25) and (2.26), with the mean's terms from (2.42)."""
        rotated_kernel = self.kernel.covariance(rows, self._measured) @ self._eigenvectors
        signal = self.ratios * (rotated_kernel @ self._solved_residuals)
        centre = self._offset[rows, None] + self._mean + signal

        # The four parts of the variance, each in units of the unit variance.
        noise = self._noise[rows, None]
        prior_signal = self.ratios * self.kernel.variance(rows)[:, None]
        explained = self.ratios**2 * (rotated_kernel**2 @ self._diagonal)
        # The prediction is a weighted sum of the measurements, and the mean has the weight left.
        weight_of_mean = 1 - self.ratios * (rotated_kernel @ self._solved_ones)
        from_mean = weight_of_mean**2 / self._mean_precision

        unit_variance = self._sum_of_squares / self.freedom
        variance = unit_variance * (noise + prior_signal - explained + from_mean)
        return Prediction(centre, variance, unit_variance * noise)

    def leave_one_out(self) -> tuple[Prediction, Array]:
        """Of each measured cell from all the others (5.12), and its part of the log evidence."""
        precision = self._leave_one_out_precision
        error = self._eigenvectors @ self._solved_residuals / precision
        centre = self._targets[:, None] - error

        # The unit variance, too, is estimated without the cell.
        others_squares = self._sum_of_squares - error**2 * precision
        others_freedom = self.freedom - 1
        unit_variance = others_squares / others_freedom
        noise = self._noise[self._measured, None]

        # The evidence of all the cells, less that of the others.
        log_evidence = (
            log_gamma_integral(self.freedom, self._sum_of_squares)
            - log_gamma_integral(others_freedom, others_squares)
            + np.log(precision) / 2
        )
        return Prediction(centre, unit_variance / precision, unit_variance * noise), log_evidence

    @cached_property
    def _leave_one_out_precision(self) -> Array:
        """The diagonal of K_y⁻¹, less what is lost by not knowing the mean."""
        with_known_mean = self._eigenvectors**2 @ self._diagonal
        lost = (self._eigenvectors @ self._solved_ones) ** 2 / self._mean_precision
        return with_known_mean - lost


def log_gamma_integral(freedom: Array | float, squares: Array | float) -> Array:
    """What integrating out an unknown variance leaves: log(Γ(freedom / 2) squares^(-freedom / 2)).

    This is the normalising constant of an inverse gamma distribution, without a power of 2 that is
    the same for all the hypotheses that are compared.
    """
    return special.gammaln(freedom / 2) - freedom / 2 * np.log(squares)
