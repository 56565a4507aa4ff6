"""Some groups are uniform and others are not; some products are easy to estimate and others hard.

The Gaussian processes give them all one noise. Here each gets a variance of its own, with an
inverse gamma prior, learned from the errors on its own measured cells. So predictions have heavy
tails until a group or product has shown how much its cells scatter.

`learned` is the warped SOH of the measured cells, with outliers drawn in, and NaN for the others.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cellgrade.models.predictors import Array
from cellgrade.models.sorting.origins import Origins, Rows, total_by
from cellgrade.models.sorting.posterior import Posterior, warped
from cellgrade.models.sorting.process import log_gamma_integral

#: The possible degrees of freedom of the groups' prior, averaged by their evidence: from variances
#: that differ a hundredfold between groups, to nearly the same in all.
_GROUP_FREEDOM = np.array([2.2, 2.5, 3, 4, 6, 12, 50])
#: The prior sum of squares that gives each of them a mean variance of 1.
_GROUP_SQUARES = _GROUP_FREEDOM - 2
#: What other products show of a product's errors is worth so many of its own measured cells.
_BORROWED_CELLS = 2


class _Errors(NamedTuple):
    """How many standardised errors there are, and their sum of squares."""

    number: NDArray
    squares: NDArray


def with_product_scatter(estimates: Posterior, learned: Array, origins: Origins) -> Posterior:
    """Widen the estimates of a product that fits worse than the rest. None is narrowed."""
    if len(np.unique(origins.product)) == 1:
        return estimates
    _, others = _errors(estimates, learned, origins.product)
    freedom = _BORROWED_CELLS + others.number
    factor = np.maximum((_BORROWED_CELLS + others.squares) / freedom, 1)
    return _rescaled(estimates, 1 - estimates.group_share, factor, 1 / freedom)


def with_group_scatter(
    estimates: Posterior, learned: Array, soh: Array, origins: Origins
) -> Posterior:
    """Narrow the estimates of a group that proves uniform, and widen those of one that does not.

    An outlier counts in full against its own group, but as `learned` in the prior of all groups.
    """
    learned = np.where(origins.grouped, learned, np.nan)
    groups, _ = _errors(estimates, learned, origins.group)
    _, others = _errors(estimates, warped(soh), origins.group)
    weights = _prior_weights(groups)
    # A row for each cell, and a column for each prior.
    freedom = _GROUP_FREEDOM + others.number[:, None]
    factor = (_GROUP_SQUARES + others.squares[:, None]) / freedom

    # The scatter rules the cell's own noise, and that of the mean of its group's measured cells.
    measured = np.isfinite(learned)
    fellows = total_by(origins.group, measured) - measured
    of_their_mean = np.where(fellows > 0, estimates.own_share / np.maximum(fellows, 1), 0)
    share = np.where(origins.grouped, np.minimum(estimates.own_share + of_their_mean, 1), 0)
    return _rescaled(estimates, share, factor @ weights, (1 / freedom) @ weights)


def _prior_weights(groups: _Errors) -> Array:
    """How probable each of `_GROUP_FREEDOM` is, given the errors of all the groups."""
    freedom = _GROUP_FREEDOM + groups.number[:, None]
    squares = _GROUP_SQUARES + groups.squares[:, None]
    prior_integral = log_gamma_integral(_GROUP_FREEDOM, _GROUP_SQUARES)
    log_evidence = log_gamma_integral(freedom, squares) - prior_integral
    return special.softmax(log_evidence.sum(axis=0))


def _errors(estimates: Posterior, learned: Array, labels: Rows) -> tuple[_Errors, _Errors]:
    """The errors of each label; and for each cell, those of its label without its own."""
    measured = np.isfinite(learned)
    squared = np.where(measured, (learned - estimates.centre) / estimates.scale, 0) ** 2
    # An error tells of scatter as far as it is the cell's own: not at all for the only measured
    # cell of a pack, and by half for each of two.
    telling = measured * estimates.own_share
    count, squares = np.bincount(labels, telling), np.bincount(labels, telling * squared)
    others = np.maximum(count[labels] - measured, 0)
    others_squares = np.where(others > 0, np.maximum(squares[labels] - squared, 0), 0)
    return _Errors(count, squares), _Errors(others, others_squares)


def _rescaled(
    estimates: Posterior, share: Array, factor: Array, inverse_freedom: Array
) -> Posterior:
    """This `share` of each variance times a `factor`, which is itself uncertain."""
    # The degrees of freedom of a sum of variances, after Welch and Satterthwaite.
    inverse_freedom = np.maximum(share**2 * inverse_freedom, 1 / estimates.freedom)
    scale = estimates.scale * np.sqrt(1 - share + share * factor)
    return replace(estimates, scale=scale, freedom=1 / inverse_freedom)
