"""A sheet's voltages at rest and its temperatures: the readings that can be safety signs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.readers.headers import SECONDS
from cellgrade.readers.hints import POSSIBLE_C
from cellgrade.readers.schema import LOWEST_RESTED, STORAGE_DAYS, STORAGE_END, STORAGE_START
from cellgrade.readers.sheets import values
from cellgrade.readers.sheets.columns import Layout
from cellgrade.readers.sheets.faults import Faults
from cellgrade.readers.sheets.labels import DEAD_WORDS
from cellgrade.readers.sheets.signs import alarming
from cellgrade.readers.sheets.voltage_columns import may_be_cut_off
from cellgrade.readers.tables.layout import Table
from cellgrade.readers.tables.parsing import parse_text

#: Every cell of a capacity test ends further than this below its start. Not so in storage.
_LEAST_DISCHARGE_V = 0.3
#: A column whose median lies between these holds cells' voltages, though perhaps under load.
_CELL_V = (2.0, 4.5)
#: No load or cut-off takes such a cell under this.
_LOWEST_LOADED_V = 1.5
#: A temperature too high to be possible is a fire up to this, and in kelvin beyond it.
_KELVIN_FROM = 250
_EXPECTED_TEMPERATURE = (
    "not a temperature from {:g} to {:g} °C (for another unit, put (K) or (°F) in the heading)"
).format(*POSSIBLE_C)


def read_voltages(
    table: Table, layout: Layout, chunk: pd.DataFrame, faults: Faults
) -> pd.DataFrame:
    """The voltages and days of storage, and `LOWEST_RESTED`, as far as the sheet has them."""
    headings = [*layout.rested, *layout.other_voltages]
    volts = {heading: _volts(table, chunk[heading], faults) for heading in headings}
    found, unsure = pd.DataFrame(index=chunk.index), list(layout.other_voltages)
    start, end = layout.named.get(STORAGE_START), layout.named.get(STORAGE_END)
    if end and may_be_cut_off(end):
        least_fall = (volts[start] - volts[end]).min() if start else np.inf
        if least_fall > _LEAST_DISCHARGE_V:
            faults.warn(f"{end} is taken for the end of a discharge; if not, head it {STORAGE_END}")
            unsure.append(end)
            start = end = None
    for name, heading in ((STORAGE_START, start), (STORAGE_END, end)):
        if heading:
            found[name] = volts[heading]
    for heading in layout.rested:
        unread = volts[heading].isna()
        faults.flag("problem" if heading == end else "note", chunk[heading], unread, "not a number")
    if (days := _days(table, layout, chunk)).notna().any():
        found[STORAGE_DAYS] = days

    rested = {heading: volts[heading] for heading in layout.rested if heading not in unsure}
    of_cells = [heading for heading in unsure if _CELL_V[0] < volts[heading].median() < _CELL_V[1]]
    of_cells += [heading for heading in unsure if heading in layout.rested]
    unloaded = [name for name in (*layout.rested, *of_cells) if "load" not in name.lower()]
    if len(unloaded) > 1 and STORAGE_END not in layout.named and LOWEST_RESTED not in unloaded:
        later = unloaded[-1]
        faults.warn(f"{later} is not checked for self-discharge; for that, head it {STORAGE_END}")
    rested |= {name: volts[name].where(volts[name] < _LOWEST_LOADED_V) for name in of_cells}
    if rested:  # a reading with swapped leads must not hide another that is near zero
        each = pd.DataFrame(rested)
        found[LOWEST_RESTED] = each[each.abs().eq(each.abs().min(axis=1), axis=0)].min(axis=1)
    return found


def read_temperatures(table: Table, given: pd.Series, faults: Faults) -> pd.Series:
    celsius = values.temperatures(table, given)
    faults.flag("problem", given, celsius.isna(), _EXPECTED_TEMPERATURE)
    if celsius.count() < given.count():
        on_fire = table.numbers(given).between(POSSIBLE_C[1], _KELVIN_FROM) & celsius.isna()
        faults.flag("hazard", given, on_fire | _sounds_unsafe(table, given), "")
    return celsius


def _volts(table: Table, given: pd.Series, faults: Faults) -> pd.Series:
    """`dead` is 0 V and `<0.5` is 0.5 V. A word such as `leaked` is a safety sign."""
    volts = values.volts(table, given)
    if volts.count() == given.count():
        return volts
    faults.flag("hazard", given, _sounds_unsafe(table, given), "")
    text = parse_text(given).str.lower()
    at_most = table.numbers(text.str.extract(r"^[<≤~] *([\d.,]+) *v?$")[0])
    return volts.fillna(at_most).mask(text.str.fullmatch(DEAD_WORDS), 0.0)


def _sounds_unsafe(table: Table, given: pd.Series) -> pd.Series:
    return given.index.to_series().isin(alarming(table, given).index)


def _days(table: Table, layout: Layout, chunk: pd.DataFrame) -> pd.Series:
    days = pd.Series(layout.storage_days, chunk.index, dtype=float)
    if STORAGE_DAYS not in layout.named:
        return days
    numbers, unit = values.measurements(table, chunk[layout.named[STORAGE_DAYS]])
    given = numbers * SECONDS.get(unit, SECONDS["d"]) / SECONDS["d"]
    return given.where(given > 0).fillna(days)
