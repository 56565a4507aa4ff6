"""Voltages that are not the cell's: the logger's first, a lost contact, a cell pulled out.

A cell that is really flat stays low for several samples, climbs from there on charge, or warms.
Those samples are kept, for the safety checks to see.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from cellgrade.readers.glitches.neighbours import (
    REST_SHARE,
    Floats,
    Mask,
    beside_jumps,
    current_scatter,
    neighbours,
    runs,
    same_current,
)
from cellgrade.readers.schema import CURRENT, STEP, TIME, VOLTAGE, temperature_columns

#: Open leads read less than this.
OPEN_V = 0.1
#: A cell above this cannot be at `OPEN_V` a sample before or after.
LIVE_V = 1.0
#: Under this a cell is deeply discharged, or nearly: a reading of 0 V beside it is believed.
LOWEST_WORKING_V = 2.5
#: No cell works above this.
HIGHEST_WORKING_V = 5.0
#: A change of less than this between samples is left to the rules for spikes.
_FAR_V = 0.5
#: No current takes a cell under this share of its voltage and back.
_COLLAPSED = 0.25
#: Nor does one take it to so many times its voltage.
_DOUBLED = 2.0
#: A first reading under `_ZERO_V` is the logger's zero, if a working voltage follows in `_SOON_S`.
_ZERO_V, _SOON_S = 0.01, 600.0
#: A charge has not lifted a flat cell above this by its first sample.
_LIFTED_V = 3.0
#: Nor does a steady charge lift it there within so many seconds.
_LEAP_S = 2.0
#: A current under this share of the file's largest cannot move the voltage by `_FAR_V`.
_IDLE_SHARE = 0.002
#: A cell that warms by so many degrees while it reads 0 V has shorted, not been pulled out.
_WARMING_C = 2.0


class Mended(NamedTuple):
    """A time series without the voltages that are not the cell's, and a note if it had any."""

    series: pd.DataFrame
    notes: tuple[str, ...]


def mend_contacts(
    series: pd.DataFrame, cells: int = 1, working_v: float = LOWEST_WORKING_V
) -> Mended:
    """Leave such samples out of the series of so many cells, or give them a neighbour's voltage.

    A row stays where its time is needed. Without the rows of a long break in the contact, the
    current would be integrated across it.
    """
    time, logged, current = (series[name].to_numpy(float) for name in (TIME, VOLTAGE, CURRENT))
    voltage = logged / cells
    if not (np.abs(np.diff(voltage)) > _FAR_V).any():
        return Mended(series, ())
    probes = series[temperature_columns(series)].to_numpy(float)
    lost = lost_readings(time, voltage, current, working_v)
    lost[: _opening_zeros(voltage, current)] = True
    broken = (_open_leads(voltage, current, probes) | _garbled(voltage)) & ~lost
    wrong = lost | broken
    if not wrong.any() or wrong.all():
        return Mended(series, ())
    good = np.flatnonzero(~wrong)
    mended = series.assign(**{VOLTAGE: _bridged(logged, wrong)})
    keep = ~lost
    keep[good[-1] + 1 :] = False
    first = good[0]
    if first > 0 and _follows_at_once(time, first):
        # The row before the first reading marks the start of the interval that this reports.
        keep[first - 1] = True
        for name in mended.columns.intersection([VOLTAGE, CURRENT, STEP]):
            mended.loc[mended.index[first - 1], name] = mended[name].iloc[first]
    at = wrong.argmax()
    note = (
        f"voltages that are not the cell's, as from a lost contact ({wrong.sum()} in all), were "
        f"left out; the first is {logged[at]:g} V at sample {at + 1}"
    )
    return Mended(mended[keep].reset_index(drop=True), (note,))


def ungarbled(logged: Floats, cells: int) -> Floats:
    """The voltage with its garbled runs bridged. This needs no current, and so no sign for it."""
    garbled = _garbled(logged / cells)
    return _bridged(logged, garbled) if garbled.any() else logged


