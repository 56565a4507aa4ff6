"""The simulated cell: a Thevenin circuit with ageing, and a cycler to run it on.

Rests and constant currents are solved in closed form, so a pulse train takes about a millisecond.
The tests hold this solution against that of the `thevenin` package.

>>> cell = make_cell("NMC", nominal_ah=2.0, soh=0.8)
>>> series = run(cell, [Rest(60), Current(-1.0, until_v=2.7), Rest(600)], soc=1.0, period_s=10)
>>> round(float(series[DISCHARGED].iloc[-1]), 1)
1.6
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cellgrade.pipeline.simulator.chemistries import TIME_CONSTANTS_S, chemistry_named
from cellgrade.readers.schema import (
    CHARGED,
    CURRENT,
    DISCHARGED,
    STEP,
    STEP_TIME,
    TEMPERATURE,
    TIME,
    VOLTAGE,
)

_TAU_S = np.array(TIME_CONSTANTS_S)
_FIRST_SAMPLE_S = 0.01  # a cycler logs just after each switch
_THERMAL_TAU_S = 600.0
_KELVIN_AH_PER_WATT = 30.0  # steady warming, for a cell of 1 Ah
#: At empty the series resistor is larger by the first share, which fades over the second of SOC.
_RISE_AT_EMPTY, _RISE_FADES_OVER = 0.3, 0.15
_ROOM_C, _FALL_A_KELVIN = 25, 0.02
_TAB_HENRY_AN_OHM = 4e-6  # the inductance, over the series resistor
_SLOPE_STEP = 0.001  # of SOC, on each side of where the open-circuit voltage's slope is taken
#: A voltage limit is looked for while up to so many times the capacity passes.
_MOST_CAPACITIES = 1.3
#: The search narrows the first crossing down to one of so many parts, so many times over.
_SEARCH_PARTS, _SEARCH_PASSES = 64, 4
#: A hold's time step is so many seconds, plus this share of the time so far.
_HOLD_STEP_S, _HOLD_STEP_GROWTH = 0.5, 0.04


@dataclass(frozen=True)
class Rest:
    """No current. `period_s`, here and in the other steps, overrides that of `run`."""

    duration_s: float
    period_s: float | None = None


@dataclass(frozen=True)
class Current:
    """Constant current (positive charges) for a time or to a voltage, whichever comes first."""

    current_a: float
    duration_s: float = math.inf
    until_v: float | None = None
    period_s: float | None = None


@dataclass(frozen=True)
class Hold:
    """Constant voltage, until the size of the current falls to `until_a` or the time is up."""

    voltage_v: float
    until_a: float = 0.0
    duration_s: float = 6 * 3600.0
    period_s: float | None = None


Step = Rest | Current | Hold


@dataclass(frozen=True)
class Cell:
    """One cell in one state of health. Its state of charge is a fraction of `capacity_ah`."""

    chemistry: str
    nominal_ah: float
    soh: float
    #: The series resistor, then one for each of `TIME_CONSTANTS_S`.
    resistors_ohm: tuple[float, ...]
    #: Current lost through an internal short.
    leak_a: float = 0.0

    @property
    def capacity_ah(self) -> float:
        return self.soh * self.nominal_ah

    def open_circuit_v(self, soc: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(soc), *chemistry_named(self.chemistry).curve)

    def soc_at(self, open_circuit_v: float) -> float:
        """The state of charge at which the cell rests at this voltage."""
        soc, voltage = chemistry_named(self.chemistry).curve
        return float(np.interp(open_circuit_v, voltage, soc))

    def series_ohm(self, soc: ArrayLike) -> np.ndarray:
        """The series resistor, which rises towards empty."""
        rise = _RISE_AT_EMPTY * np.exp(-np.maximum(soc, 0) / _RISE_FADES_OVER)
        return self.resistors_ohm[0] * (1 + rise)

    def aged(self, soh: float) -> Cell:
        """The same individual at another state of health."""
        growth = np.array(chemistry_named(self.chemistry).growth)
        return replace(self.scaled(np.exp(growth * (self.soh - soh))), soh=soh)

    def scaled(self, factor: ArrayLike) -> Cell:
        """The cell with its resistors multiplied by one factor, or by one each."""
        return replace(self, resistors_ohm=tuple(np.multiply(self.resistors_ohm, factor).tolist()))

    def at_temperature(self, temperature_c: float) -> Cell:
        """The cell taken from 25 °C to another temperature: its resistors fall 2 % a kelvin."""
        return self.scaled(math.exp(-_FALL_A_KELVIN * (temperature_c - _ROOM_C)))

    def impedance_ohm(self, frequency_hz: ArrayLike, soc: float = 0.5) -> np.ndarray:
        """The complex small-signal impedance, with a little inductance for the tabs."""
        j_omega = 2j * np.pi * np.asarray(frequency_hz, dtype=float)
        pairs = np.array(self.resistors_ohm[1:]) / (1 + j_omega[..., None] * _TAU_S)
        inductive = j_omega * self.resistors_ohm[0] * _TAB_HENRY_AN_OHM
        storage = _slope_v(self, soc) / (j_omega * 3600 * self.capacity_ah)
        return self.series_ohm(soc) + pairs.sum(axis=-1) + inductive + storage


def make_cell(
    chemistry: str,
    nominal_ah: float,
    soh: float = 1.0,
    rng: np.random.Generator | None = None,
    *,
    scatter: float = 0.03,
    series_ohm: float | None = None,
) -> Cell:
    """A cell of NMC, NCA, LMO or LFP.

    With `rng`, each resistor is off its type's value by a relative `scatter`. `series_ohm` sets the
    series resistor of the type when new; the other resistors follow in proportion.
    """
    drops_v = np.array(chemistry_named(chemistry).drops_v)
    resistors = drops_v / nominal_ah if series_ohm is None else drops_v * series_ohm / drops_v[0]
    if rng is not None:
        resistors = resistors * rng.lognormal(0, scatter, len(resistors))
    return Cell(chemistry, nominal_ah, 1.0, tuple(resistors.tolist())).aged(soh)


class _State(NamedTuple):
    soc: float
    pairs_v: np.ndarray
    warming_k: float


class _Trace(NamedTuple):
    """The samples of one step, and the state that it leaves."""

    time_s: np.ndarray
    voltage_v: np.ndarray
    current_a: np.ndarray
    charge_ah: np.ndarray
    warming_k: np.ndarray
    end: _State


def run(
    cell: Cell,
    steps: Iterable[Step],
    soc: float,
    *,
    period_s: float = 1.0,
    ambient_c: float = 25.0,
    rng: np.random.Generator | None = None,
    noise_v: float = 1e-4,
) -> pd.DataFrame:
    """Run a protocol on a rested cell, and return the log as a BDF time series.

    Each step is sampled 10 ms after its start, every `period_s`, and at its end. Steps count from
    1. With `rng`, the voltage carries noise. `attrs["soc"]` is the final state of charge.
    `ambient_c` sets only the logged temperature: see `Cell.at_temperature`.
    """
    state, traces = _State(soc, np.zeros(len(_TAU_S)), 0.0), []
    for step in steps:
        period = step.period_s or period_s
        if isinstance(step, Hold):
            traces.append(_hold(cell, state, step, period))
        else:
            current = Current(0.0, step.duration_s) if isinstance(step, Rest) else step
            traces.append(_constant_current(cell, state, current, period))
        state = traces[-1].end

    counts = [len(trace.time_s) for trace in traces]
    starts = np.cumsum([0.0] + [trace.time_s[-1] for trace in traces[:-1]])
    step_time, voltage, current_a, charge, warming = (
        np.concatenate([trace[column] for trace in traces]) for column in range(5)
    )
    if rng is not None:
        voltage = voltage + rng.normal(0, noise_v, len(voltage))
    series = pd.DataFrame(
        {
            TIME: np.repeat(starts, counts) + step_time,
            VOLTAGE: voltage,
            CURRENT: current_a,
            TEMPERATURE: ambient_c + warming,
            STEP: np.repeat(np.arange(1, len(traces) + 1), counts),
            STEP_TIME: step_time,
            CHARGED: np.maximum(charge, 0).cumsum(),
            DISCHARGED: np.maximum(-charge, 0).cumsum(),
        }
    )
    series.attrs["soc"] = state.soc
    return series


def _sample_times(duration_s: float, period_s: float) -> np.ndarray:
    inner = np.arange(period_s, duration_s - _FIRST_SAMPLE_S / 2, period_s)
    first = min(_FIRST_SAMPLE_S, duration_s / 2, period_s / 2)
    return np.concatenate([[first], inner, [duration_s]])


def _slope_v(cell: Cell, soc: float) -> float:
    below, above = cell.open_circuit_v([soc - _SLOPE_STEP, soc + _SLOPE_STEP])
    return float(above - below) / (2 * _SLOPE_STEP)


def _constant_current(cell: Cell, state: _State, step: Current, period_s: float) -> _Trace:
    current = step.current_a
    soc_per_s = (current - cell.leak_a) / (3600 * cell.capacity_ah)
    settled_v = current * np.array(cell.resistors_ohm[1:])

    def solve(time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        soc = state.soc + soc_per_s * time_s
        pairs = settled_v + (state.pairs_v - settled_v) * np.exp(-time_s[:, None] / _TAU_S)
        return cell.open_circuit_v(soc) + current * cell.series_ohm(soc) + pairs.sum(axis=1), pairs

    duration = step.duration_s
    if step.until_v is not None:
        early, duration = 0.0, min(duration, _MOST_CAPACITIES / max(abs(soc_per_s), 1e-9))
        for _ in range(_SEARCH_PASSES):
            times = np.linspace(early, duration, _SEARCH_PARTS + 1)
            reached = (solve(times[1:])[0] - step.until_v) * current >= 0
            if not reached.any():
                break
            early, duration = times[reached.argmax()], times[reached.argmax() + 1]
        duration = max(duration, min(2 * _FIRST_SAMPLE_S, step.duration_s))
    if math.isinf(duration):
        raise ValueError("a constant-current step needs a duration or a voltage limit")

    time_s = _sample_times(duration, period_s)
    voltage, pairs = solve(time_s)
    heat_w = current**2 * sum(cell.resistors_ohm) + cell.leak_a * float(voltage[-1])
    warming = _warming(cell, state, heat_w, time_s)
    charge = np.diff(time_s, prepend=0.0) * current / 3600
    end = _State(state.soc + soc_per_s * duration, pairs[-1], warming[-1])
    return _Trace(time_s, voltage, np.full(len(time_s), current), charge, warming, end)


def _hold(cell: Cell, state: _State, step: Hold, period_s: float) -> _Trace:
    """Implicit time steps that lengthen as the current settles."""
    resistors, coulombs = np.array(cell.resistors_ohm[1:]), 3600 * cell.capacity_ah
    soc, pairs, interval = state.soc, state.pairs_v, _FIRST_SAMPLE_S
    times, currents, charges = [0.0], [math.inf], [0.0]
    while times[-1] < step.duration_s and abs(currents[-1]) > step.until_a:
        interval = min(interval, step.duration_s - times[-1])
        # Over one step each pair keeps a share of its voltage, and gains some for each ampere.
        # The open-circuit voltage moves with the charge, and so acts as one more resistor.
        kept = np.exp(-interval / _TAU_S)
        gain, storage_ohm = resistors * (1 - kept), _slope_v(cell, soc) * interval / coulombs
        drive_v = step.voltage_v - cell.open_circuit_v(soc) - pairs @ kept
        current = float(
            (drive_v + storage_ohm * cell.leak_a)
            / (cell.series_ohm(soc) + gain.sum() + storage_ohm)
        )
        soc += (current - cell.leak_a) * interval / coulombs
        pairs = pairs * kept + gain * current
        times.append(times[-1] + interval)
        currents.append(current)
        charges.append(charges[-1] + current * interval / 3600)
        interval = _HOLD_STEP_S + _HOLD_STEP_GROWTH * times[-1]

    time_s = _sample_times(times[-1], period_s)
    current_a = np.interp(time_s, times[1:], currents[1:])
    charge = np.diff(np.interp(time_s, times, charges), prepend=0.0)
    warming = _warming(cell, state, cell.leak_a * step.voltage_v, time_s)
    voltage = np.full(len(time_s), step.voltage_v)
    return _Trace(time_s, voltage, current_a, charge, warming, _State(soc, pairs, warming[-1]))


def _warming(cell: Cell, state: _State, heat_w: float, time_s: np.ndarray) -> np.ndarray:
    settled = heat_w * _KELVIN_AH_PER_WATT / cell.nominal_ah
    return settled + (state.warming_k - settled) * np.exp(-time_s / _THERMAL_TAU_S)
