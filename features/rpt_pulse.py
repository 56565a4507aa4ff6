"""The pulse of the UConn-ILCC reference test: 30 s at C/5, 10 s at 1C, then 60 s of rest.

Only voltages relative to the sample before the pulse are used, as the prepared table has no others.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from cellgrade.features.curves.resample import even_signals, sample, with_features
from cellgrade.features.phases import segment
from cellgrade.features.pulse_faults import HELD_CURRENT
from cellgrade.features.sets import FeatureSet, Options
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.schema import TIME, VOLTAGE, Recording, Tests

#: The first and last second of each phase. Second 0 is the sample before the pulse.
_PHASES = {"low": (1, 30), "high": (31, 40), "rest": (41, 100)}
_SECONDS = np.arange(101)
_CURRENT_RATIO = 5.0
_LOW_S, _HIGH_S, _REST_S = 30, 10, 60
#: A current may be off by this share, and a length by so many seconds.
_CURRENT_SLACK, _SLACK_S = 0.15, 1.5
_WIDEST_GAP_S = 2.05

_KNOTS = (0, 1, 2, 3, 5, 10, 20, 30, 31, 32, 33, 35, 37, 40, 41, 42, 43, 45, 50, 60, 80, 100)
_CHANGES = tuple(f"change_{early}_{late}s_ohm" for early, late in pairwise(_KNOTS))
_LEVELS = {f"response_{second}s_ohm": second for second in (30, 40, 100)}
#: The slow part of each phase, as (first second fitted, degree of a polynomial in log time).
_TRENDS = {"low": (5, 2), "high": (34, 2), "rest": (47, 3)}
_TREND_NAMES = tuple(
    f"{phase}_trend{order}_ohm"
    for phase, (_, degree) in _TRENDS.items()
    for order in range(1, degree + 1)
)
#: Differences that are zero for a linear circuit: what is left is charge-transfer kinetics.
_CONTRASTS = ("step_excess_ohm", "release_excess_ohm", "kinetic_excess_ohm")
#: Quotients describe the curve's shape whatever its size, which tells age from state of charge.
_RATIOS = {
    "step_ratio": ("change_30_31s_ohm", "change_0_1s_ohm"),
    "release_ratio": ("change_40_41s_ohm", "change_30_31s_ohm"),
    "kinetic_ratio": ("change_31_32s_ohm", "change_1_2s_ohm"),
    "high_decay_ratio": ("change_32_33s_ohm", "change_31_32s_ohm"),
    "rest_decay_ratio": ("change_42_43s_ohm", "change_41_42s_ohm"),
    "high_to_low_ratio": ("high_trend1_ohm", "low_trend1_ohm"),
    "rest_to_high_ratio": ("rest_trend1_ohm", "high_trend1_ohm"),
    "rest_to_residue_ratio": ("rest_trend1_ohm", "response_100s_ohm"),
    "residue_to_low_ratio": ("response_100s_ohm", "low_trend1_ohm"),
    **{f"{phase}_bend_ratio": (f"{phase}_trend2_ohm", f"{phase}_trend1_ohm") for phase in _TRENDS},
}
_RAW = {f"dv_{second:03d}_v": second for second in range(1, 101)}


def _find(recording: Recording, options: Options) -> Tests:
    if recording.form != "timeseries":
        raise NoTestError("the reference-test pulse is found only in a time series")
    series, steps = segment(recording)
    time, voltage = (series[name].to_numpy() for name in (TIME, VOLTAGE))
    rest, duration = (steps["kind"] == "rest").to_numpy(), steps["duration_s"].to_numpy()
    current = 3600 * steps["charge_ah"].to_numpy() / np.maximum(duration, 1e-9)
    # Look at each three steps in a row: the rest, the C/5 phase and the 1C phase.
    low_a = np.where(rest, np.inf, current)[1:-1]
    ratio = steps["start_current_a"].to_numpy()[2:] / low_a
    begins = rest[:-2] & (np.abs(duration[1:-1] - _LOW_S) <= 2 * _SLACK_S)
    begins &= np.abs(ratio / _CURRENT_RATIO - 1) <= _CURRENT_SLACK
    if not begins.any():
        raise NoTestError("no pulse of 30 s at C/5 and 10 s at 1C starts from rest")

    rows, curves = [], np.full((begins.sum(), len(_SECONDS)), np.nan)
    for curve, before in zip(curves, np.flatnonzero(begins), strict=True):
        phases = list(steps.iloc[before + 1 : before + 4].itertuples())
        cause = _fault(phases, time, recording.facts.get("nominal_ah"))
        start_s, high_a = phases[0].start_s, current[before + 2]
        rows.append(
            {
                "start_s": start_s,
                "direction": np.sign(high_a),
                "pulse_current_a": abs(high_a),
                "problem": f"pulse at {start_s:.0f} s: {cause}" if cause else "",
            }
        )
        if cause:
            continue
        curve[0] = voltage[phases[0].first - 1]
        for step, (first, last) in zip(phases, _PHASES.values(), strict=True):
            own = slice(step.first, step.last + 1)  # never interpolate across a switch
            elapsed = _SECONDS[1 : last - first + 2]
            curve[first : last + 1] = np.interp(elapsed, time[own] - step.start_s, voltage[own])
    return Tests(pd.DataFrame(rows), even_signals(_SECONDS, curves - curves[:, :1]))


def _fault(phases: list, time: np.ndarray, nominal_ah: float | None) -> str:
    """Why a pulse that starts like the protocol is not the protocol."""
    high = phases[1]
    if abs(high.duration_s - _HIGH_S) > _SLACK_S:
        return f"the 1C phase lasts {high.duration_s:.1f} s, not 10 s"
    if abs(high.end_current_a) < HELD_CURRENT * abs(high.start_current_a):
        return "a voltage limit cut the current of the 1C phase"
    if nominal_ah:
        c_rate = abs(high.end_current_a) / nominal_ah
        if abs(c_rate - 1) > _CURRENT_SLACK:
            return f"the second phase runs at {c_rate:.2f}C, not 1C"
    if len(phases) < 3 or phases[2].kind != "rest" or phases[2].duration_s < _REST_S - _SLACK_S:
        return "less than 60 s of rest follows"
    logged = time[phases[0].first : phases[2].last + 1]
    logged = logged[: np.searchsorted(logged, phases[2].start_s + _REST_S - _SLACK_S) + 1]
    gap = np.diff(logged).max()
    if gap > _WIDEST_GAP_S:
        return f"samples are up to {gap:.1f} s apart; log every second"
    return ""


def _trends(ohms: np.ndarray) -> list[np.ndarray]:
    """Those of `_TREND_NAMES`: each phase's Legendre coefficients in log time, bar the constant."""
    trends: list[np.ndarray] = []
    for phase, (fitted_from, degree) in _TRENDS.items():
        first, last = _PHASES[phase]
        log_time = np.log(_SECONDS[fitted_from : last + 1] - first + 1)
        scaled_time = np.interp(log_time, log_time[[0, -1]], [-1, 1])
        basis = np.polynomial.legendre.legvander(scaled_time, degree)
        trends.extend(np.linalg.pinv(basis)[1:] @ ohms[:, fitted_from : last + 1].T)
    return trends


