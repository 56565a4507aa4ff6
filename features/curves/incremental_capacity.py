"""Incremental capacity (dQ/dV), differential voltage (dV/dQ), and charge in voltage windows.

Every function takes one constant-current charge or discharge in the order of time: its voltage,
and the ampere-hours passed since it began (either sign). Results are positive in both directions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cellgrade.features.sampling import Floats


class Peak(NamedTuple):
    """Where a curve peaks, how high, and the area under it down to half that height."""

    position: float
    height: float
    area: float


_NO_PEAK = Peak(np.nan, np.nan, np.nan)
#: dV/dQ is taken over so many equal parts of the charge.
_CHARGE_INTERVALS = 400


def charge_at(voltage: Floats, charge_ah: Floats, levels_v: ArrayLike) -> Floats:
    """The charge passed when the voltage reaches each level; NaN outside the curve.

    It adds up all charge passed on the early side of the level, so noise that crosses a level
    several times averages out.

    >>> charge_at(np.array([4.0, 3.8, 3.4]), np.array([0.0, 1.0, 2.0]), [3.9, 3.6, 3.0])
    array([0.5, 1.5, nan])
    """
    levels = np.asarray(levels_v, dtype=float)
    if len(voltage) < 2:
        return np.full(levels.shape, np.nan)
    sense = 1.0 if voltage[-1] >= voltage[0] else -1.0
    rising, levels = sense * voltage, sense * levels
    passed = np.abs(np.diff(charge_ah))
    # Each sample stands for half of the charge on either side of it.
    share = (np.append(passed, 0) + np.append(0, passed)) / 2
    order = np.argsort(rising, kind="stable")
    ordered, share = rising[order], share[order]
    reached = np.cumsum(share) - share / 2
    if (np.diff(order) > 0).all():  # the voltage never turns back
        reached = np.append(0, np.cumsum(passed))  # exact for uneven samples too
    reached[0], reached[-1] = 0, passed.sum()
    # A coarse voltmeter repeats readings: each stands for the middle of its run.
    distinct, first, count = np.unique(ordered, return_index=True, return_counts=True)
    middle = (reached[first] + reached[first + count - 1]) / 2
    inside = (levels >= distinct[0] - 1e-9) & (levels <= distinct[-1] + 1e-9)
    return np.where(inside, np.interp(levels, distinct, middle), np.nan)


def window_charges(voltage: Floats, charge_ah: Floats, edges_v: ArrayLike) -> Floats:
    """The charge between neighbouring edges; NaN for a window that the curve does not span."""
    return np.abs(np.diff(charge_at(voltage, charge_ah, edges_v)))


def incremental_capacity(
    voltage: Floats, charge_ah: Floats, step_v: float = 0.002, smoothing_v: float = 0.01
) -> tuple[Floats, Floats]:
    """Ascending voltages, and dQ/dV in Ah/V.

    The curve is sampled at whole multiples of `step_v`, and each quotient stands at the middle of
    its interval. `smoothing_v` is the deviation of a Gaussian kernel; 0 for none.
    """
    lowest, highest = np.ceil(voltage.min() / step_v - 1e-6), voltage.max() / step_v + 1e-6
    edges = np.arange(lowest, highest) * step_v
    quotient = window_charges(voltage, charge_ah, edges) / step_v
    return edges[:-1] + step_v / 2, _smooth(quotient, smoothing_v / step_v)


def differential_voltage(
    voltage: Floats, charge_ah: Floats, smoothing: float = 0.015
) -> tuple[Floats, Floats]:
    """Charge passed, and dV/dQ in V/Ah, smoothed over this fraction of the whole charge."""
    passed = np.abs(charge_ah - charge_ah[0])
    edges = np.linspace(0, passed[-1], _CHARGE_INTERVALS + 1)
    sense = 1.0 if voltage[-1] >= voltage[0] else -1.0
    quotient = sense * np.diff(np.interp(edges, passed, voltage)) / edges[1]
    return edges[:-1] + edges[1] / 2, _smooth(quotient, smoothing * _CHARGE_INTERVALS)


def main_peak(positions: Floats, heights: Floats) -> Peak:
    """The highest local maximum of an evenly sampled curve; NaN if it only rises or falls."""
    inner = heights[1:-1]
    tops = np.flatnonzero((inner > heights[:-2]) & (inner >= heights[2:])) + 1
    if not len(tops):
        return _NO_PEAK
    top = tops[heights[tops].argmax()]
    before, height, after = heights[top - 1 : top + 2]
    spacing = positions[1] - positions[0]
    shift = (before - after) / (2 * (before - 2 * height + after))  # the vertex of a parabola
    # The peak ends at half its height, or in the valley before a higher flank.
    area = height + _flank(heights[top:]) + _flank(heights[top::-1])
    return Peak(float(positions[top] + shift * spacing), float(height), float(area * spacing))


def _flank(heights: Floats) -> float:
    """The sum of the heights on one side of a peak, which comes first and is not counted."""
    outside = np.flatnonzero((heights < heights[0] / 2) | (heights > heights[0]))
    end = int(outside[0]) if len(outside) else len(heights)
    if end < len(heights) and heights[end] > heights[0]:
        end = int(heights[:end].argmin()) + 1
    return float(heights[1:end].sum())


def _smooth(values: Floats, deviation: float) -> Floats:
    if not deviation or not len(values):
        return values
    reach = int(np.ceil(4 * deviation))
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    return np.convolve(np.pad(values, reach, mode="symmetric"), kernel / kernel.sum(), "valid")
