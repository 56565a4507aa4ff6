"""What is measured on one cycle. x2 to x11 and r0 are the notebook-cell paper's symbols."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.features.curves.incremental_capacity import (
    differential_voltage,
    incremental_capacity,
    main_peak,
    window_charges,
)
from cellgrade.features.phases import Phase, each_phase, find_phases, join_phases, steady_samples
from cellgrade.features.sampling import Floats, channels, running_charge, values_at, why_unsampled
from cellgrade.features.steps import find_steps
from cellgrade.readers.schema import TEMPERATURE

_WINDOW_EDGES_MV = np.arange(3000, 4201, 100)
_REST_TIMES_S = (10, 60, 300)
_FEWEST_FOR_A_PEAK = 20  # samples
_NARROWEST_FOR_A_PEAK_V = 0.03
_PAPER_STEP_V = 0.01  # of the unsmoothed dQ/dV that gives x5 and x6
_TOP_UP = 1.05  # more out than this many times what went in: the cell held charge before
_NO_CHARGE = "no charge comes before the discharge"
_NO_DISCHARGE = "there is no discharge"
_UNTIMED = "the charge was logged without its times"


def measure_cycle(
    cycle: pd.DataFrame, *, full: bool, charge_timed: bool
) -> tuple[dict[str, float], dict[str, str]]:
    """The features of a charge and the discharge after it, and the reason for each that is NaN.

    `full` says that the discharge runs from full to empty; `charge_timed`, that the time stamps
    during the charge are real.
    """
    measures = _Measures(cycle)
    phases = list(each_phase(join_phases(measures.steps, find_phases(measures.steps))))
    charge = next((phase for phase in phases if phase.charge_ah > 0), None)
    discharge = next((phase for phase in phases if phase.charge_ah < 0), None)
    measures.of_test()
    measures.of_rests(charge, discharge)
    measures.of_load_step(discharge)
    measures.of_discharge(discharge, whole=full, after_charge=charge is not None)
    measures.of_charge(charge if charge_timed else None, _UNTIMED if charge else _NO_CHARGE)
    return measures.values, measures.reasons


class _Measures:
    def __init__(self, cycle: pd.DataFrame) -> None:
        self.cycle, self.steps = cycle, find_steps(cycle)
        self.time, self.voltage, self.current = channels(cycle)
        self.passed = running_charge(self.time, self.current)
        self.values: dict[str, float] = {}
        self.reasons: dict[str, str] = {}

    def put(self, name: str, value: float, reason: str = "") -> None:
        self.values[name] = float(value)
        if np.isnan(value):
            self.reasons[name] = reason

    def combine(self, name: str, value: float, *parts: str) -> None:
        """Keep a value made from other features; it is missing for the first one's reason."""
        self.put(name, value, next((self.reasons[p] for p in parts if p in self.reasons), ""))

    def read(self, name: str, step: pd.DataFrame | None, seconds: float, absent: str) -> None:
        """Keep the voltage this long into a step."""
        if step is None:
            self.put(name, np.nan, absent)
            return
        volts = values_at(self.time, self.voltage, step, seconds)[0]
        self.put(name, volts, why_unsampled(self.time, step, seconds) if np.isnan(volts) else "")

    def of_test(self) -> None:
        self.put("x2_v", self.voltage[0])
        mean = np.nan
        if TEMPERATURE in self.cycle:
            warmth = self.cycle[TEMPERATURE].to_numpy(float)
            time, warmth = self.time[np.isfinite(warmth)], warmth[np.isfinite(warmth)]
            if len(time) and time[-1] > time[0]:
                mean = np.trapezoid(warmth, time) / (time[-1] - time[0])
        self.put("x11_degc", mean, "no temperature was logged")

    def of_rests(self, charge: Phase | None, discharge: Phase | None) -> None:
        for label, phase, symbols, absent in (
            ("charge", charge, {"x3_v": 600}, _NO_CHARGE),
            ("discharge", discharge, {"x9_v": 1, "x10_v": 600}, _NO_DISCHARGE),
        ):
            rest = None
            if phase:
                following = self.steps.iloc[phase.last_step + 1 : phase.last_step + 2]
                rest = following if (following["kind"] == "rest").any() else None
                absent = f"no rest follows the {label}"
            times = {f"after_{label}_{seconds}s_v": seconds for seconds in _REST_TIMES_S}
            for name, seconds in (symbols | times).items():
                self.read(name, rest, seconds, absent)
        for name, higher, lower in (
            ("relaxation_charge_v", "after_charge_10s_v", "x3_v"),
            ("recovery_early_v", "after_discharge_60s_v", "after_discharge_10s_v"),
            ("recovery_late_v", "x10_v", "after_discharge_60s_v"),
        ):
            self.combine(name, self.values[higher] - self.values[lower], higher, lower)

    def of_load_step(self, discharge: Phase | None) -> None:
        """The voltage and resistance as the discharge begins."""
        step, absent, before_v, amperes = None, _NO_DISCHARGE, np.nan, np.nan
        if discharge:
            absent = "no rest comes before the discharge"
            if discharge.first_step and self.steps["kind"].iloc[discharge.first_step - 1] == "rest":
                step = self.steps.iloc[[discharge.first_step]]
                before_v = self.voltage[discharge.first - 1]
                amperes = -float(
                    np.median(self.current[discharge.first : step["last"].iloc[0] + 1])
                )
        self.read("x4_v", step, 1, absent)
        self.combine(
            "r0_ohm", (self.values["x3_v"] - self.values["x4_v"]) / amperes, "x4_v", "x3_v"
        )
        for name, seconds in (("r_1s_ohm", 1), ("r_10s_ohm", 10)):
            self.read(name, step, seconds, absent)
            self.values[name] = (before_v - self.values[name]) / amperes

    def of_discharge(self, discharge: Phase | None, whole: bool, after_charge: bool) -> None:
        charge_ah = energy_wh = np.nan
        absent = _NO_DISCHARGE
        if discharge:
            absent = "the file holds only part of the discharge"
            if whole or (after_charge and discharge.last + 1 < len(self.time)):
                charge_ah, energy_wh = -discharge.charge_ah, -self._energy_wh(discharge)
        self.put("x7_ah", charge_ah, absent)
        self.put("x8_wh", energy_wh, absent)
        self.put("mean_discharge_v", energy_wh / (charge_ah or np.nan), absent)
        volts, passed = self._curve(discharge)
        self._windows("discharge", volts, passed, "" if discharge else absent)
        self._peaks(volts, passed, "" if discharge else absent)

    def of_charge(self, charge: Phase | None, absent: str) -> None:
        charge_ah = energy_wh = hold_s = np.nan
        if charge:
            own = self.steps.iloc[charge.first_step : charge.last_step + 1]
            hold_s = own.loc[own["kind"] == "constant_voltage", "duration_s"].sum()
            charge_ah, energy_wh = charge.charge_ah, self._energy_wh(charge)
        for name, value in (("charged_ah", charge_ah), ("charged_wh", energy_wh)):
            self.put(name, value, absent)
        self.put("cv_time_s", hold_s, absent)
        topped_up = self.values["x7_ah"] > _TOP_UP * charge_ah
        for name, out, into in (
            ("coulombic_efficiency", "x7_ah", "charged_ah"),
            ("energy_efficiency", "x8_wh", "charged_wh"),
        ):
            self.combine(name, self.values[out] / (self.values[into] or np.nan), into, out)
            if topped_up:
                self.put(name, np.nan, "the charge did not start from empty")
        self._windows("charge", *self._curve(charge), "" if charge else absent)

    def _energy_wh(self, phase: Phase) -> float:
        part = slice(phase.first, phase.last + 1)
        power = self.voltage[part] * self.current[part]
        lead_s = self.time[phase.first] - phase.start_s
        return float(np.trapezoid(power, self.time[part]) + lead_s * power[0]) / 3600

    def _curve(self, phase: Phase | None) -> tuple[Floats, Floats]:
        at = steady_samples(self.steps, phase) if phase else np.array([], dtype=int)
        return self.voltage[at], self.passed[at]

    def _windows(self, label: str, volts: Floats, passed: Floats, absent: str) -> None:
        charges = window_charges(volts, passed, _WINDOW_EDGES_MV / 1000)
        for low, high, value in zip(_WINDOW_EDGES_MV, _WINDOW_EDGES_MV[1:], charges, strict=False):
            self.put(f"{label}_{low}_{high}mv_ah", value, absent or "outside the curve")

    def _peaks(self, volts: Floats, passed: Floats, absent: str) -> None:
        paper, ic, dv = (np.nan,) * 2, (np.nan,) * 3, (np.nan,) * 3
        if len(volts) < _FEWEST_FOR_A_PEAK or np.ptp(volts) < _NARROWEST_FOR_A_PEAK_V:
            absent = absent or "the discharge curve is too short or has too few samples for a peak"
        else:
            middles, quotients = incremental_capacity(
                volts, passed, step_v=_PAPER_STEP_V, smoothing_v=0
            )
            paper = (round(middles[quotients.argmax()], 3), quotients.max())
            ic = main_peak(*incremental_capacity(volts, passed))
            positions, slopes = differential_voltage(volts, passed)
            inner = slice(len(slopes) // 10, -len(slopes) // 10)  # both ends of a curve are steep
            dv = main_peak(positions[inner], slopes[inner])
        for names, values, curve in (
            (("x5_v", "x6_ah_per_v"), paper, "dQ/dV"),
            (("ic_peak_v", "ic_peak_ah_per_v", "ic_peak_area_ah"), ic, "dQ/dV"),
            (("dv_peak_ah", "dv_peak_v_per_ah", "dv_peak_area_v"), dv, "dV/dQ"),
        ):
            for name, value in zip(names, values, strict=True):
                self.put(name, value, absent or f"{curve} has no peak")
