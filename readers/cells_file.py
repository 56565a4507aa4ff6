"""The rows of one cells file: any sheet of cells, with `file`, dates and hints besides."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.headers import squash
from cellgrade.readers.hints import Hints
from cellgrade.readers.schema import PLACE
from cellgrade.readers.sheets import values
from cellgrade.readers.sheets.columns import HEADINGS, TEST_ORDER, id_column
from cellgrade.readers.sheets.faults import LABEL_FAULT, take_warnings
from cellgrade.readers.sheets.finding import cell_sheets
from cellgrade.readers.sheets.graded_sheet import GradedSheet
from cellgrade.readers.sheets.labels import LABELS
from cellgrade.readers.tables.decoding import garbled_cause, maybe_garbled
from cellgrade.readers.tables.layout import Table
from cellgrade.readers.tables.parsing import (
    AmbiguousDateError,
    parse_dates,
    parse_numbers,
    parse_text,
)

#: Beside a capacity that `sort` has copied into a sheet: the file that gave it, and its value.
COPIED_FROM, COPIED_VALUE = "copied_from", "copied_value"
#: The end of the name of a sheet that `sort` wrote, also as a person's copy: `-next-3 (1).xlsx`.
SHEET_NAME = r"-next-(\d+)(?:[ ._(-].*)?\.(?:csv|tsv|txt|xlsx?|xlsm|ods)"
HINTS = tuple(hint.name for hint in fields(Hints))
DATES = {
    "manufactured": ("manufactured", "manufacturedate", "manufacturingdate", "dateofmanufacture"),
    "characterised": ("characterised", "characterized", "characterisationdate"),
    "cycled": ("cycled", "cyclingdate"),
}
#: The columns that only a cells file has, and that are read as text.
_TEXTS = (*(name for name in HINTS if name not in HEADINGS), "role", COPIED_FROM)
#: All that a cells file knows beyond any sheet of cells, with the headings of each.
_OWN = {
    **{name: (squash(name),) for name in (*_TEXTS, COPIED_VALUE)},
    **DATES,
    "file": ("file", "filename", "path", "filepath"),
    "series_count": (*HEADINGS["series_count"], "series"),
}


@cache
def sheet_number(name: str) -> int:
    """Which of the sheets of `sort` a file of this name is; 0 for any other file."""
    found = re.search(f"{SHEET_NAME}$", name, re.IGNORECASE)
    return int(found[1]) if found else 0


@dataclass(frozen=True)
class Row:
    """What one row of a cells file says."""

    #: By our names, with `cell_id` or `file` among them. Blank values are left out.
    facts: dict[str, Any]
    #: The name of the cells file, and the row's place in it for messages.
    origin: str
    place: str
    #: Its text in the columns that are not read, by heading.
    remarks: dict[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return str(self.facts.get("cell_id") or self.facts["file"])

    @property
    def key(self) -> tuple[str, ...]:
        """Rows with one key are about the same thing."""
        return tuple(self.facts.get(name, "") for name in ("cell_id", "file", "campaign"))

    @property
    def sheet_number(self) -> int:
        return sheet_number(self.origin)

    def having(self, **facts: Any) -> Row:
        return replace(self, facts=self.facts | facts)

    def without(self, names: Iterable[str]) -> Row:
        gone = set(names)
        kept = {name: value for name, value in self.facts.items() if name not in gone}
        return replace(self, facts=kept)


@dataclass(frozen=True)
class CellsFile:
    name: str
    rows: list[Row]
    #: What the user should know of the file. Each names it.
    warnings: list[str]
    #: Whether it is a table of grades, and one that marks which of its capacities are measured.
    is_grades: bool
    has_basis: bool


def read_cells_file(path: Path, hints: Hints, name: str | None = None) -> CellsFile:
    """A faulty row stays, with its `problem`. Only a safety sign that may be lost is an error.

    `name` is what messages call the file, where that is not its path.
    """
    tables, warnings = cell_sheets(path, hints, _OWN)
    sheets = [_CellsSheet(table, hints) for table in tables]
    rows = [row for sheet in sheets for row in sheet.stated_rows(warnings)]
    name = name or str(path)
    return CellsFile(
        name=name,
        rows=rows,
        warnings=[warning.replace(str(path), name) for warning in warnings],
        is_grades=any(sheet.is_grades for sheet in sheets),
        has_basis=all("basis" in sheet.named for sheet in sheets),
    )


def stated_facts(facts: Mapping[Any, Any]) -> dict[str, Any]:
    """Those that are neither missing nor empty."""
    return {name: value for name, value in facts.items() if not pd.isna(value) and value != ""}


class _CellsSheet(GradedSheet):
    def __init__(self, table: Table, hints: Hints) -> None:
        table.allows_short_rows = True
        has_files = any(squash(column) in _OWN["file"] for column in table.columns)
        key = id_column(table.columns, hints.id_column, last_resort=not has_files)
        super().__init__(table, hints, key, _OWN)

    def stated_rows(self, warnings: list[str]) -> list[Row]:
        """The rows that say anything. What is wrong with them is added to `warnings`."""
        chunk = self.table.read(self.table.columns)
        table = self.read(chunk).drop(columns=["source", "row", "decision", "basis", "final"])
        warnings += take_warnings(table)
        self._check_garbled(table, warnings)
        unread = {name: values.texts(self.table, chunk[name]).to_dict() for name in self._unread()}
        rows = []
        for number, record in zip(table.index.tolist(), table.to_dict("records"), strict=True):
            place = record.pop(PLACE)
            facts = stated_facts(record)
            warnings += [facts[name] for name in ("problem", LABEL_FAULT) if name in facts]
            if facts.keys() & {"cell_id", "file"}:
                remarks = {name: texts[number] for name, texts in unread.items() if texts[number]}
                rows.append(Row(facts, self.table.path.name, place, remarks))
            elif "hazard" in facts:
                raise self.table.error("has a hazard, but neither a cell_id nor a file", number)
            elif facts.keys() - {TEST_ORDER}:
                warnings.append(f"{place}: has neither a cell_id nor a file, so it is left out")
        return rows

    def _keys(self, chunk: pd.DataFrame) -> pd.Series | None:
        ids = self._text(chunk, "cell_id")
        return ids.mask(ids == "", self._text(chunk, "file"))

    def _is_vouched_for(self, chunk: pd.DataFrame) -> pd.Series:
        return super()._is_vouched_for(chunk) | (self._text(chunk, "file") != "")

    def _read_own(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> pd.DataFrame:
        own = super()._read_own(rows, chunk)
        self._mark_quarantines(rows, own)
        if self.is_grades:
            self._drop_estimates(rows, is_estimate=own["basis"] != "measured")
        if "series_count" in rows:
            rows["series_count"] = rows["series_count"].astype("Int64").astype(object)
        for name in self.named.keys() & {TEST_ORDER, COPIED_VALUE}:
            own[name] = parse_numbers(chunk[self.named[name]])
        for name in self.named.keys() & {*_TEXTS, "file"}:
            own[name] = self._text(chunk, name)
        for name in own.columns.intersection(["role", "current_sign"]):
            own[name] = own[name].str.lower().str.replace(r"[ _]", "-", regex=True)
        if "day_first" in own:
            given = chunk[self.named["day_first"]]
            own["day_first"] = values.truths(given)
            self._faults.flag("problem", given, own["day_first"].isna(), "not true or false")
        self._check_hints(own)
        self._read_dates(own, chunk)
        return own

    def _drop_estimates(self, rows: pd.DataFrame, is_estimate: pd.Series) -> None:
        if is_estimate.any():
            rows.loc[is_estimate, rows.columns.intersection(LABELS)] = None
            self._faults.warn(
                f"{is_estimate.sum()} rows of these grades are not measured: they give no label"
            )

    def _check_hints(self, own: pd.DataFrame) -> None:
        """A value that `Hints` refuses is blanked, and is a problem of the rows that state it."""
        for name in own.columns.intersection(HINTS):
            for value in set(own[name].dropna()) - {""}:
                try:
                    Hints(**{name: value})
                except CellgradeError as error:
                    self._faults.add("problem", own[name] == value, str(error))
                    own[name] = own[name].mask(own[name] == value)

    def _read_dates(self, own: pd.DataFrame, chunk: pd.DataFrame) -> None:
        """All the columns at once: a date in any of them may settle the order of day and month."""
        given = {name: chunk[self.named[name]] for name in DATES if name in self.named}
        if not given or chunk.empty:
            return
        text = pd.concat({name: parse_text(column) for name, column in given.items()})
        stated = own["day_first"].dropna().tolist() if "day_first" in own else []
        day_first = stated[0] if stated else self.hints.day_first
        ambiguous = pd.Series(False, text.index)
        try:
            dates = parse_dates(text, day_first)
        except AmbiguousDateError:
            dates = parse_dates(text, day_first=True)
            ambiguous = (dates - parse_dates(text, day_first=False)).abs() > pd.Timedelta(0)
        either = "day first or month first: write YYYY-MM-DD, or state day_first"
        for name, column in given.items():
            self._faults.flag(
                "problem", column, dates[name].isna(), "not a date such as 2024-12-31"
            )
            self._faults.flag("problem", column, ambiguous[name], f"which can be read {either}")
            own[name] = dates[name].mask(ambiguous[name])

    def _check_garbled(self, table: pd.DataFrame, warnings: list[str]) -> None:
        """Warn of ids and file names that may match nothing. With a hazard, that is an error."""
        keys = table.reindex(columns=["cell_id", "file"]).astype("str").fillna("")
        names = (keys["cell_id"] + " " + keys["file"]).str.strip()
        guessed = self.table.guessed_encoding
        garbled = names.index[maybe_garbled(names, guessed)]
        with_hazard = garbled[table["hazard"][garbled] != ""]
        if len(with_hazard):
            row = with_hazard[0]
            advice = garbled_cause(guessed, must_match=True)
            cause = f"{names[row]!r} has a hazard, so it must match its tests, but {advice}"
            raise self.table.error(cause, row)
        if len(garbled):
            row = garbled[0]
            cause = f"{names[row]!r}: {garbled_cause(guessed)} ({len(garbled)} such in all)"
            warnings.append(str(self.table.error(cause, row)))
