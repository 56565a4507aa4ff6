"""What the rules for glitches share: a sample's neighbours, and how far they differ by chance."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Positions = NDArray[np.intp]

#: A current under this share of the file's largest is no load.
REST_SHARE = 0.01
#: Two currents that differ by less than this share of the larger are one setting.
SAME_CURRENT = 0.08
#: The noise of a long log is judged from so many of its first samples.
_NOISE_SAMPLES = 20_000
#: The step of a coarse voltmeter.
_LAST_DIGIT_V = 0.001
#: What looks like more noise than this is the curve of a sparse log.
_NOISIEST_V = 0.002
#: Two readings of one current, or one voltage, differ by at most so many standard deviations.
_CURRENT_DEVIATIONS, _VOLTAGE_DEVIATIONS = 5, 6
#: For white noise, the median size of a second difference is 0.6745 * sqrt(6) deviations.
_MEDIAN_SECOND_DIFFERENCE = 1.652
_FEWEST_FOR_NOISE = 5


def noise_of(values: Floats) -> float:
    """The standard deviation of the noise on a smooth signal; steps and spikes do not count."""
    if len(values) < _FEWEST_FOR_NOISE:
        return 0.0
    return float(np.median(np.abs(np.diff(values, 2)))) / _MEDIAN_SECOND_DIFFERENCE


def current_scatter(current: Floats) -> float:
    """How far two readings of one current can differ."""
    return _CURRENT_DEVIATIONS * noise_of(current[:_NOISE_SAMPLES])


def voltage_scatter(voltage: Floats) -> float:
    """How far two readings of one voltage can differ."""
    noise_v = min(noise_of(voltage[:_NOISE_SAMPLES]), _NOISIEST_V)
    return _LAST_DIGIT_V + _VOLTAGE_DEVIATIONS * noise_v


def same_current(one: Floats, other: Floats, scatter: float) -> Mask:
    """Where two readings are of one setting."""
    return np.abs(one - other) <= SAME_CURRENT * np.maximum(np.abs(one), np.abs(other)) + scatter


def beside_jumps(values: Floats, least: float) -> Positions:
    """Samples that differ by more than this from each neighbour that they have."""
    change = np.diff(values)
    jumps = np.concatenate([[True], np.abs(change, out=change) > least, [True]])
    return np.flatnonzero(jumps[1:] & jumps[:-1])


def neighbours(at: Positions, reach: int, count: int) -> Positions:
    """Two rows: the positions this far before and after. Past an end, those on the other side."""
    before, after = at - reach, at + reach
    both = np.where(before < 0, after, before), np.where(after >= count, before, after)
    return np.clip(both, 0, count - 1)


def runs(mask: Mask) -> Positions:
    """A row for each unbroken run of true values: its first position, and the one after its last.

    >>> runs(np.array([True, False, True, True])).tolist()
    [[0, 1], [2, 4]]
    """
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
