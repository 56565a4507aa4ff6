"""Resistance, polarisation and recovery of any current pulse."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.features.phases import step_currents
from cellgrade.features.pulse_faults import HELD_CURRENT
from cellgrade.features.sampling import Floats, channels, measured_voltage, values_at
from cellgrade.features.steps import find_steps

_RESISTANCE_TIMES_S = {"100ms": 0.1, "1s": 1.0, "5s": 5.0, "10s": 10.0, "30s": 30.0}
_RECOVERY_TIMES_S = {"1s": 1.0, "10s": 10.0, "60s": 60.0}
_SPARSE = "the samples are too far apart"
#: Pulses are compared with others of about their current: in bands of this width in its logarithm.
_CURRENT_BAND = 0.1
#: A pulse stopped at a limit if it ends this near the file's highest or lowest voltage, after less
#: than this share of the usual length.
_AT_LIMIT_V, _WHOLE_LENGTH = 0.05, 0.95


def pulse_responses(series: pd.DataFrame, steps: pd.DataFrame | None = None) -> pd.DataFrame:
    """One row a pulse, indexed by its position in `steps` (default: `find_steps(series)`).

    A resistance is the change of voltage over the change of current, both from the last sample
    before the pulse. Polarisation is the voltage's drift during the pulse, and recovery its change
    from the end of the pulse into the rest. `missing` says why a value is NaN.
    """
    steps = find_steps(series) if steps is None else steps
    time, filled_v, current = channels(series)
    voltage = measured_voltage(series)
    amplitude = step_currents(steps)
    resting = np.append(steps["kind"] == "rest", False)
    at = np.flatnonzero((steps["kind"] == "pulse") & (steps["first"] > 0))
    pulses, rests = steps.iloc[at], steps.iloc[np.minimum(at + 1, len(steps) - 1)]
    first, last = pulses["first"].to_numpy(int), pulses["last"].to_numpy(int)
    before_v, end_v, rested = voltage[first - 1], voltage[last], resting[at + 1]
    before_a = np.where(resting[at - 1], 0.0, current[first - 1])
    summed = np.append(0, np.cumsum(current)) if len(at) else np.zeros(1)
    mean_a = (summed[last + 1] - summed[first]) / (last - first + 1)

    def resistance(volts: Floats, amperes: Floats) -> Floats:
        change = amperes - before_a
        return (volts - before_v) / np.where(change == 0, np.nan, change)

    table = {
        "start_s": pulses["start_s"].to_numpy(float),
        "pulse_current_a": mean_a,
        "pulse_duration_s": pulses["duration_s"].to_numpy(float),
        "before_voltage_v": before_v,
        "r_start_ohm": resistance(voltage[first], current[first]),
    }
    gaps = {}
    for label, seconds in _RESISTANCE_TIMES_S.items():
        volts, amperes = (values_at(time, signal, pulses, seconds) for signal in (voltage, current))
        name = f"r_{label}_ohm"
        table[name] = resistance(volts, amperes)
        gaps[name] = np.where(pulses["duration_s"] < seconds, "the pulse is shorter", _SPARSE)
    table["r_end_ohm"] = resistance(end_v, current[last])
    table["polarisation_v"] = np.where(last > first, end_v - voltage[first], np.nan)
    gaps["polarisation_v"] = np.full(len(at), _SPARSE)
    rest_s = np.where(rested, rests["duration_s"], 0.0)
    table["rest_duration_s"] = rest_s
    for label, seconds in _RECOVERY_TIMES_S.items():
        name = f"recovery_{label}_v"
        table[name] = np.where(rested, values_at(time, voltage, rests, seconds) - end_v, np.nan)
        gaps[name] = np.where(rest_s < seconds, "the rest is shorter", _SPARSE)
    table["recovery_end_v"] = np.where(rested, rests["end_voltage_v"] - end_v, np.nan)
    gaps["recovery_end_v"] = np.full(len(at), "no rest follows")

    responses = pd.DataFrame(table, index=at)
    responses["cut_short"] = _cut_short(pulses, amplitude[at], filled_v)
    missing = pd.Series("", index=at, dtype="str")
    for name, reason in gaps.items():
        missing += np.where(np.isnan(table[name]), np.strings.add(f"; {name}: ", reason), "")
    return responses.assign(missing=missing.str.removeprefix("; "))


def _cut_short(pulses: pd.DataFrame, amplitude: Floats, voltage: Floats) -> pd.Series:
    """The file ends in the pulse, its current gave way, or it stopped early at a voltage limit."""
    lasted, end_v = pulses["duration_s"], pulses["end_voltage_v"]
    ends_file = pulses["last"] == len(voltage) - 1
    gave_way = pulses["end_current_a"].abs() < HELD_CURRENT * np.abs(amplitude)

    of_strongest = np.abs(amplitude) / np.abs(amplitude).max(initial=1e-12)
    band = np.round(np.log(of_strongest) / _CURRENT_BAND)
    usual_s = np.maximum(lasted.groupby(band).transform("max"), lasted.median())
    spacing = lasted / (pulses["last"] - pulses["first"] + 1)
    stopped_early = lasted + spacing < _WHOLE_LENGTH * usual_s
    to_limit_v = np.where(amplitude > 0, voltage.max() - end_v, end_v - voltage.min())
    return ends_file | gave_way | (stopped_early & (to_limit_v <= _AT_LIMIT_V))