def _describe(tests: Tests, options: Options) -> pd.DataFrame:
    change_v = sample(tests, _SECONDS)
    direction, current_a = (
        tests.table.reindex(columns=["direction", "pulse_current_a"]).to_numpy(float).T
    )
    r = change_v / (direction * current_a)[:, None]  # ohms, against the 1C current
    change = np.diff(r, axis=1, prepend=0)

    # `change[:, n]` is over second n, so columns 1, 31 and 41 hold the jumps at the switches.
    step_up = _CURRENT_RATIO - 1
    contrasts = (
        change[:, 31] - step_up * change[:, 1],
        change[:, 41] + change[:, 31] + change[:, 1],
        r[:, 33] - r[:, 31] - step_up * (r[:, 3] - r[:, 1]),
    )
    features = {name: r[:, second] for name, second in _LEVELS.items()}
    features |= zip(_CHANGES, np.diff(r[:, _KNOTS], axis=1).T, strict=True)
    features |= zip(_TREND_NAMES, _trends(r), strict=True)
    features |= zip(_CONTRASTS, contrasts, strict=True)
    for name, (above, below) in _RATIOS.items():
        divisor = np.where(np.abs(features[below]) < 1e-12, np.nan, features[below])
        features[name] = features[above] / divisor
    features["step_resistance_ohm"] = change[:, 31] * _CURRENT_RATIO / step_up
    features |= {name: change_v[:, second] for name, second in _RAW.items()}
    return with_features(tests, features, dict.fromkeys(_RATIOS, "the voltage does not change"))


FEATURES = FeatureSet(
    find=_find,
    describe=_describe,
    inputs=("direction", *_LEVELS, *_CHANGES, *_TREND_NAMES, *_CONTRASTS, *_RATIOS),
    published=tuple(_RAW),
    resistance="step_resistance_ohm",
    curve=tuple(f"dv_{second:03d}_v" for second in range(2, 101, 2)),
)
