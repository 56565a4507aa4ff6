"""The SOH of every cell of a series, from the cells that are measured."""

from __future__ import annotations

import math

import numpy as np

from cellgrade.models.predictors import Array
from cellgrade.models.sorting.hypotheses import GraderEstimates, averaged
from cellgrade.models.sorting.inputs import CellInputs
from cellgrade.models.sorting.origins import Origins, Rows
from cellgrade.models.sorting.outliers import with_outliers
from cellgrade.models.sorting.posterior import Posterior
from cellgrade.models.sorting.scatter import with_group_scatter, with_product_scatter

#: A fit costs the cube of its measured cells, so a series with more than this is fitted in parts.
_MOST_IN_A_FIT = 500
#: More lent cells than this teach little, and would outweigh the series' own.
_MOST_LENT = 200


def estimate(
    cells: CellInputs, origins: Origins, soh: Array, grader: GraderEstimates | None = None
) -> Posterior:
    """Of the cells that are not lent. `soh` is NaN but for the measured ones, two or more."""
    order = origins.random_order
    lent_and_measured = origins.lent & np.isfinite(soh)
    lent = order[lent_and_measured[order]][:_MOST_LENT]
    parts, fits = _parts(origins, soh), []
    for part in parts:
        rows = np.r_[part, lent]
        graded = GraderEstimates._make(each[rows] for each in grader) if grader else None
        of_rows = origins.take(rows)
        fit, learned = averaged(cells.take(rows), of_rows, soh[rows], graded)
        fit = with_product_scatter(fit, learned, of_rows)
        fits.append(with_group_scatter(fit, learned, soh[rows], of_rows))
    return with_outliers(_joined(fits, parts), soh[~origins.lent], origins)


def _joined(fits: list[Posterior], parts: list[Rows]) -> Posterior:
    """The parts' own cells, back in the order of the series."""
    order = np.argsort(np.concatenate(parts))

    def of_cells(name: str) -> Array:
        own = [getattr(fit, name)[: len(part)] for fit, part in zip(fits, parts, strict=True)]
        return np.concatenate(own)[order]

    return Posterior(
        centre=of_cells("centre"),
        scale=of_cells("scale"),
        freedom=of_cells("freedom"),
        own_share=of_cells("own_share"),
        group_share=of_cells("group_share"),
        no_signal=max(fit.no_signal for fit in fits),
        grader_weight=min(fit.grader_weight for fit in fits),
    )


def _parts(origins: Origins, soh: Array) -> list[Rows]:
    """The series' own cells, in parts that hold about equally many measured ones.

    The cells are lined up by product, with each group together and the groups in random order.
    So each cut between two parts divides at most one group.
    """
    first_drawn = np.full(origins.group.max() + 1, len(soh))
    np.minimum.at(first_drawn, origins.group, origins.draw)
    order = np.lexsort((origins.draw, first_drawn[origins.group], origins.product))
    order = order[~origins.lent[order]]
    measured_at = np.flatnonzero(np.isfinite(soh[order]))
    count = max(math.ceil(len(measured_at) / _MOST_IN_A_FIT), 1)
    cuts = [of_part[0] for of_part in np.array_split(measured_at, count)[1:]]
    return np.split(order, cuts)
