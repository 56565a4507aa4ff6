"""The `partial-ic` feature set: the stretch of a discharge between two voltages, and no more."""

from __future__ import annotations

from typing import Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from cellgrade.features.capacity import first_capacity
from cellgrade.features.curves.incremental_capacity import charge_at
from cellgrade.features.curves.resample import gather, with_features
from cellgrade.features.phases import (
    each_phase,
    find_phases,
    segment,
    steady_samples,
)
from cellgrade.features.sampling import Floats, channels, running_charge, two_figures
from cellgrade.features.sets import FeatureSet, Options
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.schema import CURRENT, TIME, VOLTAGE, Recording, Tests

_PARTS = 10  # equal sub-windows, numbered from the upper voltage down
_EDGE = 0.08  # of the window: how far from an edge the samples may stop
_SETTLING_S = 120.0
#: The line that reaches an edge of the window is fitted to the samples within this share of a
#: sub-window from it, and to no fewer than so many.
_NEAR_EDGE, _FEWEST_NEAR_EDGE = 0.6, 3
_CHARGES = ("window_of_nominal", *(f"part_{k + 1}_of_nominal" for k in range(_PARTS)))
_SHAPE = (*(f"part_{k + 1}_share" for k in range(_PARTS)), "ic_centre_v", "ic_spread_v")


class PartialIcOptions(Options):
    """The window, in volts under load."""

    upper_v: float = 3.80
    lower_v: float = 3.55

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not 0 < self.lower_v < self.upper_v:
            raise ValueError("lower_v must be positive and under upper_v")
        return self


def _find(recording: Recording, options: PartialIcOptions) -> Tests:
    if recording.form == "steps":
        raise NoTestError("a step log has no voltage curve: this test needs a time series")
    series, steps = segment(recording)
    time, voltage, current = channels(series)
    phases = find_phases(steps)
    upper, lower = options.upper_v, options.lower_v
    why = f"no steady discharge runs from {upper:g} V down to {lower:g} V"
    for phase in each_phase(phases[phases["charge_ah"] < 0]):
        at = steady_samples(steps, phase)
        if not _spans(voltage[at], options):
            continue
        at = at[(voltage[at] <= upper) & (voltage[at] >= lower)]
        if len(at) < 2 * _PARTS or not _spans(voltage[at], options):
            why = f"the discharge has too few samples between {upper:g} V and {lower:g} V"
            continue
        c_rate = -np.median(current[at]) / recording.facts.get("nominal_ah", np.nan)
        capacity_ah, _, taper = first_capacity(series, phases, recording.facts) or (np.nan, 0, "")
        early = phase.first > 0 and time[at[0]] - phase.start_s < _SETTLING_S
        unsettled = "the window opens before the voltage has settled under load" if early else ""
        row = {
            "capacity_ah": capacity_ah,
            "discharge_c_rate": two_figures(c_rate),
            "note": "; ".join(filter(None, (unsettled, taper))),
        }
        elapsed = _time_under_load(time, current, at)
        return gather([row], [{TIME: elapsed, VOLTAGE: voltage[at], CURRENT: current[at]}])
    raise NoTestError(why)


def _time_under_load(time: Floats, current: Floats, at: np.ndarray) -> Floats:
    """A clock for the samples `at` that starts at 0, and stands still during any pause.

    Each interval is the charge that passed in it, over the mean current at its ends.
    """
    passed_ah = np.diff(running_charge(time, current)[at])
    mean_a = (current[at][1:] + current[at][:-1]) / 2
    return np.append(0, np.cumsum(passed_ah * 3600 / mean_a))


def _spans(voltage: Floats, options: PartialIcOptions) -> bool:
    margin = _EDGE * (options.upper_v - options.lower_v)
    highest, lowest = voltage.max(initial=-np.inf), voltage.min(initial=np.inf)
    return bool(highest >= options.upper_v - margin and lowest <= options.lower_v + margin)


def _part_charges(signal: pd.DataFrame, edges_v: Floats) -> Floats:
    time, voltage, current = channels(signal)
    passed = -running_charge(time, current)
    reached = charge_at(voltage, passed, edges_v)
    # The samples stop just inside the window: a line through the nearest reaches its edge.
    for end in (0, -1):
        distance = voltage - edges_v[end]
        near_v = _NEAR_EDGE * abs(edges_v[1] - edges_v[0])
        count = max(_FEWEST_NEAR_EDGE, np.sum(np.abs(distance) <= near_v))
        near = slice(count) if end == 0 else slice(-count, None)
        # Charge is the exact one of the two, so the voltage is fitted to it.
        slope, offset = np.polyfit(passed[near], distance[near], 1)
        reached[end] = -offset / slope if slope < 0 else passed[end]
    return np.diff(reached)


def _describe(tests: Tests, options: PartialIcOptions) -> pd.DataFrame:
    edges = np.linspace(options.upper_v, options.lower_v, _PARTS + 1)
    parts = np.full((len(tests.table), _PARTS), np.nan)
    if len(tests.signals):
        signals = tests.signals.groupby("test")
        parts[tests.signals["test"].unique()] = [_part_charges(each, edges) for _, each in signals]
    window = parts.sum(axis=1)
    shares, middles = parts / window[:, None], (edges[1:] + edges[:-1]) / 2
    centre = shares @ middles
    spread = np.sqrt((shares * (middles - centre[:, None]) ** 2).sum(axis=1))
    nominal_ah = tests.table.reindex(columns=["nominal_ah"]).to_numpy(float).T
    features = {
        "window_ah": window,
        **dict(zip(_CHARGES, np.vstack([window, parts.T]) / nominal_ah, strict=True)),
        **dict(zip(_SHAPE, [*shares.T, centre, spread], strict=True)),
    }
    return with_features(tests, features, dict.fromkeys(_CHARGES, "needs the nominal capacity"))


FEATURES = FeatureSet(
    find=_find,
    describe=_describe,
    inputs=(*_CHARGES, *_SHAPE),
    protocol=("discharge_c_rate",),
    options=PartialIcOptions,
)
