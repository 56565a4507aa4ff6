"""The order in which undecided cells are worth a capacity test."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.models.predictors import Array
from cellgrade.models.sorting.inputs import CellInputs, clusters
from cellgrade.models.sorting.origins import Mask, Origins, Rows, count_before, total_by
from cellgrade.models.sorting.posterior import Posterior

#: Doubts that agree to so many digits are a tie, which the random order breaks.
_DIGITS = 9
#: Of a few large groups, one cell in so many may be tested at once, to save rounds.
_AT_ONCE_ONE_IN = 4


def spanning(cells: CellInputs, taken: Mask, count: int) -> Rows:
    """A typical cell of each of `count` clusters that has none taken, from the edge inwards."""
    if taken.all():
        return np.array([], np.intp)
    points = cells.points
    cluster, typical = clusters(points, count)
    typical = typical[~np.isin(cluster[typical], cluster[taken])]
    return typical[np.argsort(-(points[typical] ** 2).sum(axis=1), kind="stable")]


def most_doubtful(chance: Array, undecided: Mask, estimates: Posterior, origins: Origins) -> Rows:
    """The cells, first those whose test removes most doubt: their own, and some of their group's.

    A cell's doubt is the chance that its likelier verdict is wrong.
    """
    doubt = np.minimum(chance, 1 - chance) * undecided
    shared = (1 - estimates.own_share) * estimates.group_share
    doubt_of_fellows = total_by(origins.group, doubt) - doubt
    removed = doubt + shared * doubt_of_fellows
    return np.lexsort((origins.draw, -removed.round(_DIGITS)))


def spread(audited: Rows, others: Rows, group: Rows) -> Rows:
    """The audit's cells, then one of each group before a second of any: one may decide the rest."""
    queue = pd.unique(np.r_[audited, others])
    turn = np.where(np.isin(queue, audited), -1, count_before(group[queue]))
    return queue[np.argsort(turn, kind="stable")]


def worth_testing(queue: Rows, group: Rows) -> int:
    """How much of a `spread` queue to test before its results are seen: a cell of each group."""
    return max(len(np.unique(group[queue])), len(queue) // _AT_ONCE_ONE_IN)
