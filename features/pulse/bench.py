"""Models of what another bench, or another temperature, does to the standard pulse test."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cellgrade.features.pulse.derived import C_RATES, voltages, with_features
from cellgrade.features.temperature import resistance_factor

#: The C-rate at each voltage, and its time since `u1` in pulse widths.
_C_RATE = np.r_[0, np.outer(C_RATES, [1, 1, 0, 0]).ravel()][:, None]
_WIDTHS = np.r_[0, (16 * np.arange(5)[:, None] + [0, 1, 1, 16]).ravel()][:, None]
STANDARD_WIDTH_S = 5.0


@dataclass(frozen=True)
class Bench:
    """How a bench differs from that of the tests. Each field is one value, or one for each test."""

    #: Added resistance, as a share of the cells' median jump at 1C.
    leads: ArrayLike = 0.0
    offset_v: ArrayLike = 0.0
    #: The cell's own drift, which depends on how long it had rested: its size and time constant.
    drift_v: ArrayLike = 0.0
    drift_s: ArrayLike = 100.0
    #: How far towards its step's end each start voltage has moved by the time that it is sampled.
    lag: ArrayLike = 0.0
    #: The factor on the whole response; a warm cell's is under 1.
    response: ArrayLike = 1.0
    #: The voltmeter's step; 0 leaves the voltages as they are.
    resolution_v: float = 0.0


def on_bench(table: pd.DataFrame, bench: Bench) -> pd.DataFrame:
    """The tests and their features as that bench would have given them.

    >>> tests = pd.DataFrame([3.6 + 0.05 * _C_RATE[:, 0]], columns=[f"u{n + 1}" for n in range(21)])
    >>> on_bench(tests, Bench(leads=0.2))["total_v_per_c"].round(3).tolist()
    [0.06]
    """
    u = voltages(table)
    jump = np.nanmedian(u[9] - u[8]) if np.any(bench.leads) else 0.0
    seconds = _WIDTHS * np.asarray(table.get("pulse_width_s", STANDARD_WIDTH_S), float)
    u = u[0] + (u - u[0]) * np.asarray(bench.response)
    u[1::2] += np.asarray(bench.lag) * (u[2::2] - u[1::2])
    u = u + _C_RATE * jump * np.asarray(bench.leads) + np.asarray(bench.offset_v)
    u += np.asarray(bench.drift_v) * (1 - np.exp(-seconds / np.asarray(bench.drift_s)))
    if bench.resolution_v:
        return with_features(table, (u / bench.resolution_v).round() * bench.resolution_v)
    return _with_voltages(table, u)


def _with_voltages(table: pd.DataFrame, u: np.ndarray) -> pd.DataFrame:
    """A coarse test stays one, though its voltages are no longer whole steps."""
    return with_features(table, u).assign(resolution_v=table.get("resolution_v", 0.0))


def without_lag(table: pd.DataFrame, lag: np.ndarray) -> pd.DataFrame:
    """The tests with this lag of their start voltages undone; a negative one is added instead."""
    if not lag.any():
        return table
    u = voltages(table).copy()
    signed = np.outer(C_RATES, [1, -1]).reshape(-1, 1)  # the C-rate switched on, and then off
    left = u[2::2] - u[1::2]  # what is left of each step after its first sample
    # The part of each step that is in proportion to its current, by least squares.
    common = signed * (signed * left).sum(axis=0) / (signed**2).sum()
    # Stretching would magnify a coarse voltmeter's rounding, so what could be that is left alone.
    rounding = np.asarray(table.get("resolution_v", 0.0), float)
    left -= (left - common).clip(-rounding, rounding)
    u[1::2] -= lag / (1 - lag.clip(0)) * left
    return _with_voltages(table, u)


def with_jumps_off_raised(table: pd.DataFrame, v_per_c: np.ndarray) -> pd.DataFrame:
    """The tests with each rest starting that much further from the end of its pulse."""
    u = voltages(table).copy()
    u[3::4] -= C_RATES[:, None] * v_per_c
    return _with_voltages(table, u)


def at_temperature(
    table: pd.DataFrame, celsius: pd.Series, reference_c: float, sensitivity: float
) -> pd.DataFrame:
    """The tests as they would have been at the reference temperature."""
    return on_bench(table, Bench(response=resistance_factor(celsius, reference_c, sensitivity)))
