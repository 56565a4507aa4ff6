"""The labels that a cycling test gives: the capacity left after so many cycles, and the life."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellgrade.features.phases import segment
from cellgrade.features.sampling import Floats
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.schema import TEMPERATURE, TIME, Recording

_CUT_SHORT_V = 0.15  # a discharge that ends this far above the usual cut-off was interrupted
_PART_CHARGED_V = 0.05  # a charge that ends this far under the usual voltage was interrupted
_LEAST_SPREAD_K = 0.3  # below this standard deviation, a slope against temperature is noise
_DRIFT_CORRELATION = 0.7  # of temperature with the cycle's number, from which it has drifted
_SMOOTHED_CYCLES = 5  # capacities are read as a running median, so two stray ones decide nothing
_TREND_CYCLES = 10  # the last so many carry that median to the end of the test
_FEWEST_CYCLES = 3


@dataclass(frozen=True)
class FutureCapacity:
    """The capacity at the horizon, and what the user should know about it."""

    capacity_ah: float
    note: str = ""


def future_capacity(
    recording: Recording, horizon: int = 100, reference_temperature_c: float | None = 30.0
) -> FutureCapacity:
    """The discharge capacity of cycle `horizon`, corrected to the reference temperature.

    The correction is the published one: C - slope * (T - reference), with the slope of a straight
    line of capacity against temperature over the cycles up to the horizon. That line cannot tell
    ageing from a drift of the temperature, so such a drift earns a note. A reference of None turns
    the correction off. Raises `NoTestError` if that cycle is absent or was cut short.
    """
    cycles = _cycles(*segment(recording))
    if len(cycles) < horizon:
        raise NoTestError(f"the cycling test stops after {len(cycles)} of {horizon} cycles")
    cycles = cycles.iloc[:horizon]
    whole, filled = _uninterrupted(cycles)
    if not whole.iloc[-1]:
        end_v = cycles["end_voltage_v"].iloc[-1]
        raise NoTestError(f"the discharge of cycle {horizon} was cut short, at {end_v:.2f} V")
    if not filled.iloc[-1]:
        end_v = cycles["charged_v"].iloc[-1]
        raise NoTestError(f"the charge of cycle {horizon} was cut short, at {end_v:.2f} V")

    capacity, temperature = cycles[["capacity_ah", "temperature_c"]].iloc[-1]
    if reference_temperature_c is None:
        return FutureCapacity(capacity)
    known = cycles[whole & filled].dropna()
    if np.isnan(temperature):
        return FutureCapacity(capacity, "label not corrected: the cycling test has no temperature")
    if len(known) < _FEWEST_CYCLES or known["temperature_c"].std() < _LEAST_SPREAD_K:
        note = f"label not corrected: cycling at a steady {temperature:.1f} °C gives no slope"
        return FutureCapacity(capacity, note)
    slope = np.polyfit(known["temperature_c"], known["capacity_ah"], 1)[0]
    drifted = abs(np.corrcoef(known["temperature_c"], known.index)[0, 1]) > _DRIFT_CORRELATION
    corrected = float(capacity - slope * (temperature - reference_temperature_c))
    note = "the temperature drifted with the cycles, so the label's correction also removes ageing"
    return FutureCapacity(corrected, note if drifted else "")


@dataclass(frozen=True)
class Duty:
    """How a cell was cycled. NaN is not known."""

    charge_c_rate: float
    charged_v: float
    discharge_c_rate: float
    discharged_v: float
    temperature_c: float


def read_cycling(recording: Recording, nominal_ah: float) -> tuple[pd.Series, Duty]:
    """The SOH of each uninterrupted cycle, as measured, by number from 1; and the usual duty."""
    cycles = _cycles(*segment(recording))
    cycles = cycles[np.logical_and(*_uninterrupted(cycles))]
    usual = cycles.median()
    duty = Duty(
        usual["charge_a"] / nominal_ah,
        usual["charged_v"],
        usual["discharge_a"] / nominal_ah,
        usual["end_voltage_v"],
        usual["temperature_c"],
    )
    return (cycles["capacity_ah"] / nominal_ah).set_axis(cycles.index + 1), duty


def end_of_life(soh: pd.Series, level: float) -> tuple[int, bool]:
    """The first cycle under the level and False; or the last one tested and True, for censored.

    A cycler often stops at the first cycle under its limit. That counts if the trend bears it out.

    >>> fading = pd.Series([0.66, 0.5, 0.64, 0.63, 0.62, 0.61, 0.59], range(1, 8))
    >>> end_of_life(fading, 0.6), end_of_life(fading, 0.55)
    ((7, False), (7, True))
    """
    from scipy.stats import theilslopes

    if len(soh) < _FEWEST_CYCLES:
        raise NoTestError(
            f"the cycling test has {len(soh)} whole cycles, and a life needs {_FEWEST_CYCLES}"
        )
    last, before = soh.index[-1], soh.iloc[-1 - _TREND_CYCLES : -1]
    trend = theilslopes(before, before.index, method="joint")
    ahead = trend.intercept + trend.slope * (last + 1 + np.arange(_SMOOTHED_CYCLES // 2))
    running = pd.Series([*soh, *ahead]).rolling(_SMOOTHED_CYCLES, _FEWEST_CYCLES, center=True)
    under = soh.index[running.median().to_numpy()[: len(soh)] < level]
    return (int(under[0]), False) if len(under) else (int(last), True)


def _uninterrupted(cycles: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Whether each cycle's discharge, and whether its charge, reached the usual voltage."""
    return (
        cycles["end_voltage_v"] <= cycles["end_voltage_v"].median() + _CUT_SHORT_V,
        cycles["charged_v"] >= cycles["charged_v"].median() - _PART_CHARGED_V,
    )


