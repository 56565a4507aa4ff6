"""A cell's rested voltage against its charge, given its SOH.

Cells of one type share nearly one curve against the share of their own capacity that they hold. So
the voltage is a piecewise linear function of that share, plus a smaller one that scales with SOH.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cellgrade.models.predictors import Array

#: The charges at which a curve is given, in percent of nominal capacity.
CHARGES_PCT = np.arange(5, 101, 5)

_MOST_KNOTS, _TESTS_A_KNOT = 31, 10
_SOH_UNIT = 0.1
#: The penalties on second differences (Eilers and Marx, 1996), of the common curve and of its
#: change with SOH. The change is also drawn towards zero, for cells that differ little in SOH.
_CURVE_SMOOTHING, _CHANGE_SMOOTHING, _CHANGE_RIDGE = 0.05, 1.0, 0.01
#: The fit is reweighted so many times towards least absolute error. Errors under the floor count
#: as in least squares.
_REWEIGHTINGS, _ERROR_FLOOR_V = 4, 0.001
#: A curve is continued this far beyond the shares of capacity that were tested.
_REACH = 0.08


@dataclass(frozen=True)
class RestedCurve:
    """The coefficients of the two piecewise linear functions. It holds no training row."""

    #: Shares of the cell's own capacity.
    knots: Array
    mean_soh: float
    coefficients: Array

    @classmethod
    def fit(cls, soc_pct: Array, soh: Array, voltage_v: Array) -> RestedCurve:
        """From tests of a known charge, in percent of nominal capacity, and a known SOH."""
        share = soc_pct / 100 / soh
        count = int(np.clip(len(share) // _TESTS_A_KNOT, 3, _MOST_KNOTS))
        curve = cls(np.linspace(share.min(), share.max(), count), float(soh.mean()), np.empty(0))
        basis = curve._basis(share, soh)
        bends = np.diff(np.eye(count), 2, axis=0)
        roughness = bends.T @ bends
        penalty = np.zeros((2 * count, 2 * count))
        penalty[:count, :count] = _CURVE_SMOOTHING * roughness
        penalty[count:, count:] = _CHANGE_SMOOTHING * roughness + _CHANGE_RIDGE * np.eye(count)
        weights = np.ones(len(share))
        for _ in range(_REWEIGHTINGS + 1):
            weighted = basis.T * weights
            coefficients = np.linalg.solve(weighted @ basis + penalty, weighted @ voltage_v)
            weights = 1 / np.maximum(np.abs(basis @ coefficients - voltage_v), _ERROR_FLOOR_V)
            weights /= weights.mean()
        return replace(curve, coefficients=np.asarray(coefficients, float))

    def _basis(self, share: Array, soh: Array) -> Array:
        """Each row's weights on its two nearest knots, and the same times its SOH off the mean."""
        position = (share - self.knots[0]) / (self.knots[1] - self.knots[0])
        left = np.clip(position.astype(int), 0, len(self.knots) - 2)
        rows, towards_right = np.arange(len(share)), position - left
        hats = np.zeros((len(share), len(self.knots)))
        hats[rows, left] = 1 - towards_right
        hats[rows, left + 1] = towards_right
        off_mean = (soh - self.mean_soh) / _SOH_UNIT
        return np.hstack([hats, hats * off_mean[:, None]])

    def voltage(self, soc_pct: Array | float, soh: Array) -> Array:
        """Each cell's voltage at a charge; NaN beyond full, and far from any tested charge."""
        with np.errstate(divide="ignore", invalid="ignore"):
            share = soc_pct / 100 / soh
        is_known = (share >= self.knots[0] - _REACH) & (share <= min(self.knots[-1] + _REACH, 1))
        voltage_v = np.full(len(soh), np.nan)
        voltage_v[is_known] = self._basis(share[is_known], soh[is_known]) @ self.coefficients
        return voltage_v

    def voltages(self, soh: Array) -> Array:
        """One row a cell, and one column for each of `CHARGES_PCT`. No curve falls with charge."""
        curves = np.column_stack([self.voltage(float(charge), soh) for charge in CHARGES_PCT])
        return np.where(np.isnan(curves), np.nan, np.fmax.accumulate(curves, axis=1))
