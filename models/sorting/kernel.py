"""How alike two cells are expected to be in SOH, from their short tests, group and product.

Equation numbers are those of Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cellgrade.models.predictors import Array
from cellgrade.models.sorting.origins import Origins, Rows

#: The trend's Matérn length, in typical distances from the lot's centre.
_TREND_LENGTH = 2.0
#: The variance of the trend's linear term, beside 1 for its Matérn term.
_LINEAR = 0.5
#: Cells that were wired in parallel age alike, and arrive with nearly the same readings: within
#: about this distance of each other.
_PARALLEL_LENGTH = 0.05
#: Cells of one product that are within about this distance may well be from one pack, whatever
#: their groups say.
_PACK_LENGTH = 0.2
#: An input that is missing adds this many times its weight to the variance of the cell's trend.
_GAP_VARIANCE = 3.0

#: The shares of the signal that may be due to the group: from none of it to nearly all.
_GROUP_SHARES = (0.0, 0.05, 0.3, 0.7, 0.95)
#: The shares of that which may be due to being wired in parallel.
_PARALLEL_SHARES = (0.0, 0.1)


class Shares(NamedTuple):
    """How the variance of the signal divides among its sources. They add up to 1."""

    #: SOH follows the short test in one way for all products.
    lot_trend: float = 0.0
    product_offset: float = 0.0
    #: SOH follows the short test in a way of the product's own.
    product_trend: float = 0.0
    #: Packs that the groups do not name, which show as near readings within a product.
    unnamed_pack: float = 0.0
    group_offset: float = 0.0
    parallel: float = 0.0


#: How the part of the signal that is not due to groups may divide. Products are all alike, are
#: offset from each other, have nothing in common, or are made up of a few unnamed packs.
_PRODUCT_SHARES = (
    Shares(lot_trend=1),
    Shares(lot_trend=0.5, product_offset=0.5),
    Shares(product_offset=0.5, product_trend=0.5),
    Shares(lot_trend=0.25, product_offset=0.25, unnamed_pack=0.5),
)


def possible_shares(origins: Origins) -> list[Shares]:
    """The divisions that these cells could tell apart. All are equally probable beforehand."""
    several_products = len(np.unique(origins.product)) > 1
    shares = []
    for of_products in _PRODUCT_SHARES if several_products else _PRODUCT_SHARES[:1]:
        for group in _GROUP_SHARES if origins.grouped.any() else _GROUP_SHARES[:1]:
            rest = Shares(*((1 - group) * np.array(of_products)))
            shares += [
                rest._replace(group_offset=group * (1 - parallel), parallel=group * parallel)
                for parallel in _PARALLEL_SHARES
            ]
    return list(dict.fromkeys(shares))  # a group share of zero gives each division twice


@dataclass(frozen=True)
class Kernel:
    """One hypothesis of what makes cells alike."""

    #: Standardised inputs, 1 where one is missing, and the weight of each input.
    values: Array
    gaps: Array
    weights: Array
    origins: Origins
    shares: Shares

    def covariance(self, rows: Rows, columns: Rows) -> Array:
        """Between two lists of cells. For a cell with itself, see `variance`."""
        shares, product, group = self.shares, self.origins.product, self.origins.group
        inner = (self.values[rows] * self.weights) @ self.values[columns].T
        squared = self._squared_length(rows)[:, None] + self._squared_length(columns) - 2 * inner
        distance = np.sqrt(np.maximum(squared, 0))
        trend = _matern(distance / _TREND_LENGTH) + _LINEAR * inner

        covariance = shares.lot_trend * trend
        if shares.product_offset:
            same = product[rows, None] == product[columns]
            covariance += same * (shares.product_offset + shares.product_trend * trend)
            covariance[same] += shares.unnamed_pack * _matern(distance[same] / _PACK_LENGTH)
        if shares.group_offset:
            same = group[rows, None] == group[columns]
            parallel = _matern(distance[same] / _PARALLEL_LENGTH)
            covariance[same] += shares.group_offset + shares.parallel * parallel
        return covariance

    def variance(self, rows: Rows) -> Array:
        trend = (
            1
            + _LINEAR * self._squared_length(rows)
            + _GAP_VARIANCE * self.gaps[rows] @ self.weights
        )
        trend_share = self.shares.lot_trend + self.shares.product_trend
        return trend_share * trend + (1 - trend_share)

    def _squared_length(self, rows: Rows) -> Array:
        """The squared distance from the lot's centre."""
        return self.values[rows] ** 2 @ self.weights


def _matern(distance: Array) -> Array:
    """The Matérn correlation of smoothness 3/2, at distances in units of its length (4.17)."""
    scaled = np.sqrt(3) * distance
    return (1 + scaled) * np.exp(-scaled)
