"""The distribution of errors on held-out cells. Intervals and probabilities both come from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cellgrade.models.predictors import Array
from cellgrade.models.splits import equal_group_weights

COVERAGE = 0.9
#: At the default risks, the threshold lies outside this interval of every cell that is decided.
_DECIDING_COVERAGE = 0.7
#: The shares of errors at which the distribution is stored: evenly, and then far into the tail.
_TAILS = np.r_[np.linspace(1, 0.12, 45), np.geomspace(0.1, 1e-4, 28)]
#: A group counts for at most this many independent scores.
_MOST_A_GROUP = 10


def _independent_rows(scores: Array, groups: NDArray) -> float:
    """How many independent scores these are worth: from one a group, to all of them."""
    group = np.unique(groups, return_inverse=True)[1]
    sizes = np.bincount(group)
    ranks = np.argsort(np.argsort(scores)) / len(scores)
    between = np.var(np.bincount(group, ranks) / sizes, ddof=1)
    # A group's mean rank varies by 1/12 if its scores are one and the same. The cap keeps a few
    # large groups from passing for a large sample.
    worth = np.clip(1 / (12 * between + 1e-12), 1, min(_MOST_A_GROUP, sizes.mean()))
    return float(len(sizes) * worth)


@dataclass(frozen=True)
class ConformityScores:
    """Conformal quantiles of |error| / scale: a share `tails[i]` of errors exceeds `sizes[i]`.

    Every group has the same weight, however often it was tested, and room is left for one more
    group, the unseen one, to err more than any so far. MAPIE treats rows as exchangeable and gives
    no distribution, which is why it is not used.
    """

    tails: Array
    sizes: Array

    @classmethod
    def fit(cls, scores: Array, groups: NDArray) -> ConformityScores:
        count = _independent_rows(scores, groups)
        order = np.argsort(scores)
        ranked = np.r_[0, scores[order]]
        within = np.r_[0, np.cumsum(equal_group_weights(groups)[order])]
        beyond = 1 - within * count / (count + 1)
        sizes = np.interp(-_TAILS, -beyond, ranked)
        # Past the largest score the data say nothing: continue with an exponential tail.
        sizes += max(scores.mean(), 1e-3) * np.maximum(np.log(beyond[-1] / _TAILS), 0)
        return cls(_TAILS, sizes + 1e-6 * np.arange(len(sizes)))  # strictly rising

    def half_width(self, scale: Array | float, coverage: float = COVERAGE) -> Array:
        return np.interp(coverage - 1, -self.tails, self.sizes) * np.asarray(scale)

    def scale_of_shift(self, shift: Array | float) -> Array:
        """What to add to a scale, so that verdicts hold if every estimate is off by this much.

        A shift that all tests share does not average out, so it is added whole.
        """
        return np.asarray(shift) / self.half_width(1, _DECIDING_COVERAGE)

    def chance_above(self, margin: Array, scale: Array) -> Array:
        """The probability that the truth is above a threshold `margin` below the estimate."""
        wrong_side = np.interp(np.abs(margin) / scale, self.sizes, self.tails) / 2
        return np.where(margin >= 0, 1 - wrong_side, wrong_side)
