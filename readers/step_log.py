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
from cellgrade.readers.tables.layout import CUT_SHORT, FAULT, Table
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


def is_step_header(cells: list[str]) -> bool:
    """Whether a row heads a step log, even one that lacks a column."""
    names = {split_heading(cell)[0] for cell in cells}
    found = [name for name, spellings in _REQUIRED.items() if not names.isdisjoint(spellings)]
    # Neware's step summaries, which stand above its records, have the readings but no duration.
    return len(found) >= 4 and ("duration_s" in found or "步次" in names)


def read_step_log(table: Table, hints: Hints = NO_HINTS) -> Recording:
    """The steps. Rows with neither voltages nor a duration are no steps, and are dropped."""
    columns = locate(table.columns, _HEADINGS)
    if missing := [names[0] for name, names in _REQUIRED.items() if name not in columns]:
        raise table.error(f"missing column {', '.join(missing)} in the step log")
    state = columns.pop("state", None)
    probes = stated_probes(table, table.columns, hints)
    if probes is None:
        probes = cell_probes(table.columns)
        # A probe's lowest and last readings in a step tell no more than its highest.
        probes = [name for name in probes if re.search("(?i)最大|最高|max", name)] or probes
    channels = channel_columns(table.columns)
    raw = table.read([*columns.values(), *probes, *channels, *filter(None, [state])])
    for channel in channels:
        require_one_name(table, raw[channel], is_id=False)
    if FAULT in raw and raw[FAULT].iloc[-1] == CUT_SHORT:
        raise table.error(CUT_SHORT, raw.index[-1])
    clock = raw[columns["duration_s"]]
    in_words = not pd.api.types.is_numeric_dtype(clock) and clock.iloc[:50].str.contains(":").any()
    values = {
        name: table.numbers(raw[column]).to_numpy() * scale_of(column, _UNITS)
        for name, column in columns.items()
        if name != "duration_s" or not in_words
    }
    if in_words:
        values["duration_s"] = parse_durations(clock).to_numpy()
    elif split_heading(str(clock.name))[1] == "clock":  # a spreadsheet's fraction of a day
        values["duration_s"] = np.round(values["duration_s"] * 86400, 3)
    for name in ("start_current_a", "end_current_a"):  # a lost voltage is told by its neighbours
        values[name] = np.where(placeholders(values[name]), np.nan, values[name])
    unread = np.isnan([values[name] for name in _REQUIRED])
    is_step = ~unread[:3].all(axis=0)
    if not is_step.any():
        raise table.error("the step log has a header but no steps")
    for name, wrong in zip(_REQUIRED, unread & is_step, strict=True):
        if wrong.any():
            value = parse_text(raw[columns[name]][wrong])
            what = f"{value.iloc[0]!r}, not a number" if value.iloc[0] else "blank"
            raise table.error(f"{columns[name]} is {what}", value.index[0])
    if np.median(values["end_voltage_v"][is_step]) > 1000:
        raise table.error(f"{columns['end_voltage_v']} holds millivolts; put (mV) in the headings")
    notes = []
    if state and not (values["start_current_a"] < 0).any():
        sign = np.where(directions(raw[state]) < 0, -1, 1)
        if (sign < 0).any():
            notes.append(UNSIGNED_NOTE.format(repr(state)))
            for name in ("start_current_a", "end_current_a"):
                values[name] = np.abs(values[name]) * sign
    values["charge_ah"] = _charge(values)
    degrees = {name: table.numbers(raw[name]).to_numpy()[is_step] for name in probes}
    warmth = probe_data(degrees, notes)
    steps = pd.DataFrame({name: values[name][is_step] for name in STEP_COLUMNS} | warmth)
    return Recording("steps", steps, step_log_facts(table.path), tuple(notes))


def _charge(values: dict[str, np.ndarray]) -> np.ndarray:
    """The cycler's counters, and the mean current's integral where it has none."""
    charge = (values["start_current_a"] + values["end_current_a"]) / 2 * values["duration_s"] / 3600
    for counter, sign in (("charged", 1), ("discharged", -1)):
        if counter in values:
            counted = np.abs(values[counter])
            charge = np.where((charge * sign >= 0) & (counted > 0), sign * counted, charge)
    return charge
