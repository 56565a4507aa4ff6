"""The Matérn 3/2 kernel, and the inverse of its matrix.

    k = (1 + d) exp(-d), where d is √3 times the distance between two points

This is equation 4.17 of Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006, with
a length scale of 1: the points are inputs that have already been divided by their length scales.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from cellgrade.models.predictors import Array


def scaled_distances(a: Array, b: Array, out: Array | None = None) -> Array:
    """The `d` of the formula, from each row of `a` to each row of `b`."""
    # d² = 3 |a - b|² = -6 a·b + 3 |a|² + 3 |b|², and one matrix product adds up all three terms.
    left = np.c_[a, (a * a).sum(axis=1), np.ones(len(a))]
    right = np.c_[-6 * b, np.full(len(b), 3), 3 * (b * b).sum(axis=1)]
    squared = np.matmul(left, right.T, out=out)
    np.abs(squared, out=squared)  # rounding can leave a zero distance just below zero
    return np.sqrt(squared, out=squared)


def matern(a: Array, b: Array) -> Array:
    """The correlation of each row of `a` with each row of `b`."""
    distance = scaled_distances(a, b)
    return (1 + distance) * np.exp(-distance)


def invert_in_place(kernel: Array, noise: Array | float) -> tuple[Array, float]:
    """Invert a kernel matrix with `noise` added to its diagonal. The matrix is overwritten.

    Returns one triangle of the inverse with its diagonal halved, so that the whole inverse is
    `triangle + triangle.T`; and half the logarithm of the determinant.
    """
    diagonal = np.diag_indices(len(kernel))
    kernel[diagonal] += noise
    # The transpose is the same matrix in Fortran's order, which LAPACK can use without a copy.
    cholesky = linalg.cholesky(kernel.T, lower=True, overwrite_a=True, check_finite=False)
    half_log_determinant = float(np.log(cholesky[diagonal]).sum())
    triangle, _ = linalg.lapack.dpotri(cholesky, lower=1, overwrite_c=1)
    triangle[diagonal] /= 2
    return triangle.T, half_log_determinant


def noisy_inverse(kernel: Array, noise: Array | float) -> Array:
    """The whole inverse of a kernel matrix with `noise` added to its diagonal."""
    triangle, _ = invert_in_place(kernel.copy(), noise)
    return triangle + triangle.T
