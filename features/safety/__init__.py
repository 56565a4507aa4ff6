"""Signs that a cell is unsafe, whatever its capacity. Each check says what it saw, or ""."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from cellgrade.features.phases import find_phases, segment
from cellgrade.features.safety.arrival import arrival_voltage, deep_discharge, on_arrival
from cellgrade.features.safety.heating import heating, overheated, working_probes
from cellgrade.features.safety.limits import SafetyLimits
from cellgrade.features.safety.shorts import long_hold, lost_charge, sag, weighed_cycles
from cellgrade.features.safety.string_cells import cell_signs
from cellgrade.features.strings import uncounted_string_v
from cellgrade.readers.schema import (
    LOWEST_CELL,
    LOWEST_RESTED,
    RESTED,
    SERIES_COUNTED,
    TIME,
    VOLTAGE,
    Recording,
    add_text,
    cell_columns,
)

__all__ = ["SafetyLimits", "Screening", "recording_hazard", "screen", "table_hazards"]


class Screening(NamedTuple):
    """The signs in a recording, and the names of the checks that it allowed, each between `; `."""

    hazard: str
    checks: str


def table_hazards(table: pd.DataFrame, limits: SafetyLimits) -> pd.Series:
    """The hazard of each row of a table, from its rested voltage and temperature."""
    hazards = pd.Series("", index=table.index, dtype="str")
    highest = max(limits.min_arrival_v, limits.min_arrival_titanate_v)
    names = [name for name in ("u1", RESTED, LOWEST_RESTED) if name in table]
    readings = table[names].astype(float)
    is_low = readings.abs() < highest
    low = is_low.any(axis=1)
    if low.any():
        rested = readings[low].where(is_low[low]).min(axis=1)
        rows = zip(rested, table[low].reindex(columns=["chemistry"])["chemistry"], strict=True)
        signs = [deep_discharge(volts, str(chemistry), limits) for volts, chemistry in rows]
        hazards[low] = np.array(signs, dtype=object)
    if "temperature_c" not in table:
        return hazards
    hot = table["temperature_c"] > limits.max_temperature_c
    if hot.any():
        signs = [overheated(celsius, limits) for celsius in table["temperature_c"][hot]]
        hazards[hot] = add_text(hazards[hot], pd.Series(signs, table.index[hot], dtype="str"))
    return hazards


def recording_hazard(recording: Recording, limits: SafetyLimits) -> str:
    """Every sign in one cell's recording, whether or not it holds a usable test."""
    return screen(recording, limits).hazard


def screen(recording: Recording, limits: SafetyLimits) -> Screening:
    """Run every check that the recording allows. Its voltage must be that of one cell."""
    if recording.form == "spectrum" or recording.data.empty:
        return Screening("", "")
    series, steps = segment(recording)
    phases = find_phases(steps)
    nominal_ah = float(recording.facts.get("nominal_ah", np.nan))
    # Without a nominal capacity, C-rates are reckoned from the largest charge or discharge.
    size_ah = nominal_ah if nominal_ah > 0 else float(phases["charge_ah"].abs().max())
    chemistry = str(recording.facts.get("chemistry", ""))
    sampled = recording.form == "timeseries"
    signs: list[str] = []
    allowed: dict[str, bool] = {}

    if not uncounted_string_v(recording):  # else no limit on a voltage applies
        arrival_v = arrival_voltage(series[VOLTAGE].to_numpy(float), steps)
        signs.append(on_arrival(arrival_v, phases, chemistry, limits))
        allowed["arrival voltage"] = bool(np.isfinite(arrival_v))
        if recording.facts.get("charge_time_known", True):
            cycles = weighed_cycles(series, steps, phases)
            signs.append(lost_charge(steps, phases, cycles, nominal_ah, limits))
            signs.append(long_hold(series, steps, phases, size_ah, limits))
            allowed["charge in against out"] = bool(cycles)
        if sampled:
            signs.append(sag(series, steps, phases, limits))
            allowed["sag on charge"] = bool((phases["charge_ah"] > 0).any())
            signs += cell_signs(recording, series, steps, phases, limits)
            allowed |= _cell_checks(recording)

    if sampled:  # a cell that fails can read 0 V like one pulled out, and its probes still tell
        after = recording.data[TIME].to_numpy() > series[TIME].iloc[-1]
        series = pd.concat([series, recording.data[after]]) if after.any() else series
    signs.append(heating(series, steps, phases, size_ah, limits, by_row=not sampled))
    allowed["temperature"] = bool(working_probes(series))
    checks = (name for name, was_run in allowed.items() if was_run)
    return Screening("; ".join(filter(None, signs)), "; ".join(checks))


def _cell_checks(recording: Recording) -> dict[str, bool]:
    logged = bool(cell_columns(recording.data))
    every = bool(recording.facts.get(SERIES_COUNTED)) or LOWEST_CELL in recording.data
    return {"each cell's voltage": logged and every, "some cells' voltages": logged and not every}
