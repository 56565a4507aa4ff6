"""Cells far from their estimate. What ails them shows nowhere, so any other cell may be one too."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cellgrade.models.predictors import Array
from cellgrade.models.sorting.origins import Origins
from cellgrade.models.sorting.posterior import Posterior

#: The share of cells expected at each of `OUTLIER_SHIFTS` from their group, before any is measured:
#: one in eight in all, mostly below it. It applies as far as the estimates rest on groups.
_PRIOR_SHARES = np.array([0.005, 0.01, 0.015, 0.025, 0.025, 0.015, 0.01, 0.01, 0.005])
#: At least this part of it applies where products learn from each other, and may be unlike.
_BETWEEN_PRODUCTS = 0.3
#: How many measured cells that belief is worth.
_PRIOR_CELLS = 30
#: So many usual cells are supposed in any case, so that one error among the first does not rule.
_USUAL_CELLS = 12
_EM_STEPS = 100


def with_outliers(estimates: Posterior, soh: Array, origins: Origins) -> Posterior:
    """With the share of each kind of outlier that best explains the measured cells' errors.

    These are the weights of a mixture, found by expectation-maximisation.
    """
    densities = estimates.densities(soh)[np.isfinite(soh)]
    least_weight = _BETWEEN_PRODUCTS if origins.several_products else 0.0
    prior_weight = max(estimates.group_share.mean(), least_weight)
    prior_counts = prior_weight * _PRIOR_CELLS * _with_usual(_PRIOR_SHARES)
    prior_counts[0] += _USUAL_CELLS
    shares = _with_usual(_PRIOR_SHARES)
    for _ in range(_EM_STEPS):
        membership = densities * shares
        membership /= membership.sum(axis=1, keepdims=True)
        counts = prior_counts + membership.sum(axis=0)
        shares = counts / counts.sum()
    return replace(estimates, outlier_shares=shares[1:])


def _with_usual(outlier_shares: Array) -> Array:
    """The share of the usual cells, followed by those of the outliers."""
    return np.r_[1 - outlier_shares.sum(), outlier_shares]
