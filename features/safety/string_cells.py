"""Signs in the cells of a string, which its own voltage averages away."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.features.chemistry import TITANATE_HIGHEST_V, Family, family_of
from cellgrade.features.safety.arrival import arrival_voltage, deeply_discharged, lowest_safe_v
from cellgrade.features.safety.limits import SafetyLimits
from cellgrade.features.safety.shorts import sag
from cellgrade.features.sampling import Floats, channels
from cellgrade.features.strings import DIVIDED_BY, cell_voltages
from cellgrade.readers.glitches.neighbours import REST_SHARE
from cellgrade.readers.schema import VOLTAGE, Recording, cell_columns

#: A discharge may be set to end at the very limit for a rested cell, and overshoot it by this.
_OVERSHOOT_V = 0.1
#: A cell is overcharged above these. Each is 0.1 V or more over its family's usual limit.
_OVERCHARGED_V: dict[Family, float] = {"oxide": 4.3, "phosphate": 3.9, "titanate": 3.0}
#: Unless the whole string is within this of it, and so is of cells made for a higher voltage.
_ABOVE_AVERAGE_V = 0.05
#: Cells in series pass the same charge. One that rests this far under them has lost its own, if
#: they are above the second figure: lower down, the curve is so steep that sound cells part too.
_LEAKED_V, _CHARGED_V = 0.5, 3.5
#: The average cell of an LFP string is charged to less than this.
_PHOSPHATE_HIGHEST_V = 3.7
_MOST_NAMED = 3


def cell_signs(
    recording: Recording,
    series: pd.DataFrame,
    steps: pd.DataFrame,
    phases: pd.DataFrame,
    limits: SafetyLimits,
) -> list[str]:
    """One sign for each cell that shows any, the lowest cell first."""
    names = cell_columns(series)
    if not names:
        return []
    average_v = series[VOLTAGE].to_numpy(float)
    family = family_of(recording.facts) or _family_by_voltage(average_v.max())
    floor_v, arrival_v = lowest_safe_v(family, limits), arrival_voltage(average_v, steps)
    signs = []
    for column, volts in cell_voltages(series).items():
        lowest_v = min(volts.min(), _lowest_at_cut_off(recording, column))
        sign = (
            _on_arrival(arrival_voltage(volts, steps), arrival_v, floor_v)
            or _over_discharged(lowest_v, floor_v - _OVERSHOOT_V)
            or _overcharged(volts, average_v, _OVERCHARGED_V[family])
            or sag(series, steps, phases, limits, volts)
        )
        if sign:
            signs.append((lowest_v, f"{names[column]}: {sign}"))
    named = [sign for _, sign in sorted(signs)]
    more = len(named) - _MOST_NAMED
    return [*named[:_MOST_NAMED], f"{more} more of its cells show a sign"] if more > 0 else named


def _family_by_voltage(highest_v: float) -> Family:
    """The family with the lowest limits that a string with this average cell could be of."""
    if highest_v < TITANATE_HIGHEST_V:
        return "titanate"
    return "phosphate" if highest_v < _PHOSPHATE_HIGHEST_V else "oxide"


def _on_arrival(volts: float, average_v: float, floor_v: float) -> str:
    # Unlike a lone cell's, a negative voltage here is that of a cell that the others have reversed.
    if volts < floor_v:
        return deeply_discharged(volts, floor_v)
    if average_v > _CHARGED_V and volts < average_v - _LEAKED_V:
        return (
            f"possible self-discharge: {volts:.2f} V before the test, where the average cell had "
            f"{average_v:.2f} V (limit {_LEAKED_V:g} V less)"
        )
    return ""


def _over_discharged(lowest_v: float, limit_v: float) -> str:
    if lowest_v < limit_v:
        return f"over-discharged: {lowest_v:.2f} V during the test (limit {limit_v:g} V)"
    return ""


def _overcharged(volts: Floats, average_v: Floats, limit_v: float) -> str:
    over = volts[(volts > limit_v) & (volts > average_v + _ABOVE_AVERAGE_V)]
    return f"overcharged: {over.max():.2f} V (limit {limit_v:g} V)" if len(over) else ""


def _lowest_at_cut_off(recording: Recording, column: str) -> float:
    """The cell's lowest last sample of a discharge.

    A weak cell can collapse within one sample, and so look like a spike. The reading is believed
    if the string's voltage fell with it.
    """
    _, average_v, current = channels(recording.data)
    volts = recording.data[column].to_numpy(float)
    loaded = current < -REST_SHARE * np.abs(current).max()
    # The last sample of each discharge that has two or more.
    last = np.flatnonzero(loaded[1:] & loaded[:-1] & ~np.r_[loaded[2:], False]) + 1
    string_fall = recording.facts.get(DIVIDED_BY, 1) * (average_v[last - 1] - average_v[last])
    believed = string_fall >= (volts[last - 1] - volts[last]) / 2
    return float(volts[last[believed]].min(initial=np.inf))
