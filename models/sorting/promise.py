"""Verdicts that keep a promise about the whole lot."""

from __future__ import annotations

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from pydantic import Field

from cellgrade.features.sets import Options
from cellgrade.models.predictors import Array
from cellgrade.models.sorting.origins import Mask, Rows


class Risks(NamedTuple):
    """The highest chance of being wrong with which one cell may get each verdict."""

    repurpose: float
    recycle: float


#: These hold however much room the lot's promise leaves. A wrong recycle costs only the cell.
CELL_RISKS = Risks(repurpose=0.2, recycle=0.3)


class Promise(Options):
    """The highest expected share of wrong verdicts among all the cells sent each way."""

    threshold: float = Field(default=0.8, gt=0, le=1.2)
    wrong_repurpose: float = Field(default=0.02, ge=0, lt=0.5)
    wrong_recycle: float = Field(default=0.05, ge=0, lt=0.5)


def verdicts(
    chance: Array, settled: Array, eligible: Mask, promise: Promise, risks: Risks
) -> Array:
    """Each cell's decision. The surest `eligible` cells get a verdict, while the promise holds.

    Args:
        chance: That of being over the threshold; 1 or 0 for a measured cell.
        settled: The verdicts that are measured or final, and "" elsewhere. They count at their
            risk, so measured cells, which are never wrong, make room for others.
    """
    decision = np.where(settled == "", "retest", settled).astype(object)
    for verdict, risk, highest, share in (
        ("repurpose", 1 - chance, risks.repurpose, promise.wrong_repurpose),
        ("recycle", chance, risks.recycle, promise.wrong_recycle),
    ):
        rows = np.flatnonzero(eligible & (settled == "") & (risk <= highest))
        rows = rows[np.argsort(risk[rows], kind="stable")]
        settled_risks = risk[settled == verdict]
        # Entry k of these two is for sending the k + 1 surest cells as well as the settled ones.
        expected_wrong = np.nansum(settled_risks) + np.cumsum(risk[rows])
        sent = len(settled_risks) + np.arange(1, len(rows) + 1)
        keeps_promise = np.flatnonzero(expected_wrong < share * sent)
        if len(keeps_promise):
            decision[rows[: keeps_promise[-1] + 1]] = verdict
    return decision


def tests_needed(chance: Array, settled: Array, queue: Rows, promise: Promise, risks: Risks) -> int:
    """How far down the `queue` testing must go, if each test turns out on its likelier side."""
    likelier = np.where(chance >= 0.5, "repurpose", "recycle")

    def finishes(count: int) -> bool:
        tested = np.isin(np.arange(len(chance)), queue[:count])
        chance_then = np.where(tested, chance >= 0.5, chance)
        settled_then = np.where(tested, likelier, settled)
        return "retest" not in verdicts(chance_then, settled_then, ~tested, promise, risks)

    # A binary search for the least count that finishes the lot.
    return bisect_left(range(len(queue)), True, key=finishes)
