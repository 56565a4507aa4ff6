"""Cells drawn at random, to check estimates that were learned mostly from doubtful cells."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cellgrade.models.intervals import COVERAGE
from cellgrade.models.predictors import Array
from cellgrade.models.sorting.origins import Origins, Rows, count_before
from cellgrade.models.sorting.outliers import with_outliers
from cellgrade.models.sorting.posterior import Posterior
from cellgrade.models.sorting.promise import CELL_RISKS, Promise

_FEWEST_CELLS = 4
#: At least one in so many of the measured cells is a random one.
_ONE_IN = 5
#: Cells are drawn so many from a group, since it takes two to check that one stands for the other.
_FROM_A_GROUP = 2
#: The audit contradicts the estimates when chance alone would give so many wrong verdicts, or so
#: many missed intervals, less often than this. Verdicts are the promise, so they alarm sooner.
_WRONG_LEVEL, _MISSED_LEVEL = 0.05, 0.01
#: One error may be a typing mistake. It raises every cell's risk, but withdraws no verdict.
_FEWEST_ERRORS = 2
#: Final verdicts fail the audit once their mean risk is so many times the promised share.
_BROKEN_PROMISE = 3


@dataclass(frozen=True)
class Audit:
    """How the audit's cells compare with estimates made without their own measurements."""

    #: The cells drawn, of which `measured` have a capacity so far.
    size: int
    measured: int
    #: How many lie outside their interval; None while there are no estimates.
    missed: int | None = None
    #: How many would have had the wrong verdict.
    wrong: int = 0
    contradicts: bool = False

    @property
    def complete(self) -> bool:
        return self.measured == self.size


def audit_order(origins: Origins) -> Rows:
    """A random pair from each group in random order, then a second pair from each, and so on."""
    order = origins.random_order
    group = origins.group[order]
    turn = count_before(group) // _FROM_A_GROUP  # 0 for a group's first pair, 1 for its second
    _, first, pair = np.unique(np.c_[group, turn], axis=0, return_index=True, return_inverse=True)
    # By turn, and within a turn by where each pair's first cell came in the random order.
    return order[np.lexsort((first[pair], turn))]


def first_size(cells: int) -> int:
    """The size of the audit, until it grows with the cells measured."""
    return min(max(_FEWEST_CELLS, round(math.sqrt(cells) / 2)), cells)


def audit(
    order: Rows, soh: Array, origins: Origins, estimates: Posterior | None, threshold: float
) -> Audit:
    """The audit takes the first cells of `order`, and doubles while it contradicts the estimates.

    `soh` is NaN for a cell not yet measured.
    """
    size = max(first_size(len(soh)), np.isfinite(soh).sum() // _ONE_IN)
    while True:
        drawn = order[:size]
        rows = drawn[np.isfinite(soh[drawn])]
        if estimates is None:
            return Audit(len(drawn), len(rows))
        missed, wrong, contradicts = _compare(rows, soh, origins, estimates, threshold)
        found = Audit(len(drawn), len(rows), missed, wrong, contradicts)
        must_grow = found.contradicts and found.complete
        if not must_grow or size >= len(order):
            return found
        size *= 2


def breaks_promise(standing: NDArray, soh: Array, estimates: Posterior, promise: Promise) -> bool:
    """Whether the final verdicts now look far worse than was promised.

    `standing` has the estimated ones, and "" for other cells. Estimates widen to fit many
    surprises, so the random cells alone may not show this.
    """
    chance, threshold = estimates.chance_above(promise.threshold), promise.threshold
    for risk, sent_by_measurement, share in (
        (1 - chance[standing == "repurpose"], soh >= threshold, promise.wrong_repurpose),
        (chance[standing == "recycle"], soh < threshold, promise.wrong_recycle),
    ):
        promised = share * (len(risk) + sent_by_measurement.sum())
        if risk.sum() > max(_BROKEN_PROMISE * promised, _FEWEST_ERRORS):
            return True
    return False


def _compare(
    rows: Rows, soh: Array, origins: Origins, estimates: Posterior, threshold: float
) -> tuple[int, int, bool]:
    """The missed intervals, the wrong verdicts, and whether either are too many for chance.

    Cells of one group err together, so in that test a group counts once.
    """
    # Outliers among the audit's own cells must not excuse each other.
    others = np.where(np.isin(np.arange(len(soh)), rows), np.nan, soh)
    estimates = with_outliers(estimates, others, origins)
    missed, too_many_missed = _missed_intervals(rows, soh, origins.group, estimates)
    wrong, too_many_wrong = _wrong_verdicts(rows, soh, origins.group, estimates, threshold)
    return missed, wrong, too_many_missed or too_many_wrong


def _missed_intervals(
    rows: Rows, soh: Array, group: Rows, estimates: Posterior
) -> tuple[int, bool]:
    low, high = estimates.interval
    outside = (soh < low) | (soh > high)
    missed = rows[outside[rows]]
    errors = len(set(group[missed]))
    # The binomial chance of so many errors or more.
    by_chance = special.bdtrc(errors - 1, len(rows), 1 - COVERAGE)
    return len(missed), bool(errors >= _FEWEST_ERRORS and by_chance < _MISSED_LEVEL)


def _wrong_verdicts(
    rows: Rows, soh: Array, group: Rows, estimates: Posterior, threshold: float
) -> tuple[int, bool]:
    """Repurposes and recycles are tested apart, among the cells whose risk allows that verdict."""
    chance, good = estimates.chance_above(threshold), soh >= threshold
    count, too_many = 0, False
    for risk, would_be_wrong, highest_risk in (
        (1 - chance, ~good, CELL_RISKS.repurpose),
        (chance, good, CELL_RISKS.recycle),
    ):
        decided = rows[risk[rows] <= highest_risk]
        wrong = decided[would_be_wrong[decided]]
        errors = len(set(group[wrong]))
        # The Poisson chance of so many errors or more, where the risks add up to the expected.
        by_chance = special.pdtrc(errors - 1, risk[decided].sum())
        too_many |= bool(errors >= _FEWEST_ERRORS and by_chance < _WRONG_LEVEL)
        count += len(wrong)
    return count, too_many
