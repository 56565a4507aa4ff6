"""The direction of a current that is logged without a sign, going by the voltage alone."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.readers.glitches.neighbours import REST_SHARE

#: A load that follows another shows its direction if it moves the voltage by this much.
_CLEAR_DRIFT_V = 0.05
#: A load that follows a rest needs to move it only by this much.
_CLEAR_FROM_REST_V = 1e-3
#: Voltage that goes this share of its height and comes back has seen both directions.
_SWING_SHARE = 0.1
#: How far a constant-voltage hold wanders.
_HOLD_V = 0.015
#: A reversal of the current moves the voltage at once by more than this.
_LEAST_STEP_V = 0.005
#: The current rises by this factor where a taper gives way to the next step.
_AFTER_TAPER = 1.5
#: A taper's current starts at so many times its last, and halfway is still so many times that.
_TAPER_START, _TAPER_HALFWAY = 2, 1.2
#: The step at a reversal is so many times the voltage's usual move in so many samples after it.
_STEP_STANDS_OUT, _SAMPLES_AFTER = 1.5, 10


def directions_by_voltage(
    current: np.ndarray, voltage: np.ndarray, new_step: np.ndarray
) -> np.ndarray | None:
    """1 or -1 for each sample: each stretch of current goes the way that it moves the voltage.

    None where a stretch moves it far in both directions, and nothing shows where it turns.
    """
    active = current > REST_SHARE * current.max()
    begins = new_step | np.r_[True, active[1:] != active[:-1]]
    begins |= _after_taper(current, voltage, begins)
    starts, ends = _stretches(begins)
    reverses = active[starts] & _swings(voltage, starts, ends)
    for start, end in zip(starts[reverses], ends[reverses] + 1, strict=True):
        begins[start + _turns(current[start:end], voltage[start:end])] = True
    starts, ends = _stretches(begins)
    if (active[starts] & _swings(voltage, starts, ends)).any():
        return None
    after_rest = np.r_[False, ~active[starts[1:] - 1]]
    # After a rest, the move counts from the rest's last sample.
    moved = voltage[ends] - voltage[np.where(after_rest, starts - 1, starts)]
    clear = np.abs(moved) > np.where(after_rest, _CLEAR_FROM_REST_V, _CLEAR_DRIFT_V)
    signs = np.where(clear, np.sign(moved), np.nan)
    signs[~active[starts]] = 1.0
    # A stretch that shows no direction keeps that of the one before.
    signs = pd.Series(signs).ffill().fillna(1.0).to_numpy()
    return signs[_stretch_of_each(begins)]


def _stretches(begins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last sample of each stretch."""
    starts = np.flatnonzero(begins)
    return starts, np.r_[starts[1:], len(begins)] - 1


def _stretch_of_each(begins: np.ndarray) -> np.ndarray:
    """For each sample, the position of its stretch."""
    return np.cumsum(begins) - 1


def _swings(voltage: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Which stretches go back on themselves."""
    highest = np.maximum.reduceat(voltage, starts)
    stretch = pd.Series(voltage).groupby(np.repeat(starts, ends - starts + 1))
    fall, rise = stretch.cummax().to_numpy() - voltage, voltage - stretch.cummin().to_numpy()
    travelled = np.minimum(np.maximum.reduceat(fall, starts), np.maximum.reduceat(rise, starts))
    return travelled > _SWING_SHARE * highest


def _after_taper(current: np.ndarray, voltage: np.ndarray, begins: np.ndarray) -> np.ndarray:
    """Where a discharge follows a hold at the top voltage, however short the charge before it."""
    top = np.maximum.reduceat(voltage, np.flatnonzero(begins))[_stretch_of_each(begins)]
    held = voltage > top - _HOLD_V
    starts, ends = _stretches(begins | np.r_[True, held[1:] != held[:-1]])
    tapered = held[starts] & (current[(starts + ends) // 2] > _TAPER_HALFWAY * current[ends])
    tapered &= (current[starts] > _TAPER_START * current[ends]) & (ends + 1 < len(current))
    last = ends[tapered]
    found = np.zeros(len(current), bool)
    found[last + 1] = current[last + 1] > _AFTER_TAPER * current[last]
    return found


def _turns(current: np.ndarray, voltage: np.ndarray) -> np.ndarray:
    """The first sample after each reversal in a stretch; none unless every one is plain."""
    from scipy.signal import find_peaks

    swing = _SWING_SHARE * voltage.max()
    turns = set()
    for height in (voltage, -voltage):  # peaks, and then troughs
        for peak in find_peaks(height, prominence=swing)[0]:
            turn = _turn_near(peak, height, current)
            if turn is None:
                return np.array([], int)
            turns.add(turn)
    starts = np.array([0, *sorted(turns)])
    # A lighter load lifts the voltage too, but in a step rather than by degrees.
    ends = np.r_[starts[1:], len(voltage)] - 1
    drifts = np.abs(voltage[ends] - voltage[starts])
    return starts[1:] if (drifts > swing / 2).all() else np.array([], int)


def _turn_near(peak: int, height: np.ndarray, current: np.ndarray) -> int | None:
    """The first sample after the reversal at a peak; None if no sample plainly is."""
    away = np.flatnonzero(height < height[peak] - 2 * _HOLD_V)
    at = np.searchsorted(away, peak)
    if not 0 < at < len(away):  # the voltage does not leave its peak on both sides
        return None
    near = np.arange(away[at - 1] + 2, away[at] + 1)
    rises = current[near] / current[near - 1]
    if rises.max() > _AFTER_TAPER:
        return int(near[rises.argmax()])
    steps = height[near - 1] - height[near]
    turn = int(near[steps.argmax()])
    # A voltage that sags without a step may be a short in a charging cell.
    usual = np.median(np.abs(np.diff(height[turn : turn + _SAMPLES_AFTER])))
    return turn if steps.max() > max(_LEAST_STEP_V, _STEP_STANDS_OUT * usual) else None
