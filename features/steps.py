"""Cut a time series into steps, from its current and voltage alone."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cellgrade.features.sampling import Floats, channels
from cellgrade.readers.glitches.neighbours import noise_of
from cellgrade.readers.schema import LONGEST_SILENCE_S, STEP_COLUMNS, STEP_TIME

#: A load no longer than this is a pulse: a minute, and a margin for sampling.
LONGEST_PULSE_S = 63.0

_Positions = NDArray[np.intp]

#: A jump of less than this share of the current does not start a step.
_LEVEL_CHANGE = 0.08
#: A jump is sudden if it is so many times the changes two samples before and after it.
_SUDDEN = 3
#: A constant current strays from its mean by at most this share, on average, beside its noise.
_CONSTANT_WITHIN = 0.02
#: A long interval is a break in the recording if it is so many times those on each side.
_BREAK_INTERVALS = 20
#: Up to so many of a step's usual intervals, the time before its first sample is part of the step.
_LEAD_INTERVALS = 3

# What counts as rest. Shares are of the file's peak current.
#: A current under the first share is always rest, and one over the second never is.
_ALWAYS_REST, _NEVER_REST = 0.001, 0.05
#: Currents under this share show the sensor's offset.
_QUIET = 0.01
#: A cycler that writes an exact zero for this share of those has no offset.
_EXACT_ZEROS = 0.02
#: Rest reaches to so many times the offset, plus so many times the noise.
_OFFSET_MARGIN, _NOISE_MARGIN = 1.5, 5
#: A load must reach so many times that threshold somewhere.
_CLEAR_LOAD = 1.5
#: A file is all noise if its peak is under so many times the noise, and its current changes sign
#: between more than this share of its samples.
_PEAK_OF_NOISE, _SIGN_CHANGES = 6, 0.3
#: About so many samples are enough to judge noise and offset.
_ENOUGH_SAMPLES = 100_000

# What counts as a hold at constant voltage.
#: A load may end in a hold if its current ends under this share of its highest.
_TAPERED = 0.9
#: A held voltage stays within this share of its final value, beside its noise.
_HELD_WITHIN = 0.002
#: The noise of that voltage is judged from so many last samples.
_NOISE_SAMPLES = 200
#: The current before the hold is judged from so many samples.
_LEVEL_SAMPLES = 15
#: The hold begins when the current falls under the first share of that, and must reach the second.
_STILL_CONSTANT, _FALLEN = 0.998, 0.95


def find_steps(series: pd.DataFrame) -> pd.DataFrame:
    """One row a step: `kind`, `first` and `last` (sample positions), `start_s` and `STEP_COLUMNS`.

    `kind` is rest, constant_current, constant_voltage, pulse or other. Cyclers log the end of a
    step, so a step starts at the sample before its first one, unless the file's step time or a gap
    in the samples says otherwise.

    >>> series = pd.DataFrame({"Test Time / s": range(9), "Voltage / V": 3.6})
    >>> steps = find_steps(series.assign(**{"Current / A": [0, 0, 0, 2, 2, 2, 0, 0, 0]}))
    >>> steps["kind"].tolist(), steps["duration_s"].tolist()
    (['rest', 'pulse', 'rest'], [2.0, 3.0, 3.0])
    """
    if series.empty:
        return pd.DataFrame(columns=["kind", "first", "last", "start_s", *STEP_COLUMNS])
    time, voltage, current = channels(series)
    interval = _changes(time)  # before each sample
    np.maximum(interval, 0, out=interval)
    size = np.abs(current)
    floor = _rest_threshold(current, size)
    direction = _direction(current, size, floor)
    starts = _run_starts(direction)
    starts[_level_changes(current, direction, floor)] = True
    holes = _holes(interval)
    starts[holes[direction[holes] != 0]] = True
    holds = _voltage_holds(time, voltage, size, np.flatnonzero(starts), direction)
    starts[holds] = True

    first = np.flatnonzero(starts)
    last = np.append(first[1:], len(time)) - 1
    resting = direction[first] == 0
    lead = _lead_times(series, time, interval, first, last)
    start_s = time[first] - lead
    end_s = np.where(resting, np.append(start_s[1:], time[-1]), time[last])
    ampere_seconds = _ampere_seconds(current, interval, first, lead)

    # The mean is weighted by time, since cyclers sample densely while the current ramps up.
    mean = ampere_seconds / np.maximum(end_s - start_s, 1e-9)
    interval[first] = lead
    strayed = _strayed_ampere_seconds(current, interval, first, mean)
    from_noise = floor / 3 * (end_s - start_s)
    constant = strayed <= _CONSTANT_WITHIN * np.abs(ampere_seconds) + from_noise
    kind = np.select(
        [resting, np.isin(first, holds), end_s - start_s <= LONGEST_PULSE_S, constant],
        ["rest", "constant_voltage", "pulse", "constant_current"],
        "other",
    )
    return pd.DataFrame(
        {
            "kind": kind,
            "first": first,
            "last": last,
            "start_s": start_s,
            "duration_s": (end_s - start_s).clip(min=0),
            "start_voltage_v": voltage[first],
            "end_voltage_v": voltage[last],
            "start_current_a": current[first],
            "end_current_a": current[last],
            "charge_ah": np.where(resting, 0.0, ampere_seconds / 3600),
        }
    )


def _ampere_seconds(current: Floats, interval: Floats, first: _Positions, lead: Floats) -> Floats:
    """Each step's charge by the trapezoid rule, with its first current held over its lead time."""
    passed = current.copy()  # in place from here: a series may have millions of samples
    passed[1:] += current[:-1]
    passed *= interval
    passed /= 2
    passed[first] = lead * current[first]
    return np.add.reduceat(passed, first)


