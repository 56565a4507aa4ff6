"""Reading values off a sampled signal, without inventing what the samples do not show."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cellgrade.readers.schema import CURRENT, TIME, VOLTAGE

Floats = NDArray[np.float64]

#: Marks the samples of a step log whose voltage was lost, and is a neighbour's.
LOST = "lost"
#: A first sample later than this does not show the step's start.
LATEST_START_S = 0.11
_PROBE_RANGE_C = (-45.0, 300.0)
#: A sample within this share of a wanted time stands for it.
_SAME_TIME = 0.05
#: A step's first sample is late if it comes after more than so many of the intervals that follow.
_LATE_INTERVALS = 3


def channels(series: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
    """Time, voltage and current."""
    time, voltage, current = (series[name].to_numpy(float) for name in (TIME, VOLTAGE, CURRENT))
    return time, voltage, current


def measured_voltage(series: pd.DataFrame) -> Floats:
    """The voltage, with NaN for a reading that was lost."""
    voltage = series[VOLTAGE].to_numpy(float)
    return np.where(series[LOST], np.nan, voltage) if LOST in series else voltage


def probe_readings(celsius: Floats) -> NDArray[np.intp]:
    """The positions of a probe's real readings. Unplugged, it reads zero or the impossible."""
    coldest, hottest = _PROBE_RANGE_C
    real = np.flatnonzero((celsius > coldest) & (celsius < hottest) & (celsius != 0))
    # One reading among many of an unplugged probe is a spike.
    return real[:0] if len(real) == 1 and np.isfinite(celsius).sum() > 2 else real


def despike(values: Floats, samples: int = 5) -> Floats:
    """A running median, mirrored at the ends so that no first or last sample stands alone."""
    padded = np.pad(values, samples // 2, mode="reflect")
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, samples), axis=1)


def clip_spikes(values: Floats) -> Floats:
    """Each value, kept within what its neighbours lead up to. Unlike a median, it spares a peak.

    >>> clip_spikes(np.array([25.0, 25, 75, 25, 25, 40, 55, 70]))
    array([25., 25., 25., 25., 25., 40., 55., 70.])
    """
    if len(values) < 3:
        return values
    # An end has the second sample from it in place of its missing neighbour.
    padded = np.concatenate([values[[2, 2]], values, values[[-3, -3]]])
    before, after = padded[1:-3], padded[3:-1]
    # From each side, where the signal would get to at twice the slope that it has there.
    from_before = before + 2 * (before - padded[:-4])
    from_after = after + 2 * (after - padded[4:])
    from_before[1], from_after[-2] = before[1], after[-2]  # one neighbour shows no slope
    bounds = np.array([before, after, from_before, from_after])
    return np.clip(values, bounds.min(axis=0), bounds.max(axis=0))


def running_charge(time: Floats, current: Floats) -> Floats:
    """Ampere-hours passed since the first sample, signed like the current."""
    passed = np.diff(time) * (current[1:] + current[:-1]) / (2 * 3600)  # the trapezoid rule
    return np.concatenate([[0.0], np.cumsum(passed)])


def values_at(time: Floats, values: Floats, steps: pd.DataFrame, seconds: float) -> Floats:
    """The value this long into each step; NaN where the step's samples do not show it.

    It needs a sample on each side, no further apart than that time, or one within 5 % of it.
    """
    first, last = steps["first"].to_numpy(int), steps["last"].to_numpy(int)
    wanted = steps["start_s"].to_numpy(float) + seconds
    found = np.searchsorted(time, wanted)
    before, after = np.clip(found - 1, first, last), np.clip(found, first, last)
    spacing = time[after] - time[before]
    between = (spacing > 0) & (spacing <= (1 + _SAME_TIME) * seconds)
    share = (wanted - time[before]) / np.where(between, spacing, 1)
    nearest = np.where(wanted - time[before] < time[after] - wanted, before, after)
    near = np.where(np.abs(time[nearest] - wanted) <= _SAME_TIME * seconds, values[nearest], np.nan)
    return np.where(between, values[before] + share * (values[after] - values[before]), near)


def why_unsampled(time: Floats, step: pd.DataFrame, seconds: float) -> str:
    """Why `values_at` has no value for the one step in this table."""
    first, last, start_s = (step[name].iloc[0] for name in ("first", "last", "start_s"))
    elapsed = np.append(0, time[first : last + 1] - start_s)
    after = int(np.searchsorted(elapsed, seconds))
    if after == len(elapsed):
        return f"the step lasts only {elapsed[-1]:.4g} s"
    if after == 1 and len(elapsed) > 2 and elapsed[1] > _LATE_INTERVALS * (elapsed[2] - elapsed[1]):
        return f"the first sample comes after {elapsed[1]:.3g} s"
    return f"samples are {elapsed[after] - elapsed[after - 1]:.3g} s apart"


def two_figures(value: float) -> float:
    """A measured setting, rounded so that repeats of one protocol agree."""
    return float(f"{value:.2g}")
