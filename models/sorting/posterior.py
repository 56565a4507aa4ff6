"""What is believed of each cell's SOH: a Student t, and a small chance of lying far from it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from cellgrade.models.intervals import COVERAGE
from cellgrade.models.predictors import Array

#: Capacity has a ceiling and no floor, and worn cells differ more than healthy ones. So errors are
#: taken as symmetric in exp(SOH / `_WARP`), scaled to have a slope of 1 at `_WARP_CENTRE`.
_WARP, _WARP_CENTRE = 0.3, 0.8
#: How far from its estimate an outlier may lie, in SOH. The lowest is a dead cell among good ones.
#: Each stands for a normal spread of a third of its size, so that they overlap.
OUTLIER_SHIFTS = np.array([-0.8, -0.4, -0.2, -0.1, -0.05, 0.05, 0.1, 0.2, 0.4])
_OUTLIER_SPREADS = np.abs(OUTLIER_SHIFTS) / 3
#: An interval's ends are found between 0 and this SOH, by halving the range so many times.
_HIGHEST_SOH, _HALVINGS = 2.0, 17


def warped(soh: Array | float) -> Array:
    return _WARP * np.exp((np.asarray(soh) - _WARP_CENTRE) / _WARP)


def warp_slope(soh: Array) -> Array:
    return warped(soh) / _WARP


def unwarped(value: Array) -> Array:
    return _WARP_CENTRE + _WARP * np.log(np.maximum(value, warped(0)) / _WARP)


@dataclass(frozen=True)
class Posterior:
    """Arrays over the cells. A measured cell's entry leaves its own measurement out."""

    #: The Student t of the warped SOH.
    centre: Array
    scale: Array
    freedom: Array
    #: The share of its variance that is the cell's own: no test of another cell can take it away.
    own_share: Array
    #: Of the rest, the share that is put down to the cell's group.
    group_share: Array
    #: The probability that neither short test, group nor product says anything about capacity.
    no_signal: float
    #: The probability that the grader's estimates are the better guide.
    grader_weight: float
    #: The share of cells that lie at each of `OUTLIER_SHIFTS` from their centre.
    outlier_shares: Array = field(default_factory=lambda: np.zeros(len(OUTLIER_SHIFTS)))

    @property
    def soh(self) -> Array:
        return unwarped(self.centre)

    @property
    def rests_on_groups(self) -> bool:
        return bool(self.group_share.mean() > 0.5)

    @cached_property
    def interval(self) -> tuple[Array, Array]:
        return self._exceeded_with((1 + COVERAGE) / 2), self._exceeded_with((1 - COVERAGE) / 2)

    def chance_above(self, soh: Array | float) -> Array:
        """The tail of the Student t, mixed with that of each kind of outlier's normal spread."""
        value = np.broadcast_to(warped(soh), self.centre.shape)
        usual = special.stdtr(self.freedom, (self.centre - value) / self.scale)
        centres, scales = self._as_outlier
        outlying = special.ndtr((centres - value[:, None]) / scales)
        return (1 - self.outlier_shares.sum()) * usual + outlying @ self.outlier_shares

    def densities(self, soh: Array) -> Array:
        """Of each cell's warped SOH: first as a usual cell, then as each kind of outlier."""
        value, freedom = warped(soh), self.freedom
        t = (value - self.centre) / self.scale
        student = (1 + t**2 / freedom) ** (-(freedom + 1) / 2)
        student /= self.scale * np.sqrt(freedom) * special.beta(1 / 2, freedom / 2)
        centres, scales = self._as_outlier
        z = (value[:, None] - centres) / scales
        normal = np.exp(-(z**2) / 2) / (scales * np.sqrt(2 * np.pi))
        return np.c_[student, normal]

    @cached_property
    def _as_outlier(self) -> tuple[Array, Array]:
        """The centre and the deviation of each cell's warped SOH, as each kind of outlier."""
        soh = self.soh[:, None] + OUTLIER_SHIFTS
        spreads = _OUTLIER_SPREADS * warp_slope(soh)
        return warped(np.maximum(soh, 0)), np.hypot(self.scale[:, None], spreads)

    def _exceeded_with(self, chance: float) -> Array:
        """The SOH that each cell exceeds with this chance, found by bisection."""
        soh, step = np.zeros(len(self.centre)), _HIGHEST_SOH
        for _ in range(_HALVINGS):
            step /= 2
            higher = soh + step
            soh = np.where(self.chance_above(higher) > chance, higher, soh)
        return soh
