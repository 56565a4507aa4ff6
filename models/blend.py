"""Choosing and weighting learners from their held-out estimates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from cellgrade.models.predictors import Array

#: The loss of each row, for each row of a matrix of estimates; the second argument is the truth.
Loss = Callable[[Array, Array], Array]

#: The selection is run so many times, and each run picks so many learners, repeats allowed.
_RESAMPLES, _PICKS = 48, 6
#: A run chooses among half of the learners, but no fewer than this.
_FEWEST_OFFERED = 4
#: Scores that part the classes perfectly would otherwise get an infinite slope.
_STEEPEST_PLATT_SLOPE = 50
_LEAST_WEIGHT = 0.04  # a smaller part is not worth its time at grading


def absolute_error(estimate: Array, truth: Array) -> Array:
    return np.abs(estimate - truth)


def verdict_loss(threshold: float, width: float) -> Loss:
    """The Brier score of estimates whose errors have a logistic distribution of this width."""

    def brier_score(estimate: Array, truth: Array) -> Array:
        chance_above = special.expit((estimate - threshold) / width)
        return (chance_above - (truth >= threshold)) ** 2

    return brier_score


def platt(score: Array, above: NDArray[np.bool_]) -> tuple[float, float]:
    """The slope and intercept that turn a classifier's held-out scores into calibrated log odds."""
    ones, zeros = above.sum(), (~above).sum()
    # The targets of Platt (1999) fall short of 0 and 1, the more so for a small class.
    target = np.where(above, (ones + 1) / (ones + 2), 1 / (zeros + 2))

    def cross_entropy(line: Array) -> float:
        log_odds = line[0] * score + line[1]
        return float((np.logaddexp(0, log_odds) - target * log_odds).mean())

    bounds = [(0, _STEEPEST_PLATT_SLOPE), (None, None)]
    slope, intercept = optimize.minimize(cross_entropy, [1.0, 0.0], bounds=bounds).x
    return float(slope), float(intercept)


def blend_weights(estimates: Array, truth: Array, groups: NDArray, loss: Loss, seed: int) -> Array:
    """One weight for each row of `estimates`: greedy selection, averaged over resampled groups.

    This is the bagged ensemble selection of Caruana and others (2004). Each run also sees only some
    of the learners. Both keep one that wins by the luck of a few cells from taking all the weight.
    """
    random = np.random.default_rng(seed)
    _, group = np.unique(groups, return_inverse=True)
    learners = len(estimates)
    times_picked = np.zeros(learners)
    for _ in range(_RESAMPLES):
        # The Bayesian bootstrap: each group gets a random weight, which all its rows share.
        row_weights = random.exponential(size=group.max() + 1)[group]
        offered = random.permutation(learners)[: max(_FEWEST_OFFERED, learners // 2)]
        sum_of_picked = np.zeros(len(truth))
        for pick in range(1, _PICKS + 1):
            trial_blends = (sum_of_picked + estimates[offered]) / pick
            best = offered[np.argmin(loss(trial_blends, truth) @ row_weights)]
            sum_of_picked += estimates[best]
            times_picked[best] += 1
    fewest_picks = min(_LEAST_WEIGHT * times_picked.sum(), times_picked.max())
    times_picked[times_picked < fewest_picks] = 0
    return times_picked / times_picked.sum()
