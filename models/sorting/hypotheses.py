"""Gaussian processes, averaged by their evidence.

Ten cells cannot tune a kernel, so nothing is tuned. Each weighting of the inputs, each division of
the signal among inputs, group and product, and each ratio of signal to noise is one hypothesis. One
ratio is zero: that nothing tells of capacity. A grader adds hypotheses, which lose if it is unfit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from cellgrade.models.predictors import Array
from cellgrade.models.sorting.inputs import CellInputs, standardised
from cellgrade.models.sorting.kernel import Kernel, Shares, possible_shares
from cellgrade.models.sorting.origins import Mask, Origins, Rows
from cellgrade.models.sorting.posterior import Posterior, warp_slope, warped
from cellgrade.models.sorting.process import PRIOR_NOISE, Prediction, Process

#: Ratios of the signal's variance to the noise's.
_RATIOS = np.r_[0, np.geomspace(0.3, 300, 7)]
#: The same for what is left after a grader that fits: little.
_RESIDUAL_RATIOS = np.array([0, 0.3, 1])
#: How many cells the prior belief about the noise is worth, and a grader's account of its errors.
_PRIOR_CELLS, _GRADER_CELLS = 2, 8
#: The prior probability, beside 1 for the lot's own inputs, that a grader is right but for an
#: offset, and that it is merely one more input.
_GRADER_FITS, _GRADER_HELPS = 1.0, 0.5
#: Hypotheses less probable than this are not worth predicting with.
_NEGLIGIBLE = 1e-3
#: A measurement is an outlier if the other cells give one so far out less than this chance.
_OUTLIER_CHANCE = 1e-4
#: One outlier can hide another, so they are looked for up to this many times.
_OUTLIER_PASSES = 4


class GraderEstimates(NamedTuple):
    """What a grader says of each cell; `known` is false where it is out of distribution."""

    soh: Array
    deviation: Array
    known: Mask


class _Hypothesis(NamedTuple):
    process: Process
    prior: float
    of_grader: bool = False
    #: Whether its ratio of zero means that nothing tells of capacity.
    may_be_blind: bool = True


def averaged(
    cells: CellInputs, origins: Origins, soh: Array, grader: GraderEstimates | None
) -> tuple[Posterior, Array]:
    """What the measured `soh`, of two cells or more, says of every cell.

    Also returns the warped SOH that was learned from, in which outliers are drawn in.
    """
    measured = np.flatnonzero(np.isfinite(soh))
    # A cell far from the lot's centre is of a rarer kind, and is trusted less to follow the trend.
    noise = np.maximum((cells.points**2).sum(axis=1), 1)

    def process(kernel: Kernel) -> Process:
        return Process(kernel, measured, noise, np.zeros(len(soh)), _RATIOS, _PRIOR_CELLS)

    # Every division with every weighting would be too many. The divisions are compared under the
    # even weighting, and the other weightings get the average division.
    even = Kernel(cells.values, cells.gaps, cells.weightings[0], origins, Shares(lot_trend=1))
    divisions = possible_shares(origins)
    hypotheses = [
        _Hypothesis(process(replace(even, shares=shares)), cells.prior[0] / len(divisions))
        for shares in divisions
    ]
    targets = _without_outliers(hypotheses, warped(soh[measured]), origins.group[measured])
    probabilities = [np.exp(each).sum() for each in _log_weights(hypotheses, targets)]
    average_division = Shares(*np.average(divisions, axis=0, weights=probabilities))
    even = replace(even, shares=average_division)
    for weighting, prior in zip(cells.weightings[1:], cells.prior[1:], strict=True):
        hypotheses.append(_Hypothesis(process(replace(even, weights=weighting)), prior))

    if grader is not None:
        estimate = warped(grader.soh)
        stated_noise = (grader.deviation * warp_slope(grader.soh) / PRIOR_NOISE) ** 2
        fits = Process(even, measured, stated_noise, estimate, _RESIDUAL_RATIOS, _GRADER_CELLS)
        helps = process(_with_leading_input(even, estimate))
        hypotheses.append(_Hypothesis(fits, _GRADER_FITS, of_grader=True, may_be_blind=False))
        hypotheses.append(_Hypothesis(helps, _GRADER_HELPS, of_grader=True))

    learned = np.full(len(soh), np.nan)
    learned[measured] = targets
    return _posterior(hypotheses, learned), learned


def _with_leading_input(kernel: Kernel, values: Array) -> Kernel:
    """One more input, which weighs as much as all the others together."""
    return replace(
        kernel,
        values=np.c_[kernel.values, standardised(values[:, None])],
        gaps=np.c_[kernel.gaps, np.zeros(len(values))],
        weights=np.r_[kernel.weights, 1] / 2,
    )


def _log_weights(hypotheses: list[_Hypothesis], targets: Array) -> list[Array]:
    """Fit each hypothesis. Returns its log posterior probability at each of its ratios."""
    joint = [
        each.process.fit(targets) + np.log(each.prior / len(each.process.ratios))
        for each in hypotheses
    ]
    total = np.logaddexp.reduce(np.concatenate(joint))
    return [each - total for each in joint]


def _posterior(hypotheses: list[_Hypothesis], learned: Array) -> Posterior:
    measured, unmeasured = np.isfinite(learned), np.flatnonzero(np.isnan(learned))
    log_weights = _log_weights(hypotheses, learned[measured])
    weights = [np.exp(each) for each in log_weights]  # of each hypothesis, at each of its ratios
    kept = [at for at, weight in enumerate(weights) if weight.sum() >= _NEGLIGIBLE]
    processes = [hypotheses[at].process for at in kept]
    kept_weights = [weights[at] for at in kept]

    predictions = [process.predict(unmeasured) for process in processes]
    found = np.empty((len(Prediction._fields), len(learned)))
    found[:, measured] = _left_out(hypotheses, log_weights)
    found[:, unmeasured] = _mixed(predictions, np.concatenate(kept_weights))
    centre, variance, noise = found

    def for_every_cell(of_processes: list[float]) -> Array:
        probabilities = [weight.sum() for weight in kept_weights]
        return np.full(len(centre), np.average(of_processes, weights=probabilities))

    divisions = [process.kernel.shares for process in processes]
    weighted = list(zip(hypotheses, weights, strict=True))
    return Posterior(
        centre=centre,
        scale=np.sqrt(variance),
        freedom=for_every_cell([process.freedom for process in processes]),
        own_share=noise / variance,
        group_share=for_every_cell([shares.group_offset + shares.parallel for shares in divisions]),
        # The first ratio of signal to noise is zero.
        no_signal=float(sum(weight[0] for each, weight in weighted if each.may_be_blind)),
        grader_weight=float(sum(weight.sum() for each, weight in weighted if each.of_grader)),
    )


def _left_out(hypotheses: list[_Hypothesis], log_weights: list[Array]) -> Prediction:
    """Each measured cell as the others predict it. Its own evidence is taken from the weights."""
    left_out = [each.process.leave_one_out() for each in hypotheses]
    predictions, own_evidence = zip(*left_out, strict=True)
    without_own = np.concatenate(log_weights) - np.hstack(own_evidence)
    return _mixed(predictions, special.softmax(without_own, axis=1))


def _mixed(predictions: Sequence[Prediction], weights: Array) -> Prediction:
    """One prediction a cell, with the mean and the spread of those of all the hypotheses."""
    centres, variances, noises = np.concatenate(predictions, axis=-1)

    def average(values: Array) -> Array:
        return (values * weights).sum(axis=-1) / weights.sum(axis=-1)

    centre = average(centres)
    variance = average(variances + (centres - centre[:, None]) ** 2)
    return Prediction(centre, variance, average(noises))


def _without_outliers(hypotheses: list[_Hypothesis], targets: Array, group: Rows) -> Array:
    """The targets, with each outlier moved to the edge of what the other cells make credible.

    So a dead or mistyped cell still counts as a large error, but does not rule the fit. It makes
    the others of its group look like outliers too, so a pass moves only the worst of a group.
    """
    targets = targets.copy()
    # The quantile of the Student t, with half of the chance in each tail.
    deviations = special.stdtrit(hypotheses[0].process.freedom, 1 - _OUTLIER_CHANCE / 2)
    for _ in range(_OUTLIER_PASSES):
        others = _left_out(hypotheses, _log_weights(hypotheses, targets))
        edge = deviations * np.sqrt(others.variance)
        excess = np.abs(targets - others.centre) / edge
        worst_first = np.argsort(-excess, kind="stable")
        _, first_of_each_group = np.unique(group[worst_first], return_index=True)
        worst = worst_first[first_of_each_group]
        outliers = worst[excess[worst] > 1]
        if not len(outliers):
            break
        targets[outliers] = np.clip(targets, others.centre - edge, others.centre + edge)[outliers]
    return targets