def _temperature_integrals(series: pd.DataFrame, steps: pd.DataFrame) -> tuple[Floats, Floats]:
    """For each step, the seconds that have a temperature, and its integral over them.

    Their quotient is a mean over time, which uneven sampling does not bias.
    """
    time = series[TIME].to_numpy(float)
    celsius = series[TEMPERATURE].to_numpy(float) if TEMPERATURE in series else time * np.nan
    weight = np.where(np.isnan(celsius), 0.0, np.diff(time, prepend=time[:1]))
    seconds, degree_seconds = np.cumsum(weight), np.cumsum(weight * np.nan_to_num(celsius))
    first, last = steps["first"].to_numpy(int), steps["last"].to_numpy(int)
    return seconds[last] - seconds[first], degree_seconds[last] - degree_seconds[first]


def _phase_currents(loads: pd.DataFrame, phase: np.ndarray) -> pd.Series:
    """By the number of each phase, the current of its step that passed most charge, bar a hold."""
    passed = loads["charge_ah"].abs()
    main = passed.mask(loads["kind"] == "constant_voltage", 0).groupby(phase).idxmax()
    amperes = np.fmax(3600 * passed / loads["duration_s"], loads["start_current_a"].abs())
    return amperes[main].set_axis(main.index)


def _cycles(series: pd.DataFrame, steps: pd.DataFrame) -> pd.DataFrame:
    """One row for each charge that a discharge follows, however many steps either took."""
    loads = steps[~steps["kind"].isin(["rest", "pulse"])]
    charging = (loads["charge_ah"] > 0).to_numpy()
    number = np.cumsum(charging)
    counted = ~charging & (number > 0)
    discharges = loads[counted]
    seconds, degree_seconds = _temperature_integrals(series, discharges)
    phase = np.cumsum(np.diff(charging, prepend=False))  # counts up at each change of direction
    amperes = _phase_currents(loads, phase)
    sums = discharges.assign(
        charge_a=amperes.reindex(phase[counted] - 1).to_numpy(),
        discharge_a=amperes.reindex(phase[counted]).to_numpy(),
        charged_v=loads["end_voltage_v"].to_numpy()[charging][number[counted] - 1],
        seconds=seconds,
        degree_seconds=degree_seconds,
    ).groupby(number[counted])
    return pd.DataFrame(
        {
            "capacity_ah": -sums["charge_ah"].sum(),
            "temperature_c": sums["degree_seconds"].sum() / sums["seconds"].sum(),
            "end_voltage_v": sums["end_voltage_v"].min(),
            **sums[["charged_v", "charge_a", "discharge_a"]].first(),
        }
    ).reset_index(drop=True)
