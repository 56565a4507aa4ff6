"""Nebula step logs: one row a step."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from cellgrade.readers.glitches.placeholders import placeholders
from cellgrade.readers.headers import (
    AMPERE_HOURS,
    AMPERES,
    SECONDS,
    VOLTS,
    scale_of,
    split_heading,
)
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.probes import cell_probes, probe_data, stated_probes
from cellgrade.readers.schema import STEP_COLUMNS, Recording
from cellgrade.readers.spellings import locate, step_log_facts
from cellgrade.readers.tables.layout import Table
from cellgrade.readers.tables.parsing import parse_durations, parse_text
from cellgrade.readers.timeseries.current_direction import UNSIGNED_NOTE
from cellgrade.readers.timeseries.identity import channel_columns, require_one_name
from cellgrade.readers.timeseries.states import directions

_REQUIRED = {
    "duration_s": ("持续时间", "duration", "enduretime"),
    "start_voltage_v": ("起始电压", "startvoltage"),
    "end_voltage_v": ("结束电压", "endvoltage"),
    "start_current_a": ("起始电流", "startcurrent"),
    "end_current_a": ("结束电流", "endcurrent"),
}
_HEADINGS = {
    **_REQUIRED,
    "charged": ("充电容量", "chargecapacity"),
    "discharged": ("放电容量", "dischargecapacity"),
    "state": ("状态", "state", "status"),
}
_UNITS = {**SECONDS, **VOLTS, **AMPERES, **AMPERE_HOURS}
_CURRENTS = ("start_current_a", "end_current_a")
#: A row with none of these is no step.
_OF_EVERY_STEP = ("duration_s", "start_voltage_v", "end_voltage_v")
#: Whether durations are written as `01:02:03` is judged from so many rows.
_FIRST_ROWS = 50
#: Voltages whose median is over this are in millivolts.
_MILLIVOLTS_FROM = 1000


def is_step_header(cells: list[str]) -> bool:
    """Whether a row heads a step log, even one that lacks a column."""
    names = {split_heading(cell)[0] for cell in cells}
    found = [name for name, spellings in _REQUIRED.items() if not names.isdisjoint(spellings)]
    # Neware's step summaries, which stand above its records, have the readings but no duration.
    return len(found) >= len(_REQUIRED) - 1 and ("duration_s" in found or "步次" in names)


def read_step_log(table: Table, hints: Hints = NO_HINTS) -> Recording:
    """The steps. Rows with neither voltages nor a duration are no steps, and are dropped."""
    columns = locate(table.columns, _HEADINGS)
    if missing := [names[0] for name, names in _REQUIRED.items() if name not in columns]:
        raise table.error(f"missing column {', '.join(missing)} in the step log")
    state = columns.pop("state", None)
    probes = _probes(table, hints)
    channels = channel_columns(table.columns)
    raw = table.read([*columns.values(), *probes, *channels, *filter(None, [state])])
    for channel in channels:
        require_one_name(table, raw[channel], is_id=False)
    table.require_whole(raw)

    values = _readings(table, raw, columns)
    is_step = ~np.isnan([values[name] for name in _OF_EVERY_STEP]).all(axis=0)
    if not is_step.any():
        raise table.error("the step log has a header but no steps")
    for name in _REQUIRED:
        _require_numbers(table, raw[columns[name]], is_unread=np.isnan(values[name]) & is_step)
    if np.median(values["end_voltage_v"][is_step]) > _MILLIVOLTS_FROM:
        raise table.error(f"{columns['end_voltage_v']} holds millivolts; put (mV) in the headings")

    notes = []
    if state and not (values["start_current_a"] < 0).any():
        sign = np.where(directions(raw[state]) < 0, -1, 1)
        if (sign < 0).any():
            notes.append(UNSIGNED_NOTE.format(repr(state)))
            for name in _CURRENTS:
                values[name] = np.abs(values[name]) * sign
    values["charge_ah"] = _charge(values)
    degrees = {name: table.numbers(raw[name]).to_numpy()[is_step] for name in probes}
    temperatures = probe_data(degrees, notes)
    steps = pd.DataFrame({name: values[name][is_step] for name in STEP_COLUMNS} | temperatures)
    return Recording("steps", steps, step_log_facts(table.path), tuple(notes))


def _probes(table: Table, hints: Hints) -> list[str]:
    stated = stated_probes(table, table.columns, hints)
    if stated is not None:
        return stated
    probes = cell_probes(table.columns)
    # A probe's lowest and last readings in a step tell no more than its highest.
    return [name for name in probes if re.search("(?i)最大|最高|max", name)] or probes


def _readings(table: Table, raw: pd.DataFrame, columns: dict[str, str]) -> dict[str, np.ndarray]:
    """Each column in seconds, volts, amperes or ampere-hours; NaN where it cannot be read."""
    values = {}
    for name, column in columns.items():
        read = _durations if name == "duration_s" else _scaled
        values[name] = read(table, raw[column])
    for name in _CURRENTS:  # a lost voltage is told later, by its neighbours
        values[name] = np.where(placeholders(values[name]), np.nan, values[name])
    return values


def _scaled(table: Table, given: pd.Series) -> np.ndarray:
    return table.numbers(given).to_numpy() * scale_of(str(given.name), _UNITS)


def _durations(table: Table, given: pd.Series) -> np.ndarray:
    is_text = not pd.api.types.is_numeric_dtype(given)
    if is_text and given.iloc[:_FIRST_ROWS].str.contains(":").any():
        return parse_durations(given).to_numpy()
    if split_heading(str(given.name))[1] == "clock":  # a spreadsheet's fraction of a day
        return np.round(_scaled(table, given) * SECONDS["d"], 3)
    return _scaled(table, given)


def _require_numbers(table: Table, given: pd.Series, is_unread: np.ndarray) -> None:
    if is_unread.any():
        texts = parse_text(given[is_unread])
        what = f"{texts.iloc[0]!r}, not a number" if texts.iloc[0] else "blank"
        raise table.error(f"{given.name} is {what}", texts.index[0])


def _charge(values: dict[str, np.ndarray]) -> np.ndarray:
    """The cycler's counters, and the mean current's integral where it has none."""
    mean_a = (values["start_current_a"] + values["end_current_a"]) / 2
    charge = mean_a * values["duration_s"] / SECONDS["h"]
    for counter, sign in (("charged", 1), ("discharged", -1)):
        if counter in values:
            counted = np.abs(values[counter])
            charge = np.where((charge * sign >= 0) & (counted > 0), sign * counted, charge)
    return charge
