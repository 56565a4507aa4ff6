"""One round for one series: the verdicts so far, which are final, and the cells to test next."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cellgrade.models.predictors import Array
from cellgrade.models.sorting.audit import Audit, audit, audit_order, breaks_promise, first_size
from cellgrade.models.sorting.hypotheses import GraderEstimates
from cellgrade.models.sorting.inputs import CellInputs
from cellgrade.models.sorting.origins import Mask, Origins, Rows, total_by
from cellgrade.models.sorting.posterior import Posterior
from cellgrade.models.sorting.promise import CELL_RISKS, Promise, Risks, tests_needed, verdicts
from cellgrade.models.sorting.queue import most_doubtful, spanning, spread, worth_testing
from cellgrade.models.sorting.series_estimates import estimate

#: No cell is decided from fewer measured ones than this, unless a grader passes the audit.
FEWEST_MEASURED = 8
#: The estimates are relied on once the probability of no signal is under its prior, of 1 in 8.
_NO_SIGNAL = 0.12
#: A grader passes the audit when it is this probably the better guide, and no audited cell is
#: further from its estimate than so many of its standard deviations.
_GRADER_WEIGHT, _GRADER_DEVIATIONS = 0.8, 2.5
#: By default a round tests one cell in so many, and no fewer than a small cycler holds.
_ROUND_ONE_IN, _SMALLEST_ROUND = 25, 4
#: A verdict is final early if its own risk is at most this part of the promised share. The rest is
#: a margin for later measurements, which may raise that risk.
_FINAL_RISK = 0.5
#: None is final early from fewer measured cells: the first estimates move too much.
_FEWEST_FOR_FINAL = 16
#: Nor is one of a cell that the audit would draw if it grew so many times.
_AUDIT_GROWTH = 2
#: It takes so many measured cells to show whether a group is uniform.
_FEWEST_OF_A_GROUP = 2

#: Only in the last two states can an estimate become a verdict.
#: - "starting": too few cells are measured.
#: - "unaudited": the audit is not done, and all measured cells lie on one side of the threshold.
#: - "contradicted": the audit contradicts the estimates.
#: - "no signal": it may well be that nothing known of the cells tells their capacity.
#: - "estimating": the estimates are relied on.
State = Literal["starting", "unaudited", "contradicted", "no signal", "estimating"]


@dataclass(frozen=True)
class Round:
    """Arrays run over the series' own cells. A measured cell's estimate is made without it."""

    state: State
    measured: Mask
    soh: Array
    soh_low: Array
    soh_high: Array
    #: The chance of being over the threshold: 1 or 0 for a measured cell.
    chance: Array
    decision: NDArray
    #: Whether the verdict may be acted on now.
    final: Mask
    #: The cells that wait for a first measurement of their product.
    new_product: Mask
    audited: Mask
    audit: Audit
    #: The positions of the cells to retest, the most useful first.
    queue: Rows
    #: How many of the queue to test before the next round, where the operator does not say.
    batch: int
    #: The most of the queue to test, whatever the operator says: the rest may well be spared.
    most: int
    #: How many more tests the series will likely take; None while it is too early to tell.
    needed: int | None
    estimates: Posterior | None
    origins: Origins


def sort_round(
    cells: CellInputs,
    soh: Array,
    promise: Promise,
    grader: GraderEstimates | None = None,
    origins: Origins | None = None,
    standing: NDArray | None = None,
) -> Round:
    """The same arguments give the same round.

    Args:
        soh: Each cell's measurement, or NaN.
        origins: By default one product, and no groups.
        standing: The verdicts that were final in an earlier round, and "" elsewhere.
    """
    origins = origins or Origins.of(cells.ids)
    standing = np.full(len(soh), "") if standing is None else standing
    estimates = _estimates(cells, origins, soh, grader)
    learned_from = int(np.isfinite(soh).sum())
    has_help = grader is not None or bool(origins.lent.any())

    # Lent cells have done their part in the estimates. The rest is about the series' own cells.
    own = ~origins.lent
    cells, origins, soh, standing = cells.take(own), origins.take(own), soh[own], standing[own]
    measured, good = np.isfinite(soh), soh >= promise.threshold
    standing = np.where(measured, "", standing)

    order, checked = _audit(soh, origins, standing, estimates, promise)
    drawn = order[: checked.size]
    audited = np.isin(np.arange(len(soh)), drawn)
    state = _state(estimates, checked, good[measured])
    deciding = state in ("estimating", "no signal")

    # The verdicts. A failed audit withdraws even those that were final.
    chance, risks = _chances(state, estimates, soh, promise)
    standing = np.where(checked.contradicts, "", standing)
    settled = np.select([good, measured], ["repurpose", "recycle"], standing)
    new_product = total_by(origins.product, measured) == 0
    eligible = ~audited & ~new_product & deciding
    if grader is not None and learned_from < FEWEST_MEASURED:
        eligible &= grader.known[own]
    if estimates is not None:
        needs_no_room = (chance < 0.5) | (1 - chance <= promise.wrong_repurpose)
        eligible &= needs_no_room | ~_may_err_as_a_pack(cells, origins, estimates, measured)
    decision = verdicts(chance, settled, eligible, promise, risks)
    undecided = decision == "retest"

    finished = not undecided.any()
    final = (settled != "") | finished
    if state == "estimating" and learned_from >= _FEWEST_FOR_FINAL:
        final |= _sure(decision, chance, promise) & _past_the_audit(order, checked, measured)

    # Which cells to test next: the audit's, and then the others in the order of their use.
    if estimates is None:
        typical = spanning(cells, measured | audited, FEWEST_MEASURED)
        by_use = np.r_[typical, origins.random_order]
    elif state == "no signal":
        by_use = origins.random_order
    else:
        by_use = most_doubtful(chance, undecided, estimates, origins)
    queue = spread(drawn[undecided[drawn]], by_use[undecided[by_use]], origins.group)

    # How many of them.
    left_to_audit = checked.size - checked.measured
    batch = _batch(state, len(soh), learned_from, left_to_audit, has_help)
    most = max(len(queue), 1)
    if estimates and deciding and estimates.rests_on_groups:
        most = max(worth_testing(queue, origins.group), left_to_audit, _SMALLEST_ROUND)
    needed = None if len(queue) else 0
    if deciding and len(queue):
        needed = max(tests_needed(chance, settled, queue, promise, risks), left_to_audit, 1)

    unknown = np.full(len(soh), np.nan)
    low, high = estimates.interval if estimates else (unknown, unknown)
    return Round(
        state=state,
        measured=measured,
        soh=estimates.soh if estimates else unknown,
        soh_low=low,
        soh_high=high,
        chance=chance,
        decision=decision,
        final=final,
        new_product=new_product,
        audited=audited,
        audit=checked,
        queue=queue,
        batch=min(batch, most),
        most=most,
        needed=needed,
        estimates=estimates,
        origins=origins,
    )


def _estimates(
    cells: CellInputs, origins: Origins, soh: Array, grader: GraderEstimates | None
) -> Posterior | None:
    """None while too few cells are measured.

    Once the audit's first cells are measured, lent cells or a grader can make up for the rest.
    """
    measured, own = np.isfinite(soh), ~origins.lent
    if measured[own].sum() >= FEWEST_MEASURED:
        return estimate(cells, origins, soh, grader)
    first_audit = audit_order(origins.take(own))[: first_size(own.sum())]
    if measured[own].all() or not measured[own][first_audit].all():
        return None
    if measured.sum() >= FEWEST_MEASURED:
        return estimate(cells, origins, soh, grader)
    if grader is None:
        return None
    near = np.abs(soh - grader.soh) <= _GRADER_DEVIATIONS * grader.deviation
    knows_most = grader.known[measured].mean() > 0.5
    if not (near[measured].all() and knows_most):
        return None
    estimates = estimate(cells, origins, soh, grader)
    return estimates if estimates.grader_weight >= _GRADER_WEIGHT else None


def _audit(
    soh: Array, origins: Origins, standing: NDArray, estimates: Posterior | None, promise: Promise
) -> tuple[Rows, Audit]:
    """The order in which the audit draws cells, and what it has found."""
    order = audit_order(origins)
    order = order[standing[order] == ""]  # a final cell may be gone already
    checked = audit(order, soh, origins, estimates, promise.threshold)
    if estimates and breaks_promise(standing, soh, estimates, promise):
        checked = replace(checked, contradicts=True)
    return order, checked


def _batch(state: State, cells: int, learned_from: int, left_to_audit: int, has_help: bool) -> int:
    """How many cells a round tests by default. `has_help` is from a grader or from lent cells."""
    if state != "starting":
        return max(_SMALLEST_ROUND, cells // _ROUND_ONE_IN)
    if has_help and left_to_audit:
        return left_to_audit  # the estimates may start as soon as these are measured
    return max(left_to_audit, FEWEST_MEASURED - learned_from, 1)


def _state(estimates: Posterior | None, checked: Audit, good: Mask) -> State:
    if estimates is None:
        return "starting"
    if checked.contradicts:
        return "contradicted"
    if not checked.complete and (good.all() or not good.any()):
        return "unaudited"
    return "no signal" if estimates.no_signal > _NO_SIGNAL else "estimating"


def _chances(
    state: State, estimates: Posterior | None, soh: Array, promise: Promise
) -> tuple[Array, Risks]:
    """Each cell's chance of being over the threshold, and the risks that one cell may run."""
    measured, good = np.isfinite(soh), soh >= promise.threshold
    chance, risks = np.full(len(soh), np.nan), CELL_RISKS
    if estimates is not None:
        chance = estimates.chance_above(promise.threshold)
    if state == "no signal":
        # Only the share of good cells is known, and each cell must keep the promise by itself.
        share = (good.sum() + 0.5) / (measured.sum() + 1)  # Jeffreys' estimate
        chance = np.minimum(chance, share) if share > 0.5 else np.maximum(chance, share)
        risks = Risks(
            repurpose=min(risks.repurpose, promise.wrong_repurpose),
            recycle=min(risks.recycle, promise.wrong_recycle),
        )
    return np.where(measured, good, chance), risks


