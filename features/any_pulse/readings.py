"""A step's resistance at fixed times, so that neither its exact length nor the sampling rate shows.

The resistance at a sample is the change of voltage since the step before, over the change of
current. It changes about evenly with the logarithm of time, so all reading is done on that scale.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from cellgrade.features.sampling import LATEST_START_S, Floats

LEVEL = "before_voltage_v"
#: Seconds into a step. They include the usual lengths of a pulse, and those of the standard test.
TIMES_S = (0.01, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30, 40, 60)

# The next four are distances between a sample and the wanted time. Each is the logarithm of a ratio
# of times: log(1.35) is 35 % later, or as many times earlier.
#: A line is fitted through all the samples this near, or else through the nearest two.
_FITTED_WITHIN = np.log(1.35)
#: No line is fitted if one of those two is further away than this.
_FARTHEST_SAMPLE = np.log(2.1)
#: The line is extended at most this far before the first sample, or after the last.
_FARTHEST_EXTRAPOLATION = np.log(1.15)
#: Where no line can be fitted, one sample this near is taken as it is.
_SAME_TIME = 0.05

#: A model's inputs begin at a tenth of a step's length, or at one second if that is sooner. Reading
#: begins at half of that tenth, as a margin for tests whose length differs.
_LENGTH_OVER_EARLIEST, _ALWAYS_READ_FROM_S = 20, 1


def label(seconds: float) -> str:
    """A time, as it stands in a column's name.

    >>> label(0.5), label(10)
    ('500ms', '10s')
    """
    return f"{1000 * seconds:g}ms" if seconds < 1 else f"{seconds:g}s"


def _resistance_at(seconds: float, log_time: Floats, ohms: Floats) -> float:
    """From a straight line in log time through the nearest samples; NaN if none is near enough."""
    if not len(ohms):
        return np.nan
    offset = log_time - np.log(seconds)  # negative for a sample before the wanted time
    distance = np.abs(offset)
    count = max(2, int((distance <= _FITTED_WITHIN).sum()))
    used = np.argsort(distance, kind="stable")[:count]
    nearest, farthest = used[0], used[-1]

    at_one_time = np.ptp(offset[used]) == 0
    if at_one_time or distance[farthest] > _FARTHEST_SAMPLE:
        return float(ohms[nearest]) if distance[nearest] <= _SAME_TIME else np.nan
    between_samples = offset.min() < 0 < offset.max()
    if not between_samples and distance[nearest] > _FARTHEST_EXTRAPOLATION:
        return np.nan
    return _intercept(offset[used], ohms[used])


def _intercept(x: Floats, y: Floats) -> float:
    """The value at x = 0 of the least-squares line."""
    centred = x - x.mean()
    return float(y.mean() - x.mean() * (centred @ y) / (centred @ centred))


def resistances(elapsed: Floats, ohms: Floats, has_set_length: bool) -> dict[str, float]:
    """One step's resistance at its `start`, at each time that its samples show, and at its `end`.

    A test's last rest has no set length, as it lasts until whatever comes next. It gets no `end`.
    """
    usable = np.isfinite(ohms) & (elapsed > 0)
    log_time, usable_ohms = np.log(elapsed[usable]), ohms[usable]
    length_s = elapsed[-1]
    earliest_s = min(length_s / _LENGTH_OVER_EARLIEST, _ALWAYS_READ_FROM_S)
    latest_s = length_s * np.exp(_FARTHEST_EXTRAPOLATION)

    found = {}
    if elapsed[0] <= LATEST_START_S:
        found["start"] = ohms[0]
    for seconds in TIMES_S:
        if earliest_s <= seconds <= latest_s:
            found[label(seconds)] = _resistance_at(seconds, log_time, usable_ohms)
    if has_set_length:
        found["end"] = ohms[-1]
    return {name: float(value) for name, value in found.items() if np.isfinite(value)}


def step_features(
    number: int, ohms: dict[str, float], first_step_ohms: dict[str, float]
) -> dict[str, float]:
    """A step's `resistances`, their changes, and their ratios to those of the test's first step.

    A change is from one of `TIMES_S` to the next, or from any reading to the end.

    >>> step_features(2, {"1s": 3.0, "2s": 4.0}, first_step_ohms={"1s": 2.0})
    {'step2_1s_ohm': 3.0, 'step2_2s_ohm': 4.0, 'step2_1s_to_2s_ohm': 1.0, 'step2_1s_ratio': 1.5}
    """
    features = {f"{time}_ohm": value for time, value in ohms.items()}
    to_next = list(pairwise(label(seconds) for seconds in TIMES_S))
    to_end = [(time, "end") for time in ohms if time != "end"]
    for early, late in to_next + to_end:
        if early in ohms and late in ohms:
            features[f"{early}_to_{late}_ohm"] = ohms[late] - ohms[early]
    if number > 1:
        for time, value in ohms.items():
            if first_step_ohms.get(time):  # neither absent nor zero
                features[f"{time}_ratio"] = value / first_step_ohms[time]
    return {f"step{number}_{name}": value for name, value in features.items()}
