"""The cycler's own charge counters, and whether the current agrees with them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from cellgrade.readers.headers import SECONDS

#: A smaller difference between counted and integrated charge is not worth a note.
_TOLERANCE = 0.005
#: An interval so many times the usual one, and those beside it, is a gap in the log.
_GAP = 20
#: A comparison of less than this share of the counted charge says nothing of the whole.
_LEAST_COMPARED = 0.1
#: The usual interval is this percentile of about so many.
_USUAL_PERCENTILE, _INTERVALS_SAMPLED = 95, 50_000
#: A counter's last digit is found from so many of its gains, and is at most this decimal place.
_GAINS_SAMPLED, _MOST_DECIMALS = 200, 8


class Increments(NamedTuple):
    """What a counter gained at each sample, and where it started again from zero."""

    gains: np.ndarray
    restarts: np.ndarray


def increments(counter: np.ndarray, signed: bool) -> Increments:
    """A signed counter may also run down; any other only ever rises between its restarts."""
    if np.isnan(counter).any():
        counter = pd.Series(counter).ffill().bfill().to_numpy()
    values = counter if signed else np.abs(counter)
    change = np.diff(values, prepend=values[0])
    gains = np.abs(change) if signed else change.clip(0)
    # It has started again where it is nearer to zero than to its last reading.
    restarts = np.abs(values) < gains if signed else values < -change
    gains[restarts] = np.abs(values[restarts])
    return Increments(gains, restarts)


def _resolution(gains: np.ndarray) -> float:
    """The size of a counter's last digit; 0 if it is too small to matter."""
    sample = gains[gains > 0][:_GAINS_SAMPLED]
    for decimals in range(1, _MOST_DECIMALS + 1):
        if np.allclose(sample.round(decimals), sample, atol=1e-12):
            return 10.0**-decimals
    return 0.0


class CounterCheck:
    """Compares counted with integrated charge where both are sure: inside steps, without gaps."""

    def __init__(self, time: np.ndarray, current: np.ndarray, new_step: np.ndarray) -> None:
        interval = np.diff(time, prepend=time[0])
        before = np.r_[current[0], current[:-1]]
        within_step = (current * before > 0) & ~new_step
        sample = interval[within_step]
        sample = sample[:: 1 + len(sample) // _INTERVALS_SAMPLED]
        usual = np.percentile(sample, _USUAL_PERCENTILE) if len(sample) else 0
        beside = np.minimum(np.r_[0, interval[:-1]], np.r_[interval[1:], 0])
        self._steady = within_step & (interval <= _GAP * np.maximum(usual, beside))
        #: The ampere-hours of each interval, by the trapezoidal rule.
        self._integral = np.abs(current + before) / (2 * SECONDS["h"]) * interval

    def ratio(self, gains: np.ndarray, where: np.ndarray) -> float:
        """Integrated over counted charge; 1 where the counter is too coarse to tell them apart."""
        compared = where & self._steady
        counted, integrated = gains.sum(where=compared), self._integral.sum(where=compared)
        if counted <= _LEAST_COMPARED * gains.sum(where=where) or integrated <= 0:
            return 1.0
        differ = abs(integrated - counted) > 2 * _resolution(gains)
        return float(integrated / counted) if differ else 1.0

    def disagreement(self, gains: np.ndarray, where: np.ndarray, direction: str) -> list[str]:
        """A note, if the two differ."""
        excess = self.ratio(gains, where) - 1
        if abs(excess) <= _TOLERANCE:
            return []
        return [
            f"on {direction}, integrated current is {abs(excess):.1%} "
            f"{'above' if excess > 0 else 'below'} the cycler's capacity counter"
        ]

    def lost_counts(self, restarts: np.ndarray, column: str) -> list[str]:
        """A note, if a counter starts again in the middle of a step."""
        count = np.count_nonzero(restarts & self._steady)
        if not count:
            return []
        return [
            f"the capacity counter {column!r} restarts inside a step ({count} in all), so its "
            "readings disagree with integrated current; it was summed across the restarts"
        ]
