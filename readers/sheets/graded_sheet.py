"""The columns that `grade` and `sort` write, for the commands that read them back."""

from __future__ import annotations

import pandas as pd

from cellgrade.readers.headers import split_heading
from cellgrade.readers.hints import Hints
from cellgrade.readers.schema import CHECKS
from cellgrade.readers.sheets import values
from cellgrade.readers.sheets.columns import (
    CLEARED,
    LOSS,
    OF_GRADES,
    TEST_ORDER,
    Headings,
    is_output,
)
from cellgrade.readers.sheets.reader import SheetReader
from cellgrade.readers.tables.layout import Table

#: A person may add these to a plain sheet too.
_VERDICT = ("decision", "basis", "final", "soh_low", TEST_ORDER)
_OF_GRADES_ALONE = (
    *(OF_GRADES, "model", "source", "reason", "grade", "soh_high", "soh_estimate", "threshold"),
    *("soc_estimate_pct", "chemistry_estimate", LOSS, CHECKS),
)


class GradedSheet(SheetReader):
    """A sheet that may be a table of grades."""

    def __init__(self, table: Table, hints: Hints, key: str | None, own: Headings) -> None:
        self.is_grades = is_output(table.columns)
        self.names_unread_columns = not self.is_grades
        names = _VERDICT + (_OF_GRADES_ALONE if self.is_grades else ())
        headings = {name: (split_heading(name)[0],) for name in names}
        super().__init__(table, hints, key, {**headings, **own})

    def _read_own(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> pd.DataFrame:
        own = pd.DataFrame({"row": rows.index}, rows.index)
        for name in ("decision", "basis"):
            own[name] = self._text(chunk, name).str.normalize("NFKC").str.lower()
        own["final"] = values.truths(self._text(chunk, "final"))
        return own

    def _mark_quarantines(self, rows: pd.DataFrame, own: pd.DataFrame) -> None:
        """Make a safety sign of each quarantine that names none, unless it has been cleared."""
        unexplained = (own["decision"] == "quarantine") & (rows["hazard"] == "")
        if CLEARED in rows:
            unexplained &= rows[CLEARED] == ""
        rows.loc[unexplained, "hazard"] = f"in quarantine: see {self.table.path.name}"
