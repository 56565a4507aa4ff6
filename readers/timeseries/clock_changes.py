"""A wall clock that is put back or forward during a test, as summer time ends or begins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

_HOUR_S = 3600.0
#: With samples further apart than this, an hour's change cannot be told from their spacing.
_WIDEST_INTERVAL_S = 1500.0
#: The interval across a change is at most this many times the longer of those beside it, and a
#: second or two for rounding.
_INTERVAL_SLACK, _ROUNDING_S = 1.5, 2.0
#: Summer time begins before this hour on a Sunday in one of these months.
_LATEST_HOUR, _SUNDAY, _SPRING_MONTHS = 3, 6, (3, 4, 9, 10)
#: A smaller step back is a clock's routine correction.
_LEAST_SETBACK_S = 120.0
#: Sorting would shuffle two stretches that fall between each other's samples so often.
_LEAST_SHUFFLED = 3


class Setback(NamedTuple):
    """A step back of the clock, at the first sample after it."""

    sample: int
    seconds: float


def without_summer_time(time: np.ndarray, local_dates: np.ndarray | None) -> np.ndarray:
    """Seconds that run on evenly where the clock changes by an hour.

    An hour that is skipped looks like a pause, so it needs the dates to show the night for it.

    >>> without_summer_time(np.array([3480.0, 3540, 0, 60]), None).tolist()
    [3480.0, 3540.0, 3600.0, 3660.0]
    """
    intervals = np.diff(time)
    shifts = np.zeros(len(time))
    for at in np.flatnonzero(np.abs(np.abs(intervals) - _HOUR_S) <= _WIDEST_INTERVAL_S):
        beside = np.r_[intervals[max(at - 1, 0) : at], intervals[at + 1 : at + 2]]
        if not len(beside) or beside.min() < 0 or beside.max() > _WIDEST_INTERVAL_S:
            continue
        shift = -np.sign(intervals[at]) * _HOUR_S
        fits = 0 <= intervals[at] + shift <= _INTERVAL_SLACK * beside.max() + _ROUNDING_S
        if not fits:
            continue
        is_put_back = shift > 0
        if is_put_back or (local_dates is not None and _is_spring_night(local_dates[at])):
            shifts[at + 1] = shift
    return time + np.cumsum(shifts) if shifts.any() else time


def _is_spring_night(seconds: float) -> bool:
    date = pd.to_datetime(seconds, unit="s", errors="coerce")
    return date.day_of_week == _SUNDAY and date.month in _SPRING_MONTHS and date.hour < _LATEST_HOUR


def find_setback(time: np.ndarray, voltage: np.ndarray) -> Setback | None:
    """Where the clock goes back and then runs over the same times again, with other readings."""
    back = np.flatnonzero(np.diff(time) < 0) + 1
    # The time runs forward from `start`, goes back at `at`, and runs forward again until `end`.
    bounds = np.r_[0, back, len(time)]
    for start, at, end in zip(bounds[:-2], bounds[1:-1], bounds[2:], strict=True):
        seconds = time[at - 1] - time[at]
        if seconds < _LEAST_SETBACK_S:
            continue
        again = at + np.flatnonzero(time[at:end] <= time[at - 1])
        places = start + np.searchsorted(time[start:at], time[again])
        is_copy = np.array_equal(voltage[places], voltage[again])
        if len(set(places)) >= _LEAST_SHUFFLED and not is_copy:
            return Setback(int(at), float(seconds))
    return None