def _strayed_ampere_seconds(
    current: Floats, interval: Floats, first: _Positions, mean: Floats
) -> Floats:
    """The integral over each step of |current - the step's mean|."""
    away = np.repeat(mean, np.diff(first, append=len(current)))
    away -= current
    away *= interval
    return np.add.reduceat(np.abs(away, out=away), first)


def _changes(values: Floats) -> Floats:
    """Each value less the one before; 0 for the first."""
    changes = np.zeros(len(values))
    np.subtract(values[1:], values[:-1], out=changes[1:])
    return changes


def _run_starts(direction: NDArray[np.int8]) -> NDArray[np.bool_]:
    return np.append(True, direction[1:] != direction[:-1])


def _rest_threshold(current: Floats, size: Floats) -> float:
    """The largest current that is only the sensor's noise and offset."""
    # A lone spike does not set the scale.
    peak = float(np.minimum(size[1:], size[:-1]).max(initial=0) or size.max())
    sample = current[:_ENOUGH_SAMPLES]
    if peak < _PEAK_OF_NOISE * noise_of(sample):
        sign_changes = sample[1:] * sample[:-1] < 0
        if np.mean(sign_changes) > _SIGN_CHANGES:
            return float(size.max())  # nothing but noise
    low = current[size <= _NEVER_REST * peak]
    low = low[:: 1 + len(low) // _ENOUGH_SAMPLES]
    quiet = low[np.abs(low) <= _QUIET * peak]
    # A cycler that writes exact zeros has no offset: its small currents are real.
    has_offset = len(quiet) > 0 and np.mean(quiet == 0) < _EXACT_ZEROS
    offset = abs(np.median(quiet)) if has_offset else 0.0
    threshold = _OFFSET_MARGIN * offset + _NOISE_MARGIN * noise_of(low)
    return max(_ALWAYS_REST * peak, min(threshold, _NEVER_REST * peak))


def _direction(current: Floats, size: Floats, floor: float) -> NDArray[np.int8]:
    """1 on charge, -1 on discharge, 0 at rest. A load that barely leaves the noise is rest."""
    direction = (current > floor).astype(np.int8) - (current < -floor)
    first = np.flatnonzero(_run_starts(direction))
    clear = np.maximum.reduceat(size, first) > _CLEAR_LOAD * floor
    return np.repeat(direction[first] * clear, np.diff(first, append=len(current)))


def _level_changes(current: Floats, direction: NDArray[np.int8], floor: float) -> _Positions:
    """Samples where a load jumps to another level and stays: not a spike, a ramp or a taper."""
    jump = _changes(current)
    np.abs(jump, out=jump)
    # The tests below look from three samples before a jump to two after it.
    at = np.flatnonzero(jump[3:-2] > 2 * floor) + 3
    at = at[jump[at] > _LEVEL_CHANGE * np.abs(current[at])]
    least = np.maximum(_LEVEL_CHANGE * np.abs(current[at]), 2 * floor)
    within_load = np.abs(sum(direction[at + k] for k in range(-3, 3))) == 6  # all one way
    steepest = (jump[at] > jump[at - 1]) & (jump[at] >= jump[at + 1])
    sudden = jump[at] > _SUDDEN * np.maximum(jump[at - 2], jump[at + 2])
    lasting = np.abs(current[at + 1] - current[at - 2]) > least
    return at[within_load & steepest & sudden & lasting]


def _holes(interval: Floats) -> _Positions:
    """Samples that follow a break in the recording."""
    at = np.flatnonzero(interval[:-1] > LONGEST_SILENCE_S)
    return at[interval[at] > _BREAK_INTERVALS * np.maximum(interval[at - 1], interval[at + 1])]


def _voltage_holds(
    time: Floats, voltage: Floats, size: Floats, first: _Positions, direction: NDArray[np.int8]
) -> _Positions:
    """Samples where a constant-voltage step begins: the current tapers and the voltage stays."""
    last = np.append(first[1:], len(time)) - 1
    tapering = (
        (direction[first] != 0)
        & (time[last] - time[first] > LONGEST_PULSE_S)
        & (size[last] < _TAPERED * np.maximum.reduceat(size, first))
    )
    holds = []
    for begin, end in zip(first[tapering], last[tapering] + 1, strict=True):
        knee = _hold_start(size[begin:end], voltage[begin:end])
        if knee is not None:
            holds.append(begin + knee)
    return np.array(holds, dtype=np.intp)


def _hold_start(amperes: Floats, volts: Floats) -> int | None:
    """The sample of one load at which constant voltage takes over; None if it never does."""
    final_v, final_a = np.median(volts[-3:]), np.median(amperes[-3:])
    noise_v = noise_of(volts[-_NOISE_SAMPLES:])
    held = np.abs(volts - final_v) <= _HELD_WITHIN * abs(volts[-1]) + _NOISE_MARGIN * noise_v
    held_from = 0 if held.all() else int(np.flatnonzero(~held)[-1]) + 1

    # The voltage looks held a little before it is: the current tells when.
    before = amperes[max(held_from - _LEVEL_SAMPLES, 0) : held_from + 1]
    level_a = np.median(before)
    steady = np.flatnonzero(amperes[held_from:] >= _STILL_CONSTANT * level_a - 2 * noise_of(before))
    knee = held_from + (steady[-1] + 1 if len(steady) else 0)
    if len(amperes) - knee >= 2 and final_a < _FALLEN * level_a:
        return knee if knee > 1 else 0  # a single sample before the hold is no step of its own
    return None


def _lead_times(
    series: pd.DataFrame, time: Floats, interval: Floats, first: _Positions, last: _Positions
) -> Floats:
    """How long each step had run at its first sample."""
    gap = interval[first]
    following = interval[np.minimum(first + 1, len(time) - 1)]
    usual = np.maximum(following, (time[last] - time[first]) / np.maximum(last - first, 1))
    lead = np.where(gap <= _LEAD_INTERVALS * usual, gap, following)
    if STEP_TIME in series:
        stated = series[STEP_TIME].to_numpy(float)[first]
        lead = np.where((stated >= 0) & (stated <= gap), stated, lead)
    return lead
