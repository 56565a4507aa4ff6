"""The rows of a pulse table: our names and units, with each row's fault or note beside it."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cellgrade.readers import spellings
from cellgrade.readers.headers import (
    AMPERE_HOURS,
    SECONDS,
    VOLTS,
    find_column,
    scale_of,
    split_heading,
    unit_name,
)
from cellgrade.readers.hints import Hints
from cellgrade.readers.schema import NET_CHARGE, REST_S, SECOND_VOLTAGES, STEP_AH, STEP_C_RATE
from cellgrade.readers.sheets.columns import id_column
from cellgrade.readers.sheets.tests import PACK_ADVICE, TestSheet
from cellgrade.readers.sheets.values import MILLIVOLTS_FROM
from cellgrade.readers.tables.layout import Table
from cellgrade.readers.tables.parsing import parse_text

_STANDARD_POINTS, _ALL_POINTS = 21, 41
_DEFAULT_WIDTH_S = 5.0
#: A header with so many voltages is a pulse table's, even without an id.
_SURE_POINTS = 8
#: A row is a pack's if its standard voltages are all above the first figure, and within the second
#: share of the highest. The larger pulses after those may rise to the third.
_LOWEST_PACK_V, _PACK_SAG, _PACK_RISE = 5, 0.8, 1.5
_PULSEBAT_WIDTHS_MS = (30, 50, 70, 100, 300, 500, 700, 1000, 3000, 5000)
_HEADINGS = {
    "pulse_width_s": ("pulsewidth", "pulsewidths", "pt", "w", "width"),
    "sample_delay_s": ("sampledelay", "sampledelays"),
    NET_CHARGE: ("chargeah", "netchargeah", "netcharge"),
    **{f"u{point}": (f"u{point}", f"u{point:02}") for point in range(1, _ALL_POINTS + 1)},
}
#: A feature table of two steps has these too, under these very names.
_OF_PAIRS = (*SECOND_VOLTAGES, STEP_AH, STEP_C_RATE, REST_S)


def is_pulse_header(cells: list[str]) -> bool:
    """Whether a row heads a pulse table, even one that lacks some columns."""
    points = sum(re.fullmatch(r"u\d\d?", split_heading(cell)[0]) is not None for cell in cells)
    if not points or find_column(cells, "current", "i", "cur"):
        return False
    return points >= _SURE_POINTS or bool(find_column(cells, "cellid", "id", "nominal", "qn"))


class PulseRows(TestSheet):
    """Checks a table's header at once, and its rows a chunk at a time."""

    names_unread_columns = False  # a feature table has a hundred

    def __init__(self, table: Table, hints: Hints) -> None:
        self.is_pulsebat = find_column(table.columns, "qn") is not None
        key = id_column(table.columns, hints.id_column, last_resort=False)
        key = key or find_column(table.columns, "idx", "filename")
        if not key and not self.is_pulsebat:  # whose `No.` only counts the rows
            key = id_column(table.columns, hints.id_column)
        super().__init__(table, hints, key, _HEADINGS)
        for column in table.columns:
            name, unit = split_heading(column)
            if name == "charge" and unit in AMPERE_HOURS:  # without one, it may be a percentage
                self.named.setdefault(NET_CHARGE, column)
        self.layout.other_voltages.clear()  # they are features, or were read under load
        required = [f"u{point}" for point in range(1, _STANDARD_POINTS + 1)]
        required += [] if self.is_pulsebat else ["cell_id"]
        if missing := [name for name in required if name not in self.named]:
            plural = "s" if len(missing) > 1 else ""
            advice = ": name its heading with --id-column" if missing == ["cell_id"] else ""
            raise table.error(
                f"missing column{plural} {', '.join(missing)} in the pulse table{advice}"
            )

    def __iter__(self) -> Iterator[pd.DataFrame]:
        for chunk in self.table.chunks(self.table.columns):
            if "cell_id" not in self.named:
                chunk = self._tests_only(chunk)
            if len(rows := self.read(chunk)):
                yield rows

    def _tests_only(self, chunk: pd.DataFrame) -> pd.DataFrame:
        """Without ids to go by: the rows that hold anything we know, other than the header."""
        repeated = parse_text(chunk[self.named["u1"]]) == self.named["u1"]
        return chunk[chunk[self.layout.used].notna().any(axis=1) & ~repeated]

    def _read_own(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> pd.DataFrame:
        raw = {name: chunk[column] for name, column in self.named.items()}
        self._read_width(rows, raw)
        readings = self._read_voltages(rows, raw)
        if (given := raw.get("sample_delay_s")) is not None:
            delay = self.table.numbers(given) * scale_of(str(given.name), SECONDS)
            self._faults.flag("problem", given, ~(delay >= 0), "not a time in seconds")
            readings["sample_delay_s"] = delay
        if (given := raw.get(NET_CHARGE)) is not None:
            charge = self.table.numbers(given) * scale_of(str(given.name), AMPERE_HOURS)
            self._faults.flag("note", given, charge.isna(), "not a number")
            readings[NET_CHARGE] = charge
        for name in chunk.columns.intersection(_OF_PAIRS):
            readings[name] = self.table.numbers(chunk[name])
        if self.is_pulsebat:
            self._apply_pulsebat_names(rows)
        return readings

    def _read_width(self, rows: pd.DataFrame, raw: dict[str, pd.Series]) -> None:
        named = spellings.pulse_workbook_facts(self.table.path).get("pulse_width_s")
        if "pulse_width_s" not in raw:
            rows["pulse_width_s"] = named or _DEFAULT_WIDTH_S
            return
        values = raw["pulse_width_s"]
        width = self.table.numbers(values) * scale_of(str(values.name), SECONDS)
        if split_heading(str(values.name)) in (("pt", ""), ("w", "")):
            in_ms = width.isin(_PULSEBAT_WIDTHS_MS)
            self._faults.add("note", in_ms, f"{values.name} was read as milliseconds")
            width = width.mask(in_ms, width / 1000)
        self._faults.flag("problem", values, ~(width > 0), "not a pulse width in seconds")
        rows["pulse_width_s"] = width.round(9).fillna(named or _DEFAULT_WIDTH_S)

    def _read_voltages(self, rows: pd.DataFrame, raw: dict[str, pd.Series]) -> pd.DataFrame:
        stated = VOLTS.get(unit_name(self.hints.voltage_unit or ""))
        names = [name for name in raw if name[0] == "u"]
        volts = np.empty((len(names), len(rows)))
        for at, name in enumerate(names):
            per_volt = round(1 / (stated or scale_of(self.named[name], VOLTS)))
            volts[at] = self.table.numbers(raw[name]).to_numpy() / per_volt
        highest = self._highest_v(rows).to_numpy()
        lowest, top = volts[:_STANDARD_POINTS].min(axis=0), volts[:_STANDARD_POINTS].max(axis=0)
        is_steady = (lowest > _PACK_SAG * top) & (lowest > _LOWEST_PACK_V)
        pack = is_steady & (top > highest) & (top <= MILLIVOLTS_FROM)
        self._faults.add("problem", pd.Series(pack, index=rows.index), PACK_ADVICE)
        wrong = ~((volts >= 0) & (volts <= np.where(pack, _PACK_RISE * top, highest)))
        for at, name in list(enumerate(names))[_STANDARD_POINTS:]:  # these may be blank
            wrong[at] &= raw[name].notna().to_numpy()
            if wrong[at].any():
                wrong[at] &= (parse_text(raw[name]) != "").to_numpy()
        count, first = wrong.sum(axis=0), wrong.argmax(axis=0)
        for at in np.unique(first[count > 0]):
            here = (first == at) & (count > 0)
            cause = _voltage_faults(raw[names[at]][here], volts[at, here], count[here])
            self._faults.add("problem", pd.Series(here, index=rows.index), cause)
        return pd.DataFrame(volts.T, index=rows.index, columns=names)

    def _apply_pulsebat_names(self, rows: pd.DataFrame) -> None:
        named = spellings.pulse_workbook_facts(self.table.path)
        if named:
            unstated = (rows["chemistry"] == "") & (rows["nominal_ah"] == named["nominal_ah"])
            rows.loc[unstated, "chemistry"] = named["chemistry"]
        aged = (rows["nominal_ah"] == 2.1) & rows["chemistry"].isin(["NMC", ""])
        aged &= rows["group"] == ""
        if aged.any():  # `D3-100` is cell D3 after 100 cycles
            cell = rows["cell_id"][aged].str.extract(r"^(?:SOC-)?([A-Z]\d+)-\d+(?:\.xlsx?)?$")[0]
            rows.loc[aged, "group"] = cell.fillna("")


def _voltage_faults(values: pd.Series, volts: np.ndarray, count: np.ndarray) -> pd.Series:
    """Words for each row's first wrong voltage."""
    causes = {
        ", not a number": np.isnan(volts),
        ", which looks like millivolts: give volts, or put (mV) in the heading": volts
        > MILLIVOLTS_FROM,
        ", a negative voltage: the leads may be swapped": volts < 0,
    }
    cause = np.select(list(causes.values()), list(causes), ", too high for one cell in volts")
    text = parse_text(values).str.slice(0, 40)
    words = ("'" + text + "'" + cause).mask(text == "", "blank")
    total = " (" + pd.Series(count, index=values.index).astype("str") + " voltages are unusable)"
    return f"{values.name} is " + words + total.where(count > 1, "")
