"""A time series' columns as arrays by role, without the rows that are no samples."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from cellgrade.readers.headers import find_column
from cellgrade.readers.hints import Hints, zone_named
from cellgrade.readers.probes import cell_probes, is_temperature, stated_probes, unused_note
from cellgrade.readers.tables.decoding import garbled_cause, maybe_garbled
from cellgrade.readers.tables.layout import Table, count_filled
from cellgrade.readers.tables.parsing import parse_text
from cellgrade.readers.tables.reading import open_tables
from cellgrade.readers.timeseries import clock as _clock
from cellgrade.readers.timeseries.cell_headings import channel_of
from cellgrade.readers.timeseries.cell_voltages import in_volts, summed
from cellgrade.readers.timeseries.continued_sheets import shared_roles
from cellgrade.readers.timeseries.identity import channel_columns, names_in, require_one_name
from cellgrade.readers.timeseries.roles import CELL, PROBE, cycler_of, find_roles
from cellgrade.readers.timeseries.sample_rows import AFTER_BLANKS, Rows
from cellgrade.readers.timeseries.states import directions

_TEXT_ROLES = ("time", "step_time", "date", "state", "cell_id")
#: Some loggers write the unit after every reading of a probe.
_CELSIUS_SUFFIX = r"\s*(?:[°º]?C|℃)$"
#: A column of ours, which no file can have: the count of Neware's step rows so far.
_STEP_ROWS = "\0step"
#: Whether dates have a time of day is judged from about so many.
_DATES_SAMPLED = 1000


class Samples:
    """`values` holds an array for each role in `columns` that the file fills."""

    def __init__(self, sheets: list[Table], hints: Hints) -> None:
        self.table = sheets[0]
        self.notes: list[str] = []
        self.cycler = cycler_of(self.table.columns)
        self.clocks: dict[str, _clock.Clock] = {}
        self.values: dict[str, np.ndarray] = {}
        self.dates_are_sure = self.zone_is_known = self.voltage_is_summed = False

        # Choose the columns.
        roles = shared_roles(sheets, find_roles(self.table, hints, self.notes), hints)
        self.columns = dict(roles[0])
        self._choose_mode()
        taken = {*self.columns.values(), *(column for own in roles for column in own.values())}
        headings = dict.fromkeys(name for sheet in sheets for name in sheet.columns)
        free = [name for name in headings if name not in taken]
        probe_sheets = self._temperature_sheets()
        of_probe_sheets = probe_sheets[0].columns if probe_sheets else []
        probes = self._choose_probes(free + of_probe_sheets, hints)
        self.columns |= {PROBE + name: name for name in probes if name in headings}
        self.columns |= {CELL + name: name for name in self._choose_cells(free, hints)}
        channels = channel_columns(free)

        # Read and parse them.
        parts = [
            self._records(sheet, own_roles, channels)
            for sheet, own_roles in zip(sheets, roles, strict=True)
        ]
        raw = pd.concat(parts) if len(parts) > 1 else parts[0]
        if len(raw) == 0:
            raise self.table.error("has a header but no samples")
        self.cell_id = self._one_cell(raw, channels)
        self._parse_readings(raw)
        self._parse_clocks(raw, hints)
        if len(parts) > 1:
            self._require_one_test(sheets, np.cumsum([len(part) for part in parts]))
        if elsewhere := [name for name in probes if name not in headings]:
            self._read_temperature_sheets(probe_sheets, elsewhere, len(raw))

        # Leave out what is no sample.
        rows = Rows(self.table, raw, self.columns, self.values, self.notes)
        rows.blank_placeholders()
        self._read_cells()
        if "rest" in self.columns:
            self._fill_rest_current(raw)
        self._keep_samples(rows)

    @property
    def time_column(self) -> str:
        """The heading of the best clock, for messages."""
        return self.columns.get("time") or self.columns.get("step_time") or self.columns["date"]

    def _choose_mode(self) -> None:
        """In a log of the load alone, the column of modes takes the place of any state."""
        modes = self.cycler.load_only
        column = find_column(self.table.columns, modes.heading) if modes else None
        if column:
            self.columns.pop("state", None)
            self.columns["mode"] = column

    def _records(self, sheet: Table, roles: dict[str, str], channels: list[str]) -> pd.DataFrame:
        """The rows of samples, under the first sheet's headings.

        Neware sets them in by two columns, under cycle and step rows.
        """
        indent = [name for name in sheet.columns[:2] if name.startswith("Unnamed: ")]
        if len(indent) < 2 and "Unnamed: 0" not in indent:  # a gap in the header is no indent
            indent = []
        renamed = {roles.get(role, column): column for role, column in self.columns.items()}
        texts = [*channels, roles.get("cell_id", ""), *indent]
        present = [name for name in (*renamed, *texts) if name in sheet.columns]
        raw = sheet.read_samples(present, texts).rename(columns=renamed)
        sheet.require_whole(raw)
        if indent:
            summary = np.any([parse_text(raw[name]) != "" for name in indent], axis=0)
            if 0 < summary.sum() < len(raw):  # all of them would be a column of row numbers
                raw = raw.assign(**{_STEP_ROWS: np.cumsum(summary)})[~summary]
        return raw

    def _one_cell(self, raw: pd.DataFrame, channels: list[str]) -> str:
        """The id that the file gives its cell, if any."""
        for column in channels:
            require_one_name(self.table, raw[column], is_id=False)
        if "cell_id" not in self.columns:
            return ""
        require_one_name(self.table, raw[self.columns["cell_id"]], is_id=True)
        names = pd.Series(names_in(raw[self.columns["cell_id"]]), dtype="str")
        if maybe_garbled(names, self.table.guessed_encoding).any():
            self.notes.append(garbled_cause(self.table.guessed_encoding))
        return "".join(names)

    def _choose_cells(self, free: list[str], hints: Hints) -> list[str]:
        """The columns that may be of a string's cells. Whoever names one cell's means that cell."""
        voltage = self.columns["voltage"]
        if channel_of(voltage) and hints.voltage_column:
            return []
        return list(filter(channel_of, [voltage, *free]))

    def _read_cells(self) -> None:
        """Put the cells' voltages in volts, and their sum in place of a string's that is absent."""
        channels = in_volts(self.of_kind(CELL))
        self.values |= {CELL + heading: volts for heading, volts in channels.items()}
        total = summed(channels) if self.columns["voltage"] in channels else None
        if total is not None:
            self.values["voltage"], self.voltage_is_summed = total, True

    def changes(self, role: str) -> np.ndarray:
        """The samples at which a role's value changes; none, if the file lacks it."""
        values = self.values.get(role)
        if values is None:
            return np.zeros(len(self.values["voltage"]), bool)
        return np.r_[False, np.abs(np.diff(values)) > 0]

    def of_kind(self, prefix: str) -> dict[str, np.ndarray]:
        """The values of every `PROBE`, or every `CELL`, by heading."""
        own = (role for role in self.values if role.startswith(prefix))
        return {role.removeprefix(prefix): self.values[role] for role in own}

    def _parse_readings(self, raw: pd.DataFrame) -> None:
        for role, column in self.columns.items():
            if role.startswith(PROBE):
                self.values[role] = self._parse_probe(raw[column])
            elif role not in _TEXT_ROLES:
                self.values[role] = self.table.numbers(raw[column]).to_numpy()
        if _STEP_ROWS in raw and "step" not in self.columns:
            self.values["step"] = raw[_STEP_ROWS].to_numpy(float)
        if "state" in self.columns:
            self.values["state"] = directions(raw[self.columns["state"]])

    def _parse_probe(self, given: pd.Series) -> np.ndarray:
        degrees = self.table.numbers(given).to_numpy()
        if np.isnan(degrees).all():
            plain = parse_text(given).str.replace(_CELSIUS_SUFFIX, "", regex=True)
            degrees = self.table.numbers(plain).to_numpy()
        if np.isnan(degrees).all() and parse_text(given.dropna()).str.contains(r"\d").any():
            self.notes.append(f"{given.name!r} holds no plain numbers, so it was not used")
        return degrees

    def _parse_clocks(self, raw: pd.DataFrame, hints: Hints) -> None:
        table, columns = self.table, self.columns
        for role in ("time", "step_time"):
            if role in columns and _clock.holds_dates(raw[columns[role]]):
                columns["date"] = columns.pop(role)
            elif role in columns and raw[columns[role]].notna().any():
                self.clocks[role] = _clock.read_clock(table, raw[columns[role]])
        if "date" in columns:
            self._parse_dates(raw[columns["date"]], hints)
        self._tell_t_from_time(hints)
        self.values |= {role: clock.values for role, clock in self.clocks.items()}
        if not self.clocks and "date" not in self.values:
            raise table.error(f"no time column: {self.time_column!r} holds no times")

    def _tell_t_from_time(self, hints: Hints) -> None:
        """A column `T` beside dates is a temperature, unless it keeps pace with them."""
        column = self.columns.get("time", "")
        if "time" not in self.clocks or "date" not in self.values or hints.time_column:
            return
        values = self.clocks["time"].values
        if is_temperature(column) and not _clock.keeps_pace(values, self.values["date"]):
            del self.clocks["time"], self.columns["time"]
            if not hints.temperature_column:
                self.values[PROBE + column] = values

    def _parse_dates(self, raw: pd.Series, hints: Hints) -> None:
        dates, self.dates_are_sure = _clock.read_dates(self.table, raw, hints.day_first)
        if np.isnan(dates).all():
            if not self.clocks and not _clock.holds_dates(raw):  # a `timestamp` that counts from 0
                self.columns["time"] = self.columns.pop("date")
                self.clocks["time"] = _clock.read_clock(self.table, raw)
            return
        times_of_day = dates[:: 1 + len(dates) // _DATES_SAMPLED] % _clock.DAY_S
        if not np.nan_to_num(times_of_day).any():  # the time of day may have a column of its own
            clock = self.clocks.get("time")
            if not clock or not clock.in_words or np.nanmax(clock.values) >= _clock.DAY_S:
                return
            dates = dates + self.clocks.pop("time").values
        self.zone_is_known = _clock.states_zone(self.table, raw)
        zone = zone_named(hints.time_zone) if hints.time_zone else None
        if zone and not self.zone_is_known:
            dates, self.zone_is_known = _clock.from_zone(dates, zone), True
        self.values["date"] = dates
        if not self.dates_are_sure:
            self.notes.append(
                f"{raw.name!r} can be read day first or month first, so the test is left "
                "undated; state day_first to date it"
            )

    def _temperature_sheets(self) -> list[Table]:
        if not (self.table.sheet and self.cycler.temperature_sheet):
            return []
        pattern = re.compile(self.cycler.temperature_sheet, re.IGNORECASE)
        sheets = open_tables(
            self.table.path,
            lambda cells: count_filled(cells) > 1 and bool(cell_probes(cells)),
            choose=lambda names: list(filter(pattern.match, names)),
        )
        return list(sheets)

    def _choose_probes(self, headings: list[str], hints: Hints) -> list[str]:
        free = [name for name in dict.fromkeys(headings) if name not in self.columns.values()]
        probes = stated_probes(self.table, free, hints)
        if probes is None:
            probes = cell_probes(free, self.cycler.own_temperature.split("|"))
        self.notes += unused_note(free, probes)
        return probes

    def _read_temperature_sheets(self, sheets: list[Table], probes: list[str], rows: int) -> None:
        for probe in probes:
            parts = [
                sheet.numbers(sheet.read([sheet.columns[0], probe])[probe])
                for sheet in sheets
                if probe in sheet.columns
            ]
            if sum(map(len, parts)) == rows:
                self.values[PROBE + probe] = np.concatenate(parts)
            else:
                self.notes.append(
                    f"{probe!r} is in a sheet with other rows than the records: not used"
                )

    def _fill_rest_current(self, raw: pd.DataFrame) -> None:
        shown, column = self.values.pop("rest"), self.columns["rest"]
        resting = self.cycler.rest_only.value if self.cycler.rest_only else None
        if resting is not None:
            wrong = np.isfinite(shown) & (shown != resting)
            if wrong.any():
                raise self.table.error(
                    f"has no current column, though {column!r} shows more than a rest; export the "
                    "test again with its current",
                    raw.index[wrong.argmax()],
                )
        self.columns["current"] = self.columns.pop("rest")
        self.values["current"] = 0 * self.values["voltage"]  # blank where the voltage is
        self.notes.append("the file is of a rest only and has no current, which was taken as zero")

    def _require_one_test(self, sheets: list[Table], ends: np.ndarray) -> None:
        time = self.values.get("time", self.values.get("date"))
        for sheet, start in zip(sheets[1:], ends, strict=False):
            if time is not None and 0 < start < len(time) and time[start] < time[start - 1]:
                raise sheet.error(
                    f"does not continue sheet {sheets[0].sheet}, so the workbook holds several "
                    "tests; choose one by stating its sheet"
                )

    def _keep_samples(self, rows: Rows) -> None:
        """Leave out the rows that are no samples, and the roles that are then blank."""
        keep = rows.readable(self._fill_load_current())
        if rows.blanked.any():
            self.values[AFTER_BLANKS] = np.r_[False, rows.blanked[:-1]]
        for role in list(self.values):
            if not keep.all():
                self.values[role] = self.values[role][keep]
            if np.isnan(self.values[role]).all() and not role.startswith(CELL):
                del self.values[role]
                self.clocks.pop(role, None)

    def _fill_load_current(self) -> np.ndarray:
        """Which rows have a known current. A log of the load has none at rest, nor on charge."""
        mode = self.values.pop("mode", None)
        if mode is None or self.cycler.load_only is None:
            return np.ones(len(self.values["current"]), bool)
        _, resting, charging = self.cycler.load_only
        self.values["current"] = np.where(mode == resting, 0.0, self.values["current"])
        self.values["step"] = mode
        if (mode == charging).any():
            self.notes.append("the charging current is not logged, so the charges were left out")
        return (mode != charging) & (self.values["voltage"] != 0)
