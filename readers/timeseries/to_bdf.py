"""A cycler's samples as BDF, with a note of everything that was inferred or looked wrong."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cellgrade.readers import schema
from cellgrade.readers.glitches.contacts import HIGHEST_WORKING_V, mend_contacts, ungarbled
from cellgrade.readers.headers import (
    AMPERE_HOURS,
    AMPERES,
    SECONDS,
    VOLTS,
    split_heading,
    unit_name,
)
from cellgrade.readers.hints import Hints
from cellgrade.readers.probes import probe_data
from cellgrade.readers.spellings import MAX_CAPACITY_AH
from cellgrade.readers.timeseries.cell_voltages import StringCells, behind_contactors, find_cells
from cellgrade.readers.timeseries.counters import CounterCheck, Increments, increments
from cellgrade.readers.timeseries.current_direction import Evidence, signed_current
from cellgrade.readers.timeseries.identity import require_one_curve
from cellgrade.readers.timeseries.roles import CELL, COUNTERS, PROBE
from cellgrade.readers.timeseries.sample_rows import AFTER_BLANKS, HIGHEST_CURRENT_A, RETEST_ADVICE
from cellgrade.readers.timeseries.samples import Samples
from cellgrade.readers.timeseries.timing import settle_time

#: A current of this C-rate is in milliamperes, whatever its heading says.
_HIGHEST_C_RATE = 60
#: Where the nominal capacity is unknown, so is a current without a unit that reaches this.
_HIGHEST_UNLABELLED_A = 500
#: Voltages beyond this are in millivolts, whatever their heading says.
_MILLIVOLTS_FROM = 1000
#: And those between these are one cell's, in volts.
_CELL_V = (1, 6)
#: A voltage that stays under this was read with swapped leads.
_SWAPPED_V = -0.5
#: The level of the voltage is judged from about so many samples.
_VOLTAGES_SAMPLED = 5000
#: An interval so many times the usual one is a gap in the log.
_GAP = 20
#: A unit is right if it brings the integrated current this near to the counter.
_FITS = 0.15
#: The nominal voltage of most cells.
_USUAL_CELL_V = 3.7
#: One charge or discharge of this many times the nominal capacity is a fault of the units.
_MOST_CAPACITIES = 10
#: So is a current that flows for longer than this: half an hour, if in milliseconds.
_LONGEST_FLOW_S = 1.8e6

#: By the role of each counter.
_Counts = dict[str, Increments]


def to_recording(samples: Samples, hints: Hints) -> schema.Recording:
    """Settle time, units and sign, and check them against the voltage and the counters."""
    return _Series(samples, hints).recording()


class _Series:
    def __init__(self, samples: Samples, hints: Hints) -> None:
        self.samples, self.hints, self.notes = samples, hints, samples.notes
        self.table, self.columns, self.values = samples.table, samples.columns, samples.values

    def recording(self) -> schema.Recording:
        time_assumed = settle_time(self.samples, self.hints)
        voltage = self.values["voltage"] = self._voltage()
        require_one_curve(self.table, self.values["time"], voltage)
        cells = find_cells(self.samples.of_kind(CELL), voltage, self.hints.series_count)
        voltage, bridged = behind_contactors(voltage, cells)
        self.notes += bridged
        facts, new_step = self._facts(cells), self._new_steps()

        counts = self._counts()
        current_unit = self._unit("current", AMPERES) if self.values["current"].any() else "a"
        in_series = facts.get("series_count") or _rough_count(voltage)
        evidence = Evidence(
            ungarbled(voltage, in_series), new_step, self.values.get("state"), _net_charge(counts)
        )
        current = self.values["current"] * AMPERES[current_unit or "a"]
        current = signed_current(current, evidence, self.samples, self.hints.current_sign)
        gains = self._gains(counts, current)
        labelled = all(self._unit(role, AMPERE_HOURS) for role in counts)
        time, current = self._with_units(
            current, gains if labelled else {}, new_step, time_assumed, current_unit
        )
        self._check_blanks(time, current)

        # Adding zero turns the -0.0 of a reversed sign into 0.0.
        data = {schema.TIME: time, schema.VOLTAGE: voltage, schema.CURRENT: current + 0.0}
        data |= self._optional_columns(new_step)
        if gains:
            data |= self._counters(CounterCheck(time, current, new_step), counts, gains, current)

        frame, lost = mend_contacts(pd.DataFrame(data | cells.data, copy=False), in_series)
        local = schema.UNIX_TIME in frame and not self.samples.zone_is_known
        return schema.Recording("timeseries", frame, facts, (*self.notes, *lost), local)

    def _counts(self) -> _Counts:
        """The increments of the counter for each direction; or else of the one for both."""
        roles = [role for role in COUNTERS if role in self.values]
        if "charged" in roles and "discharged" in roles:
            roles = ["charged", "discharged"]
        return {role: increments(self.values[role], signed=role == "capacity") for role in roles}

    def _with_units(
        self,
        current: np.ndarray,
        gains: dict[str, np.ndarray],
        new_step: np.ndarray,
        time_assumed: bool,
        current_unit: str,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Seconds and amperes. `gains` are those of labelled counters, which settle a unit."""
        time, ratio = self.values["time"], 1.0
        if gains and (time_assumed or not current_unit):
            total = np.sum(list(gains.values()), axis=0)
            ratio = CounterCheck(time, current, new_step).ratio(total, current != 0)
        if time_assumed:
            units: dict[str, float] = {"min": SECONDS["min"], "h": SECONDS["h"]}
            # A counter alone cannot tell milliseconds from milliamperes.
            if current_unit or _longest_flow(time, current).seconds > _LONGEST_FLOW_S:
                units["ms"] = SECONDS["ms"]
            scale = self._settle("time", ratio, units, "seconds")
            time_assumed = scale == 1
            time, ratio = time * scale, ratio * scale
            if "step_time" in self.values:
                self.values["step_time"] = self.values["step_time"] * scale
        if not current_unit:
            current = current * self._settle("current", ratio, {"mA": AMPERES["ma"]}, "amperes")
        self._check_size(current, current_unit)
        if time_assumed:
            self._check_duration(time, current, current_unit)
        return time, current

    def _counters(
        self,
        check: CounterCheck,
        counts: _Counts,
        gains: dict[str, np.ndarray],
        current: np.ndarray,
    ) -> dict[str, np.ndarray]:
        """The cumulative counters in Ah, checked against the current."""
        columns, scale = [self.columns[role] for role in counts], 1.0
        if not any(split_heading(column)[1] in AMPERE_HOURS for column in columns):
            ratio = check.ratio(np.sum(list(gains.values()), axis=0), current != 0)
            scale = next((size for size in (1e-3, 1e3) if abs(ratio / size - 1) < _FITS), 1.0)
        if scale != 1:
            unit = "mAh" if scale < 1 else "Ah"
            self.notes.append(f"{columns[0]!r} is in {unit}, going by the current")
        for name, gained in gains.items():
            direction, sign = ("charge", 1) if name == schema.CHARGED else ("discharge", -1)
            self.notes += check.disagreement(gained * scale, sign * current > 0, direction)
        for role in counts:
            if "step" in self.values and role != "capacity":
                self.notes += check.lost_counts(counts[role].restarts, self.columns[role])
        return {name: np.cumsum(gained * scale) for name, gained in gains.items()}

    def _unit(self, role: str, units: dict[str, float]) -> str:
        """From the hints, the heading or the vendor's habit; empty if none says."""
        stated = unit_name(getattr(self.hints, f"{role}_unit", None) or "")
        labelled = split_heading(self.columns[role])[1]
        usual = self.samples.cycler.units.get(role, "")
        return stated or (labelled if labelled in units else usual)

    def _voltage(self) -> np.ndarray:
        unit, column = self._unit("voltage", VOLTS), self.columns["voltage"]
        readings = self.values["voltage"]
        if self.samples.voltage_is_summed:
            self.notes.append("the string's voltage is not logged, so its cells' were summed")
            return readings
        low, high = np.percentile(readings[:: max(1, len(readings) // _VOLTAGES_SAMPLED)], [5, 95])
        if not self.hints.voltage_unit:
            if unit in ("", "v") and max(high, -low) > _MILLIVOLTS_FROM:
                unit = "mv"
                self.notes.append(f"{column!r} reaches {high:.0f}, so it was read as millivolts")
            elif unit == "mv" and _CELL_V[0] < high < _CELL_V[1]:
                unit = "v"
                self.notes.append(f"{column!r} stays near {high:.1f}, so it was read as volts")
        voltage = readings / round(1 / VOLTS[unit or "v"])
        if high * VOLTS[unit or "v"] < _SWAPPED_V:
            raise self.table.error(f"{column!r} is negative throughout: the leads may be swapped")
        return voltage

    def _new_steps(self) -> np.ndarray:
        new_step = self.samples.changes("step")
        if "step_time" in self.values:
            step_time = self.values["step_time"]
            restarted = np.r_[False, step_time[1:] < step_time[:-1] / 2]
            # A step that loops on itself keeps its number.
            new_step |= restarted & ~np.r_[False, new_step[:-1]]
        return new_step

    def _gains(self, counts: _Counts, current: np.ndarray) -> dict[str, np.ndarray]:
        """What each direction's counter gained at each sample, in Ah."""
        scaled = {
            role: counter.gains * AMPERE_HOURS[self._counter_unit(role)]
            for role, counter in counts.items()
        }
        if "capacity" in scaled:
            # What it gains as a rest begins belongs to the load before.
            flow = np.where(current != 0, current, np.r_[0, current[:-1]])
            both = scaled["capacity"]
            scaled = {"charged": both * (flow > 0), "discharged": both * (flow < 0)}
        if not any(gained.any() for gained in scaled.values()):
            return {}
        names = {"charged": schema.CHARGED, "discharged": schema.DISCHARGED}
        return {names[role]: gained for role, gained in scaled.items()}

    def _counter_unit(self, role: str) -> str:
        return self._unit(role, AMPERE_HOURS) or f"{self._unit('current', AMPERES) or 'a'}h"

    def _settle(self, role: str, ratio: float, units: dict[str, float], usual: str) -> float:
        """The scale of a column with no unit: the one that brings the integral to the counter."""
        column = self.samples.time_column if role == "time" else self.columns[role]
        for unit, scale in units.items():
            if abs(ratio * scale - 1) < _FITS:
                self.notes.append(f"{column!r} is in {unit}, going by the capacity counter")
                return scale
        self.notes.append(
            f"{column!r} has no unit and was read as {usual}; if not, state {role}_unit"
        )
        return 1.0

    def _check_size(self, current: np.ndarray, unit: str) -> None:
        largest, nominal = np.abs(current).max(), self.hints.nominal_ah
        unsized = HIGHEST_CURRENT_A if unit else _HIGHEST_UNLABELLED_A
        limit = _HIGHEST_C_RATE * nominal if nominal else unsized
        if largest >= limit and not self.hints.current_unit:
            raise self.table.error(
                f"{self.columns['current']!r} reaches {largest:.0f} A, which looks like "
                "milliamperes; state current_unit"
            )

    def _check_duration(self, time: np.ndarray, current: np.ndarray, current_unit: str) -> None:
        """Refuse a clock without a unit if, in seconds, it passes more charge than a cell holds."""
        charge_ah, seconds = _longest_flow(time, current)
        nominal = self.hints.nominal_ah
        limit = _MOST_CAPACITIES * nominal if nominal else MAX_CAPACITY_AH
        if charge_ah > limit or (not nominal and seconds > _LONGEST_FLOW_S):
            column = self.samples.time_column
            hours = seconds / SECONDS["h"]
            other = "" if current_unit else " (or current_unit, if the current is in mA)"
            raise self.table.error(
                f"{column!r} has no unit, and in seconds one step would pass {charge_ah:.0f} Ah in "
                f"{hours:.0f} h, which looks like milliseconds; state time_unit{other}"
            )

    def _check_blanks(self, time: np.ndarray, current: np.ndarray) -> None:
        """Refuse a load whose readings are lost for so long that its charge would not count."""
        if AFTER_BLANKS not in self.values:
            return
        after = np.flatnonzero(self.values[AFTER_BLANKS][1:]) + 1
        lost_s = np.where(current[after - 1] != 0, time[after] - time[after - 1], 0)
        if lost_s.max(initial=0) > schema.LONGEST_SILENCE_S:
            raise self.table.error(
                f"has only placeholders for {lost_s.max() / 60:.0f} minutes of a load, from "
                f"{time[after[lost_s.argmax()] - 1]:.0f} s; {RETEST_ADVICE}"
            )

    def _optional_columns(self, new_step: np.ndarray) -> dict[str, np.ndarray]:
        data = probe_data(self.samples.of_kind(PROBE), self.notes)
        if "date" in self.values and self.samples.dates_are_sure:
            data[schema.UNIX_TIME] = self.values["date"]
        if "step" in self.values or ("step_time" in self.values and new_step.any()):
            data[schema.STEP] = np.cumsum(new_step) + 1
        if "step_time" in self.values:
            data[schema.STEP_TIME] = self.values["step_time"]
        cycle = self.values.get("cycle")
        if cycle is not None and not (np.floor(cycle) < cycle).any():  # whole numbers only
            data[schema.CYCLE] = cycle
        return data

    def _facts(self, cells: StringCells) -> dict[str, Any]:
        cycler, stated = self.samples.cycler, self.hints.series_count
        if cycler.series_count and not stated:
            self.notes.append(
                f"the columns are those of a {cycler.name} log, so it was taken for "
                f"{cycler.series_count} cells in series; if not, state series_count"
            )
        self.notes += cells.notes
        count = cells.count if cells.is_whole else stated or cells.count or cycler.series_count
        facts = {
            "cell_id": self.samples.cell_id,
            "series_count": count,
            schema.SERIES_COUNTED: cells.is_whole,
        }
        return {name: value for name, value in facts.items() if value}


def _net_charge(counts: _Counts) -> np.ndarray | None:
    """The charge counter's gain less the discharge counter's, if there are both."""
    if "charged" in counts and "discharged" in counts:
        return counts["charged"].gains - counts["discharged"].gains
    return None


def _rough_count(voltage: np.ndarray) -> int:
    """About how many cells are in series. It serves only to scale the limits for glitches."""
    usual_v = np.median(voltage[:: 1 + len(voltage) // _VOLTAGES_SAMPLED])
    return round(usual_v / _USUAL_CELL_V) if usual_v > HIGHEST_WORKING_V else 1


class _Flow(NamedTuple):
    charge_ah: float
    seconds: float


def _longest_flow(time: np.ndarray, current: np.ndarray) -> _Flow:
    """The largest unbroken charge or discharge, less gaps."""
    interval = np.diff(time, prepend=time[0])
    interval = interval.clip(max=_GAP * np.median(interval[interval > 0]))
    starts = np.flatnonzero(np.diff(np.sign(current), prepend=np.inf))
    charges = np.abs(np.add.reduceat(current * interval, starts)) / SECONDS["h"]
    seconds = np.add.reduceat(interval * (current != 0), starts)
    return _Flow(float(charges.max()), float(seconds[charges.argmax()]))
