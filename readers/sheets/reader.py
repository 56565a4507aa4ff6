"""The one reader of what a sheet's rows say of their cells. A bad row costs only itself."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cellgrade.readers.headers import squash
from cellgrade.readers.hints import Hints
from cellgrade.readers.schema import PLACE, add_text
from cellgrade.readers.sheets import values
from cellgrade.readers.sheets.capacities import Capacities
from cellgrade.readers.sheets.columns import CLEARED, ID_AS_TEXT, Headings, Layout
from cellgrade.readers.sheets.faults import LABEL_FAULT, LONGEST_QUOTE, WARNINGS, Faults, listed
from cellgrade.readers.sheets.ids import restored_ids
from cellgrade.readers.sheets.labels import LABELS
from cellgrade.readers.sheets.safety_readings import read_temperatures, read_voltages
from cellgrade.readers.sheets.scratch import scratch_rows
from cellgrade.readers.sheets.signs import alarming, signs, without_signs
from cellgrade.readers.spellings import chemistries
from cellgrade.readers.tables.decoding import garbled_cause, maybe_garbled
from cellgrade.readers.tables.layout import FAULT, Table
from cellgrade.readers.tables.parsing import parse_text

#: In a column of temperatures that is not the test's own, one over this is worth a warning.
_HOT_C = 60
_PACK = re.compile(r"(source|origin)?(pack|module)(id|no|nr|number|code)?")


class SheetReader:
    """Reads ids, types, labels, safety signs and rested voltages, a chunk of rows at a time.

    Each kind of sheet names its `own` columns, and reads them in `_read_own`.
    """

    #: Whether to warn of the columns that are not read.
    names_unread_columns = True

    def __init__(self, table: Table, hints: Hints, key: str | None, own: Headings) -> None:
        table.include_unheaded()
        table.keeps_footer = key is not None
        self.table, self.hints = table, hints
        self.layout = Layout.of(table.columns, key, own)
        self.named = self.layout.named
        table.require_unique(list(self.named.values()))
        self._capacities = Capacities(table, self.layout, hints.nominal_ah)
        self._faults = Faults()
        #: Warnings of the whole file, which go out with the first rows that are read.
        self.warnings: list[str] = []

    def read(self, chunk: pd.DataFrame | None = None) -> pd.DataFrame:
        """A chunk with all of the table's columns, or by default all rows, under our names."""
        self._faults = Faults()
        chunk = self._cells_only(self.table.read(self.table.columns) if chunk is None else chunk)
        rows = pd.DataFrame({"source": str(self.table.path)}, index=chunk.index)
        if FAULT in chunk:
            self._faults.add("problem", chunk[FAULT].notna(), chunk[FAULT])
        self._read_names(rows, chunk)
        self._read_size(rows, chunk)
        self._read_labels(rows, chunk)
        self._read_conditions(rows, chunk)
        own = self._read_own(rows, chunk)
        self._check_unread(rows, chunk)
        return pd.concat([self._worded(rows, chunk), own], axis=1)

    def _read_own(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> pd.DataFrame:
        """The columns of this kind of sheet."""
        return pd.DataFrame(index=rows.index)

    def _unread(self) -> list[str]:
        """The columns that `read` has made no use of."""
        return [column for column in self.table.columns if column not in self.layout.used]

    def _keys(self, chunk: pd.DataFrame) -> pd.Series | None:
        """What names each row's cell, if the sheet has such a column."""
        key = self.named.get("cell_id")
        return parse_text(chunk[key]) if key else None

    def _is_vouched_for(self, chunk: pd.DataFrame) -> pd.Series:
        """The rows that are never taken for jottings."""
        return signs(self.table, chunk, self.layout.hazards) != ""

    def _cells_only(self, chunk: pd.DataFrame) -> pd.DataFrame:
        """Without repeated headers, rows that hold only their number, and sums under the table."""
        keys = self._keys(chunk)
        if keys is None or chunk.empty:
            return chunk
        no_cell = keys.isin(list(self.named.values()))  # the header again
        unnamed = keys == ""
        if unnamed.any():
            no_cell[unnamed] = ~self._holds_anything(chunk[unnamed])
        if no_cell.any():
            chunk, keys = chunk[~no_cell], keys[~no_cell]
        return chunk if chunk.empty else self._without_scratch(chunk, keys)

    def _holds_anything(self, chunk: pd.DataFrame) -> pd.Series:
        """A first column that is not read does not count: it may number the rows in advance."""
        after_first = [column for column in self.table.columns[1:] if column in chunk]
        columns = list(dict.fromkeys([*self.layout.used, *after_first]))
        return chunk[columns].apply(values.is_written).any(axis=1)

    def _without_scratch(self, chunk: pd.DataFrame, keys: pd.Series) -> pd.DataFrame:
        scratch = scratch_rows(self.table, chunk[self.table.columns], keys)
        if not scratch.any():
            return chunk
        scratch[scratch] = ~self._is_vouched_for(chunk[scratch])
        if scratch.any():
            self._faults.warn(
                f"rows left out, as sums or notes and no cells: {listed(keys[scratch].index)}"
            )
        return chunk[~scratch]

    def _text(self, chunk: pd.DataFrame, name: str) -> pd.Series:
        if name in self.named:
            return values.texts(self.table, chunk[self.named[name]])
        return pd.Series("", chunk.index, dtype="str")

    def _read_names(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> None:
        for name in ("cell_id", "group", "campaign", "chemistry"):
            rows[name] = self._text(chunk, name)
        if ID_AS_TEXT in self.named:
            rows["cell_id"] = restored_ids(rows["cell_id"], self._text(chunk, ID_AS_TEXT))
        rows["chemistry"] = chemistries(rows["chemistry"])
        if self.layout.product:
            rows["product"] = self._product_names(chunk)
        rows["hazard"] = signs(self.table, chunk, self.layout.hazards)
        guessed = self.table.guessed_encoding
        self._faults.add("note", maybe_garbled(rows["cell_id"], guessed), garbled_cause(guessed))

    def _product_names(self, chunk: pd.DataFrame) -> pd.Series:
        """The make and the model as one name, with single spaces."""
        names, *further = (
            values.texts(self.table, chunk[column]).where(values.is_written(chunk[column]), "")
            for column in self.layout.product
        )
        if further:
            names = names.str.cat(further, sep=" ")
        return names.str.replace(r"\s+", " ", regex=True).str.strip()

    def _amounts(self, given: pd.Series, fact: str) -> pd.Series:
        return self._capacities.amounts(given, fact, self._faults)

    def _read_size(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> None:
        rows["nominal_ah"] = self._capacities.nominal(chunk, self._faults)
        if "series_count" in self.named:
            given = chunk[self.named["series_count"]]
            counts = self.table.numbers(given)
            whole = (counts >= 1) & (counts % 1 == 0)
            self._faults.flag("problem", given, ~whole, "not a whole number of cells")
            rows["series_count"] = counts.where(whole)

    def _read_labels(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> None:
        self._capacities.add_labels(rows, chunk, self._faults)
        if FAULT in chunk:  # the values of such a line may stand under the wrong headings
            rows.loc[chunk[FAULT].notna(), rows.columns.intersection(LABELS)] = np.nan

    def _read_conditions(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> None:
        """The readings that can be safety signs, and then the signs that have been cleared."""
        voltages = read_voltages(self.table, self.layout, chunk, self._faults)
        rows[voltages.columns] = voltages
        if "temperature_c" in self.named:
            given = chunk[self.named["temperature_c"]]
            rows["temperature_c"] = read_temperatures(self.table, given, self._faults)
        rows["hazard"] = add_text(rows["hazard"], self._faults.words("hazard", rows.index))
        if CLEARED in self.named:
            rows[CLEARED] = self._text(chunk, CLEARED)
            left = list(map(without_signs, rows["hazard"], rows[CLEARED]))
            rows["hazard"] = rows["hazard"].mask(rows[CLEARED] != "", pd.Series(left, rows.index))

    def _check_unread(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> None:
        """Tell of the columns that are not read, and of anything in them that sounds unsafe."""
        unread = self._unread()
        alarms = {column: alarming(self.table, chunk[column]) for column in unread}
        for column in self.table.columns:
            if "temp" in column.lower() and column not in self.layout.used:
                hot = values.temperatures(self.table, chunk[column]) > _HOT_C
                alarms[column] = pd.concat([alarms.get(column), parse_text(chunk[column][hot])])
        for column, words in alarms.items():
            if len(words):
                self._warn_of_signs(chunk[column], words, rows["cell_id"])
        if self.names_unread_columns:
            self._warn_of_unknown(self._worth_naming(unread, chunk))

    def _warn_of_unknown(self, columns: list[str]) -> None:
        if columns:
            self._faults.warn(f"unknown columns ignored: {listed(columns)}")
        for column in columns:
            if _PACK.fullmatch(squash(column)) and "group" not in self.named:
                self._faults.warn(f"if {column} is where each cell came from, head it group")

    def _warn_of_signs(self, given: pd.Series, words: pd.Series, ids: pd.Series) -> None:
        found = pd.Series(True, words.index)
        self._faults.flag("note", given, found, "which is not read as a hazard")
        cells = []
        for row, text in words.items():
            name = ids[row] or f"row {row}"
            cells.append(f"{name} ({text[:LONGEST_QUOTE]!r})")
        self._faults.warn(
            f"{given.name} is not read, but sounds like a safety sign for {listed(cells)}. "
            "To set a cell aside, write its sign in a column headed hazard"
        )

    def _worth_naming(self, unread: Sequence[str], chunk: pd.DataFrame) -> list[str]:
        """The columns that hold something. One for notes is known, and is there for people."""
        filled = (column for column in unread if chunk[column].notna().any())
        return [column for column in filled if column.casefold() not in ("note", "notes")]

    def _worded(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> pd.DataFrame:
        """The rows with their place and their faults, and the first with the sheet's warnings."""
        place = ", ".join(filter(None, [self.table.path.name, self.table.place(), "row "]))
        rows[PLACE] = place + rows.index.astype("str")
        rows["note"] = add_text(self._text(chunk, "note"), self._faults.words("note", rows.index))
        rows["problem"] = ""
        for effect in ("problem", LABEL_FAULT):
            said = self._faults.words(effect, rows.index)
            if (said != "").any():
                rows[effect] = (rows[PLACE] + ": " + said).where(said != "", "")
        if "problem" in self.named:  # of a feature table, which has already said why
            earlier = signs(self.table, chunk, [self.named["problem"]])
            rows["problem"] = earlier.where(earlier != "", rows["problem"])
        self.warnings += [str(self.table.error(cause)) for cause in self._faults.warnings]
        if self.warnings and len(rows):
            rows[WARNINGS] = ""
            rows.loc[rows.index[0], WARNINGS] = "\n".join(dict.fromkeys(self.warnings))
            self.warnings.clear()
        return rows