def _bridged(values: Floats, wrong: Mask) -> Floats:
    """Each wrong value replaced by the last good one."""
    last_good = np.maximum.accumulate(np.where(wrong, 0, np.arange(len(values))))
    return values[last_good]


def lost_readings(time: Floats, voltage: Floats, current: Floats, working_v: float) -> Mask:
    """Lone voltages that no current explains, however far apart the readings are."""
    lost = np.zeros(len(voltage), dtype=bool)
    if len(voltage) < 2:
        return lost
    at = beside_jumps(voltage, _FAR_V)
    at = at[at > 0]
    own, beside = voltage[at], voltage[neighbours(at, 1, len(voltage))]
    low, high = beside.min(axis=0), beside.max(axis=0)
    collapsed = (own < _COLLAPSED * low) & (own < low - _FAR_V) & (low > 0)
    lost[at] = collapsed | ((own > _DOUBLED * high) & (low > working_v))
    lost[0] = not lost[1] and _false_start(time, voltage, current, working_v)
    return lost


def _false_start(time: Floats, voltage: Floats, current: Floats, working_v: float) -> bool:
    """A low first reading stands if a charge follows: a flat cell's voltage leaps under charge."""
    first, second = voltage[:2]
    gap = time[1] - time[0]
    if abs(second - first) <= _FAR_V:
        return False
    zero = abs(first) < _ZERO_V and gap <= _SOON_S
    if second >= working_v and (zero or first > _DOUBLED * second):
        return True
    if len(voltage) > 2 and abs(voltage[2] - first) < abs(voltage[2] - second):
        return False  # the second is the odd one
    if same_current(current[0], current[1], 0) and gap <= _LEAP_S and second >= _LIFTED_V:
        return True
    # The reading is false if neither the current nor its change pushes the voltage that way.
    sense = np.sign(second - first)
    driving_a = max(sense * current[1], sense * (current[1] - current[0]))
    return bool(driving_a <= max(current_scatter(current), _IDLE_SHARE * np.abs(current).max()))


def _opening_zeros(voltage: Floats, current: Floats) -> int:
    """How many exact zeros come before the first reading. A lone one is a `_false_start`."""
    count = int((voltage != 0).argmax())
    charged_from_flat = current[count] > 0 and voltage[count] < _LIFTED_V
    return 0 if count < 2 or voltage[count] < LIVE_V or charged_from_flat else count


def _open_leads(voltage: Floats, current: Floats, probes: Floats) -> Mask:
    """Where a live cell reads nothing, and the current has stopped. With current, it is a short."""
    found = np.zeros(len(voltage), bool)
    flowing = np.abs(current) > REST_SHARE * np.abs(current).max()
    for start, end in runs(np.abs(voltage) < OPEN_V):
        live_before = start > 0 and voltage[start - 1] > LIVE_V
        live_after = end == len(voltage) or voltage[end] > LIVE_V
        if live_before and live_after and not flowing[start + 1 : end].any():
            warms = (probes[start:end] > probes[start - 1] + _WARMING_C).any()
            found[start:end] = not warms
    return found


def _garbled(voltage: Floats) -> Mask:
    """Runs of readings far above any cell's, after which the voltage is back where it was."""
    found = np.zeros(len(voltage), bool)
    for start, end in runs(voltage > HIGHEST_WORKING_V):
        if start > 0 and end < len(voltage):
            before, after = voltage[start - 1], voltage[end]
            leapt = voltage[start:end].min() > before + 2 * _FAR_V
            found[start:end] = leapt and abs(after - before) < _FAR_V
    return found


def _follows_at_once(time: Floats, at: int) -> bool:
    """Whether this sample comes after the one before it as soon as later samples do."""
    later = np.diff(time[at:])
    return len(later) > 0 and bool(time[at] - time[at - 1] <= 2 * np.median(later))
