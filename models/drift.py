"""Whether a batch as a whole is the product that an estimator was trained on.

Worn cells, healthy ones and any one charge level are all that product. So the inputs are first
cleared of what charge and estimated SOH explain, and the batch is known by its mean residual.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cellgrade.models.predictors import Array

_ROWS_A_KNOT, _MOST_KNOTS = 60, 12  # of the piecewise linear trend with the charge level
_FARTHEST = 8.0  # standard deviations; a few wild rows must not make a batch drift
_RIDGE, _RIDGE_FEW_ROWS = 0.02, 0.5  # added to each variance; more for few rows a dimension
_BENIGN_WEIGHT = 0.5  # a benign shift then counts for under 1.5 standard deviations
#: A part of the training tests that is a share p of them has a mean residual of at most
#: sqrt((1 - p) / p) standard deviations. So no campaign or bench of 7 % of them lies this far out.
_DISTANCE = 3.6
#: The share of tests out of distribution that is drift by itself.
_UNKNOWN_SHARE = 0.5


@dataclass(frozen=True)
class DriftModel:
    """A regression of the inputs on charge level and SOH, and the covariance of what it leaves."""

    knots: Array
    soh_mean: float
    soh_scale: float
    slopes: Array
    whitener: Array
    groups: int

    @classmethod
    def fit(
        cls,
        x: Array,
        level: Array,
        soh: Array,
        groups: int,
        splits: Iterable[tuple[NDArray, ...]],
        benign: Array,
    ) -> DriftModel:
        """`level` is one column, or none. Held-out residuals come out at unit size.

        Each row of `benign` is a shift of a whole batch, by its bench, that is to count for little.
        """

        def fitted_on(rows: NDArray) -> DriftModel:
            return cls._regression(x[rows], level[rows], soh[rows], groups, benign)

        held_out = np.concatenate(
            [fitted_on(train).residuals(x[held], level[held], soh[held]) for train, held in splits]
        )
        typical_size = np.median((held_out**2).mean(axis=1)) ** 0.5
        model = fitted_on(np.arange(len(x)))
        return replace(model, whitener=model.whitener / max(typical_size, 1.0))

    @classmethod
    def _regression(
        cls, x: Array, level: Array, soh: Array, groups: int, benign: Array
    ) -> DriftModel:
        """A ridge regression, and the whitener of its residuals on these same rows."""
        rows, width = x.shape
        count = int(np.clip(rows // _ROWS_A_KNOT, 2, _MOST_KNOTS))
        knots = np.unique(np.quantile(level, np.linspace(0, 1, count)) if level.size else 0)
        soh_mean, soh_scale = soh.mean(), soh.std() or 1.0
        basis = _basis(level, (soh - soh_mean) / soh_scale, knots)
        clipped = x.clip(-_FARTHEST, _FARTHEST)
        slopes = np.linalg.solve(basis.T @ basis + np.eye(basis.shape[1]), basis.T @ clipped)

        residuals = clipped - basis @ slopes
        covariance = residuals.T @ residuals / rows + _BENIGN_WEIGHT * benign.T @ benign
        ridge = min(1.0, _RIDGE + _RIDGE_FEW_ROWS * (width / rows) ** 2)
        precision = np.linalg.inv(covariance + ridge * np.eye(width))
        return cls(knots, soh_mean, soh_scale, slopes, np.linalg.cholesky(precision), groups)

    def residuals(self, x: Array, level: Array, soh: Array) -> Array:
        """What charge level and SOH do not explain of the inputs, in standard deviations."""
        basis = _basis(level, (soh - self.soh_mean) / self.soh_scale, self.knots)
        return (x.clip(-_FARTHEST, _FARTHEST) - basis @ self.slopes) @ self.whitener

    def distance(self, mean_residual: Array, cells: int) -> float:
        """The length of a lot's mean residual, where 1 is the limit of drift.

        A mean of few cells, in the lot or in training, is some way from zero by chance alone. The
        squared length that chance would give is taken off, and then one standard error.
        """
        by_chance = len(mean_residual) * (1 / cells + 1 / self.groups)
        length = np.sqrt(max(float(mean_residual @ mean_residual) - by_chance, 0.0))
        standard_error = cells**-0.5
        return float(max(length - standard_error, 0.0) / _DISTANCE)


def _basis(level: Array, standardised_soh: Array, knots: Array) -> Array:
    """The regressors: a piecewise linear function of the level, another times SOH, and SOH²."""
    at = level[:, 0] if level.size else np.zeros(len(standardised_soh))
    # Each hat function is 1 at its own knot, and falls in a straight line to 0 at the next.
    hats = np.column_stack([np.interp(at, knots, heights) for heights in np.eye(len(knots))])
    health = standardised_soh.clip(-_FARTHEST / 2, _FARTHEST / 2)
    return np.c_[hats, hats * health[:, None], health**2]


def has_drifted(distance: float, unknown_share: float, cells: int) -> bool:
    """Either sign is enough alone, and so are both when each falls a little short."""
    standard_error = 0.5 * cells**-0.5  # the largest that a share of so many cells can have
    share = max(unknown_share - standard_error, 0)
    return bool(np.hypot(distance, share / _UNKNOWN_SHARE) > 1)