def _may_err_as_a_pack(
    cells: CellInputs, origins: Origins, estimates: Posterior, measured: Mask
) -> Mask:
    """The cells whose estimate may rest on nothing but the best cell of a poor pack.

    To be repurposed, each must keep the promise by itself, without the room that surer cells leave.
    """
    if estimates.rests_on_groups:
        return total_by(origins.group, measured) < _FEWEST_OF_A_GROUP
    # Among several products, a single reading mostly tells which cells shared an unnamed pack.
    single_reading = cells.values.shape[1] == 1
    return np.full(len(measured), origins.several_products and single_reading)


def _sure(decision: NDArray, chance: Array, promise: Promise) -> Mask:
    """Verdicts that keep the promise one by one, and so whatever becomes of the other cells."""
    repurpose = (decision == "repurpose") & (1 - chance <= _FINAL_RISK * promise.wrong_repurpose)
    recycle = (decision == "recycle") & (chance <= _FINAL_RISK * promise.wrong_recycle)
    return repurpose | recycle


def _past_the_audit(order: Rows, checked: Audit, measured: Mask) -> Mask:
    """The cells that the audit is unlikely to draw; none until its first cells are measured."""
    first_done = measured[order[: first_size(len(measured))]].all()
    within_reach = np.isin(np.arange(len(measured)), order[: _AUDIT_GROWTH * checked.size])
    return first_done & ~within_reach
