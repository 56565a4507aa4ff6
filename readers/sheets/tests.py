"""Sheets with one row a short test: what a pulse table and a meter's sheet have in common."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.readers.hints import Hints
from cellgrade.readers.sheets.columns import Headings, hazard_columns
from cellgrade.readers.sheets.ids import ROUNDED_NUMBER
from cellgrade.readers.sheets.labels import LABELS
from cellgrade.readers.sheets.reader import SheetReader
from cellgrade.readers.sheets.values import HIGHEST_CELL_V
from cellgrade.readers.tables.layout import Table

#: The problem of a row that a series count, stated later, may yet explain.
PACK_ADVICE = "every voltage is too high for one cell; for a pack, state series_count"
#: Fewer cells than this may well all be dead.
_FEWEST_ZEROS = 5
_HEADINGS = {"soc_pct": ("soc", "socpct"), "problem": ("problem",), "origin": ("origin",)}


def only_lacks_series_count(problems: pd.Series) -> pd.Series:
    """Where `PACK_ADVICE` is all that a row's `problem` holds after its place."""
    return problems.str.endswith(f": {PACK_ADVICE}")


class TestSheet(SheetReader):
    """Every row is a test of a cell, so each needs an id. The options fill in what it lacks."""

    __test__ = False  # not a pytest class

    def __init__(self, table: Table, hints: Hints, key: str | None, own: Headings) -> None:
        # A feature table has notes of ours, beside its hazards and problems.
        keeps_notes = hazard_columns(table.columns) or "problem" in table.columns
        notes = {"note": ("note",)} if keeps_notes else {}
        super().__init__(table, hints, key, {**_HEADINGS, **notes, **own})
        self._nameless = pd.Index([], dtype=int)

    def _unread(self) -> list[str]:
        """Notes that a person typed count as unread, so that they are searched for signs."""
        unread = super()._unread()
        if "note" in self.named and "problem" not in self.named:
            unread.append(self.named["note"])
        return unread

    def _read_names(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> None:
        super()._read_names(rows, chunk)
        if "origin" in self.named:
            rows["origin"] = self._text(chunk, "origin")
        if "soc_pct" in self.named:
            rows["soc_pct"] = self.table.numbers(chunk[self.named["soc_pct"]])
        if key := self.named.get("cell_id"):
            self._name_by_row(rows, rows["cell_id"] == "", f"{key} is blank")
            rounded = rows["cell_id"].str.fullmatch(ROUNDED_NUMBER)
            rounded[rounded] = rows["cell_id"][rounded].duplicated(keep=False)
            cause = f"a spreadsheet has rounded {key} to a number that other rows have too"
            self._name_by_row(rows, rounded, f"{cause}: format that column as text")

    def _name_by_row(self, rows: pd.DataFrame, nameless: pd.Series, cause: str) -> None:
        self._faults.add("problem", nameless, cause)
        place = " ".join(filter(None, [self.table.path.name, self.table.sheet, "row"]))
        rows.loc[nameless, "cell_id"] = [f"{place} {row}" for row in rows.index[nameless]]
        self._nameless = self._nameless.union(rows.index[nameless])

    def _read_labels(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> None:
        """A cell that cannot be found gets no verdict, and a column of zeros is not filled in."""
        super()._read_labels(rows, chunk)
        for name in rows.columns.intersection(LABELS):
            rows.loc[rows.index.intersection(self._nameless), name] = np.nan
            if len(rows) >= _FEWEST_ZEROS and (rows[name] == 0).all():
                rows[name] = np.nan
                self._faults.warn(f"every {name} is 0, which is taken as not measured")

    def _read_size(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> None:
        super()._read_size(rows, chunk)
        rows["nominal_ah"] = rows["nominal_ah"].fillna(self.hints.nominal_ah or np.nan)

    def _read_conditions(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> None:
        super()._read_conditions(rows, chunk)
        if (stated := self.hints.temperature_c) is not None:
            own = rows.reindex(columns=["temperature_c"])["temperature_c"]
            rows["temperature_c"] = own.fillna(stated)

    def _highest_v(self, rows: pd.DataFrame) -> pd.Series:
        """The most that each row's cells can show, in series."""
        counts = rows.reindex(columns=["series_count"])["series_count"]
        return HIGHEST_CELL_V * counts.fillna(self.hints.series_count or 1)
