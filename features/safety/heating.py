"""A cell that grows too hot, or warms too much in one charge or discharge."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cellgrade.features.phases import SHORT_REST_S, each_phase, join_phases
from cellgrade.features.safety.limits import SafetyLimits
from cellgrade.features.sampling import Floats, channels, clip_spikes, probe_readings
from cellgrade.readers.schema import TIME, temperature_columns

#: No cell heats and cools again within a row of a step log this short.
_BRIEF_ROW_S = 300.0


def overheated(celsius: float, limits: SafetyLimits) -> str:
    """The sign of a cell that was this hot."""
    return f"overheated: {celsius:.0f} °C (limit {limits.max_temperature_c:g} °C)"


def working_probes(series: pd.DataFrame) -> dict[str, NDArray[np.intp]]:
    """Each probe that has real readings, and their positions."""
    names = temperature_columns(series)
    readings = {name: probe_readings(series[name].to_numpy(float)) for name in names}
    return {name: real for name, real in readings.items() if len(real)}


def heating(
    series: pd.DataFrame,
    steps: pd.DataFrame,
    phases: pd.DataFrame,
    size_ah: float,
    limits: SafetyLimits,
    by_row: bool,
) -> str:
    """The sign of the hottest probe that shows one."""
    least_rise = min(limits.max_charge_rise_c, limits.max_discharge_rise_c)
    probes = []
    for name, real in working_probes(series).items():
        warmth = series[name].to_numpy(float)[real]
        if warmth.max() <= limits.max_temperature_c and np.ptp(warmth) <= least_rise:
            continue
        if by_row:  # both samples of a row hold its highest temperature
            time = series[TIME].to_numpy(float)
            brief = time[real[1::2]] - time[real[::2]] <= _BRIEF_ROW_S
            warmth = np.repeat(np.where(brief, clip_spikes(warmth[::2]), warmth[::2]), 2)
        elif len(warmth) > 2 * len(phases) + 2:  # with fewer, each sample speaks for a whole step
            warmth = clip_spikes(warmth)
        probes.append((real, warmth))
    probes.sort(key=lambda probe: -probe[1].max())
    wholes = join_phases(steps, phases, SHORT_REST_S)
    signs = (_probe_sign(series, wholes, *probe, size_ah, limits) for probe in probes)
    return next(filter(None, signs), "")


def _probe_sign(
    series: pd.DataFrame,
    phases: pd.DataFrame,
    real: NDArray[np.intp],
    warmth: Floats,
    size_ah: float,
    limits: SafetyLimits,
) -> str:
    if warmth.max() > limits.max_temperature_c:
        return overheated(warmth.max(), limits)
    current = channels(series)[2]
    for phase in each_phase(phases):
        begin, end = np.searchsorted(real, [phase.first, phase.last + 1])
        during = warmth[begin:end]
        rise = (during - np.minimum.accumulate(during)).max(initial=0)
        c_rate = np.abs(current[phase.first : phase.last + 1]).max() / size_ah
        if phase.charge_ah < 0:
            name, limit_at_1c = "discharge", limits.max_discharge_rise_c
        else:
            name, limit_at_1c = "charge", limits.max_charge_rise_c
        limit = limit_at_1c * max(1.0, c_rate)
        if rise > limit:
            return (
                f"abnormal heating: {rise:.0f} °C warmer within one {name} (limit {limit:.0f} °C)"
            )
    return ""
