"""The saved form of a Gaussian process: a sum of cosines that follows its mean.

An exact process keeps its training rows, which a saved grader must not hold. So its mean is read at
probes on and around those rows, and a ridge regression on random Fourier features (Rahimi and
Recht, 2007) is fitted to the readings.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cellgrade.models.learners.matern import scaled_distances
from cellgrade.models.predictors import Array

# The numbers of probes and of cosines grow with the training rows, up to a limit.
_FEWEST_PROBES, _PROBES_A_ROW, _MOST_PROBES = 500, 5, 6000
_FEWEST_COSINES, _COSINES_A_ROW, _MOST_COSINES = 200, 2, 1280

#: A probe is a training row plus a random part of the difference of two others. This share of the
#: probes adds at most `_NEAR_REACH` of it. The rest add up to all of it, and so hold the fit steady
#: further out.
_NEAR_SHARE, _NEAR_REACH = 0.85, 0.375
#: So many probes are enough to show in which directions the mean's slope changes, and how widely
#: the probes spread along a direction.
_PROBES_FOR_SLOPES, _PROBES_FOR_SPREAD = 300, 500

#: The angles through which the slowest and the fastest cosine turn, in radians, over one standard
#: deviation of the probes.
_SLOWEST_TURN, _FASTEST_TURN = 0.4, 8
#: How far the cosines favour the directions in which the slope changes most; 0 is not at all.
_FOCUS = 0.33
#: The ridge penalty. It is multiplied by the square of a cosine's turn, to favour a smooth fit.
_DAMPING = 1e-3


class Cosines(NamedTuple):
    """The function cos(points @ frequencies + phases) @ amplitudes."""

    frequencies: Array
    phases: Array
    amplitudes: Array


def fit_cosines(
    mean_at: Callable[[Array], Array], points: Array, alpha: Array, seed: int
) -> Cosines:
    """Cosines that follow `mean_at`, the mean of a process with these `points` and `alpha`."""
    rows, dimensions = points.shape
    random = np.random.default_rng([seed, dimensions])
    probes = _probes(points, random)

    count = min(_MOST_COSINES, _COSINES_A_ROW * rows + _FEWEST_COSINES)
    axes = _axes_of_curvature(probes[-_PROBES_FOR_SLOPES:], points, alpha)
    frequencies = axes @ random.normal(size=(dimensions, count))
    turns = np.geomspace(_SLOWEST_TURN, _FASTEST_TURN, count)
    spread = (probes[-_PROBES_FOR_SPREAD:] @ frequencies).std(axis=0)
    frequencies *= turns / np.maximum(spread, 1e-12)
    phases = random.uniform(0, 2 * np.pi, count)

    # The cosine is taken in single precision, as a saved `Network` takes it.
    features = np.cos((probes @ frequencies + phases).astype(np.float32)).astype(float)
    penalty = np.diag(_DAMPING * count * turns**2)
    cholesky = linalg.cho_factor(features.T @ features + penalty)
    amplitudes = linalg.cho_solve(cholesky, features.T @ mean_at(probes))
    return Cosines(frequencies, phases, amplitudes)


def _probes(points: Array, random: np.random.Generator) -> Array:
    """The training points, and then random ones around them."""
    count = min(_MOST_PROBES, _PROBES_A_ROW * len(points) + _FEWEST_PROBES)
    origin, one, other = points[random.integers(len(points), size=(3, count))]
    stays_near = random.random(count) < _NEAR_SHARE
    reach = np.where(stays_near, _NEAR_REACH, 1.0) * random.random(count)
    return np.r_[points, origin + reach[:, None] * (one - other)]


def _axes_of_curvature(probes: Array, points: Array, alpha: Array) -> Array:
    """The principal axes of the mean's slope, as columns. Each is longer the more that varies."""
    # The slope at a probe is 3 times the sum of alpha * exp(-d) * (point - probe) over the points.
    # The 3 is left out, since the frequencies are scaled afterwards.
    weights = np.exp(-scaled_distances(probes, points)) * alpha
    slopes = weights @ points - weights.sum(axis=1)[:, None] * probes
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(slopes.T)))
    return axes * np.maximum(variances, 1e-30) ** _FOCUS
