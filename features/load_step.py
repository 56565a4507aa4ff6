"""A discharge's two edges: the voltage drop when the load is applied, and the recovery after it.

What lies between them never reaches the signals, so no feature can tell how long it took.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.features.curves.resample import gather, sample, with_features
from cellgrade.features.phases import find_phases, segment
from cellgrade.features.sampling import channels
from cellgrade.features.sets import FeatureSet, Options
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.schema import Recording, Tests

_LOAD_S = (5, 15, 30, 60, 120)
_RECOVERY_S = (5, 15, 30, 60, 120, 300, 540)  # the last is inside a rest of ten minutes
_SHORTEST_DISCHARGE_S = 150.0
_RESTED_S = 30.0  # the rested voltage is the median over this time before the load
_C_RATE_STEP = 0.25  # a C-rate is rounded to this, so that repeats of one protocol agree

_RESISTANCES = tuple(f"r_{time}s_ohm" for time in _LOAD_S)
_SAGS = tuple(f"dr_{early}_{late}s_ohm" for early, late in pairwise(_LOAD_S))
_VOLTAGES = tuple(f"recovery_{time}s_v" for time in _RECOVERY_S)
_RISES = tuple(f"rise_{early}_{late}s_v" for early, late in pairwise(_RECOVERY_S))


def _find(recording: Recording, options: Options) -> Tests:
    if recording.form != "timeseries":
        raise NoTestError("load-step features need a time series of a discharge")
    series, steps = segment(recording)
    time, voltage, current = channels(series)
    rests = {step.Index: step for step in steps[steps["kind"] == "rest"].itertuples()}

    rows, signals = [], []
    for load in find_phases(steps).itertuples():
        before, after = rests.get(load.first_step - 1), rests.get(load.last_step + 1)
        if not before or load.charge_ah >= 0 or load.duration_s < _SHORTEST_DISCHARGE_S:
            continue
        rested = max(before.first, np.searchsorted(time, time[before.last] - _RESTED_S))
        onset = _opening(time, load, _LOAD_S[-1])
        recovery = _opening(time, after, _RECOVERY_S[-1]) if after else onset[:0]
        end_s = after.start_s if after else np.nan
        load_a = -np.median(current[onset])
        rate = load_a / (recording.facts.get("nominal_ah") or np.nan)
        rows.append(
            {
                "start_s": load.start_s,
                "load_a": load_a,
                "load_c_rate": np.round(rate / _C_RATE_STEP) * _C_RATE_STEP,
                "rested_v": np.median(voltage[rested : before.last + 1]),
                "cutoff_v": voltage[max(load.first, load.last - 2) : load.last + 1].min(),
                "discharged_ah": -load.charge_ah,
            }
        )
        signals.append(
            {
                "loaded": np.repeat([True, False], [len(onset), len(recovery)]),
                "time_s": np.append(time[onset] - load.start_s, time[recovery] - end_s),
                "voltage_v": np.append(voltage[onset], voltage[recovery]),
            }
        )
    if not rows:
        raise NoTestError(
            f"no discharge of at least {_SHORTEST_DISCHARGE_S:.0f} s starts from rest"
        )
    return gather(rows, signals)


def _opening(time: np.ndarray, step: Any, seconds: float) -> np.ndarray:
    """The positions of a step's samples, up to the first that lies this long into it."""
    return np.arange(step.first, min(step.last, np.searchsorted(time, step.start_s + seconds)) + 1)


def _describe(tests: Tests, options: Options) -> pd.DataFrame:
    signals = tests.signals.reindex(columns=["test", "loaded", "time_s", "voltage_v"])
    loaded = signals["loaded"].to_numpy(bool)
    under_load = sample(Tests(tests.table, signals[loaded]), _LOAD_S, _LOAD_S)
    recovery = sample(Tests(tests.table, signals[~loaded]), _RECOVERY_S, _RECOVERY_S)
    facts = tests.table.reindex(columns=["rested_v", "load_a"]).to_numpy(float)
    rested_v, load_a = facts[:, :1], facts[:, 1:]
    resistance = (rested_v - under_load) / load_a

    step = dict(zip(_RESISTANCES + _SAGS, [*resistance.T, *np.diff(resistance).T], strict=True))
    rest = dict(zip(_VOLTAGES + _RISES, [*recovery.T, *np.diff(recovery).T], strict=True))
    reasons = dict.fromkeys(step, "the samples are too far apart")
    reasons |= dict.fromkeys(rest, "the rest after the discharge is too short or too sparse")
    return with_features(tests, step | rest, reasons)


FEATURES = FeatureSet(
    find=_find,
    describe=_describe,
    inputs=("rested_v", *_RESISTANCES, *_SAGS, *_VOLTAGES, *_RISES),
    protocol=("load_c_rate",),
    resistance="r_5s_ohm",
    curve=_VOLTAGES,
)
