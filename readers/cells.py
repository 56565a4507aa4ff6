"""What the cells files say of each cell and each file, that the test files do not."""

from __future__ import annotations

import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from cellgrade.readers.cells_file import COPIED_FROM, DATES, HINTS, Row, read_cells_file
from cellgrade.readers.corrections import current_rows
from cellgrade.readers.frames import AnyPath
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.schema import (
    LOWEST_RESTED,
    OPTIONAL_FACTS,
    RESTED,
    STORAGE_END,
    complete,
)
from cellgrade.readers.sheets.columns import CLEARED, TEST_ORDER
from cellgrade.readers.sheets.faults import LABEL_FAULT
from cellgrade.readers.sheets.labels import LABELS, LOW_RETEST
from cellgrade.readers.sheets.signs import joined_signs
from cellgrade.readers.sheets.tests import only_lacks_series_count
from cellgrade.readers.sheets.values import HIGHEST_CELL_V

#: Where several rows state one of these, all of their texts are joined.
_REMARKS = ("hazard", "problem", "note")
#: Voltages that can be a safety sign.
_SAFETY_VOLTAGES = (LOWEST_RESTED, STORAGE_END)
#: Where several rows state one of these, the lowest counts. Of any other fact, the first does.
_LOWEST = (*LABELS, *_SAFETY_VOLTAGES)
#: What holds for a cell in all of its files. The rest describes one file.
_OF_THE_CELL = (
    "cell_id",
    "nominal_ah",
    "chemistry",
    "group",
    "campaign",
    "series_count",
    "hazard",
    *_LOWEST,
    *OPTIONAL_FACTS,
    *DATES,
)
#: What holds for one campaign alone.
_OF_THE_CAMPAIGN = (*LABELS, "campaign", "temperature_c")
#: What only `sort` reads, from the rows themselves.
_OF_THE_ROW = (TEST_ORDER, CLEARED, COPIED_FROM, LABEL_FAULT, LOW_RETEST)
#: The columns of a table of tests that the cells files can fill.
_FILLED = (*_OF_THE_CELL, *_REMARKS, "temperature_c")

#: What is stated of one cell or file, by our column names.
Facts = dict[str, Any]


def path_parts(path: AnyPath) -> tuple[str, ...]:
    """A path as it is compared, whatever system it was typed on."""
    plain = unicodedata.normalize("NFC", os.fspath(path)).replace("\\", "/").casefold()
    return tuple(part for part in PurePosixPath(plain).parts if part != "..")


class Cells:
    """The rows of the cells files, of which earlier ones overrule later. `Cells()` knows nothing.

    A row is matched by its `file` (a name, with or without its extension, or the end of a path) or
    by its `cell_id`. A cycler file that states no id has its name, less the extension, for one.
    """

    def __init__(self, rows: Iterable[Row] = (), warnings: Iterable[str] = ()) -> None:
        self.rows = current_rows(rows)
        #: What the user should know of the files. Each names its file.
        self.warnings = list(warnings)
        rows_by_key: dict[tuple[str, ...], list[Row]] = defaultdict(list)
        for row in self.rows:
            rows_by_key[row.key].append(row)
        #: All that is stated under each `Row.key`.
        self.by_key = {key: self._combined(same) for key, same in rows_by_key.items()}
        self._by_file_name: dict[str, list[Facts]] = defaultdict(list)
        self._by_id: dict[str, list[Facts]] = defaultdict(list)
        for facts in self.by_key.values():
            if "file" in facts:
                parts = path_parts(facts["file"])
                file_name = parts[-1] if parts else ""
                self._by_file_name[file_name].append(facts)
            if "cell_id" in facts:
                self._by_id[facts["cell_id"]].append(facts)

    def facts(self, path: AnyPath, cell_id: str | None = None) -> Facts:
        """What is stated for this file, or for this cell in it. Blank values are left out."""
        return self._merged(self.of_file(path), cell_id, Path(path).stem)

    def hints(self, path: AnyPath, base: Hints = NO_HINTS) -> Hints:
        """`base`, overruled by what is stated for this file, to read it with.

        The temperature is left out. A reader would fill a table's blanks with it, and so keep
        `apply` from giving each cell the temperature that is stated for it.
        """
        facts = self.facts(path) | {"temperature_c": None}
        return replace(base, **{name: facts[name] for name in HINTS if name in facts})

    def apply(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of tests with its blanks filled in, by `source` and `cell_id`."""
        table = complete(table)
        stated = self._for_each_row(table)
        has_label = table["soh"].notna() | table["capacity_ah"].notna()
        for name in stated.columns.intersection(_FILLED):
            if name in table:
                table[name] = _filled_column(name, table[name], stated[name], has_label)
            else:
                table[name] = stated[name]
        if "series_count" in table:
            _accept_packs(table)
        return complete(table)

    def unmatched(self, cell_ids: Iterable[str], files: Iterable[AnyPath]) -> list[str]:
        """The files or ids in the cells files that match none of these, in their order."""
        paths = list(files)
        known_ids = {*cell_ids, *(Path(path).stem for path in paths)}
        matched_files = {facts["file"] for path in paths for facts in self.of_file(path)}
        missing = []
        for facts in self.by_key.values():
            if "file" in facts:
                if facts["file"] not in matched_files:
                    missing.append(facts["file"])
            elif facts["cell_id"] not in known_ids:
                missing.append(facts["cell_id"])
        return missing

    def of_file(self, path: AnyPath) -> list[Facts]:
        """What is stated by the rows that name this file most fully.

        For `day1/a.csv`, a row with `day1/a.csv` goes before one with `a.csv`, and that before `a`.
        """
        if not self._by_file_name or not os.fspath(path):
            return []
        *folders, file_name = path_parts(os.path.abspath(path))  # noqa: PTH100 - keeps links' names
        for name in (file_name, PurePosixPath(file_name).stem):
            same_name = self._by_file_name.get(name, [])
            for dropped in range(len(folders) + 1):
                ending = (*folders[dropped:], name)
                found = [facts for facts in same_name if path_parts(facts["file"]) == ending]
                if found:
                    return found
        return []

    def _combined(self, rows: list[Row]) -> Facts:
        """What the rows with one key state together.

        A contradiction gets a warning. Within one file it is a `problem` of the cell as well.
        """
        facts: Facts = {}
        stated_by: dict[str, Row] = {}
        newest_sheet = max(row.sheet_number for row in rows)
        for row in rows:
            # An older sheet of `sort` may well repeat a value that has since been corrected.
            is_outdated = 0 < row.sheet_number < newest_sheet
            for name, value in row.without(_OF_THE_ROW).facts.items():
                if name in _REMARKS:
                    _add_remark(facts, name, value)
                elif name not in facts:
                    facts[name] = value
                    stated_by[name] = row
                elif name in _LOWEST:
                    facts[name] = min(facts[name], value)
                elif value != facts[name] and not is_outdated:
                    earlier = stated_by[name]
                    contradiction = (
                        f"{row.place}: {row.name} is listed twice: {name} is {value}, "
                        f"but {facts[name]} in {earlier.place}"
                    )
                    self.warnings.append(contradiction)
                    if row.origin == earlier.origin:
                        _add_remark(facts, "problem", contradiction)
        return facts

    def _for_each_row(self, table: pd.DataFrame) -> pd.DataFrame:
        """What is stated for each row of a table of tests. Each cell is looked up only once."""
        keys = ["source", "cell_id", "campaign"]
        distinct = table[keys].drop_duplicates()
        of_file = {source: self.of_file(source) for source in distinct["source"].unique()}
        stated = [
            self._merged(of_file[source], cell_id, campaign=campaign)
            for source, cell_id, campaign in distinct.to_numpy().tolist()
        ]
        for_distinct = pd.DataFrame(stated, index=range(len(stated)))
        position_in_distinct = table.groupby(keys, sort=False).ngroup().to_numpy()
        return for_distinct.take(position_in_distinct).set_axis(table.index)

    def _merged(
        self, of_file: list[Facts], cell_id: str | None, stem: str = "", campaign: str = ""
    ) -> Facts:
        """What is stated for the file, with its gaps filled from what is stated for its cell.

        `cell_id` is the id that the file itself gives, and `stem` its name without the extension.
        """
        with_id = [facts for facts in of_file if "cell_id" in facts]
        without_id = [facts for facts in of_file if "cell_id" not in facts]
        holds_many_cells = len({facts["cell_id"] for facts in with_id}) > 1
        if holds_many_cells:
            with_id = [facts for facts in with_id if facts["cell_id"] == cell_id]
        of_this_file = with_id + without_id

        if with_id:
            of_cell = self._by_id[with_id[0]["cell_id"]]
        else:
            of_cell = self._by_id.get(cell_id or "") or self._by_id.get(stem, [])
        if not campaign:
            campaigns = (facts["campaign"] for facts in of_this_file if "campaign" in facts)
            campaign = next(campaigns, "")

        merged: Facts = {}
        for facts in of_this_file + of_cell:
            is_other_file = "file" in facts and facts not in of_this_file
            is_other_campaign = campaign != "" and facts.get("campaign", campaign) != campaign
            for name, value in facts.items():
                if name == "file":
                    continue
                if is_other_file and name not in _OF_THE_CELL:
                    continue
                if is_other_campaign and name in _OF_THE_CAMPAIGN:
                    continue
                if name in _REMARKS:
                    _add_remark(merged, name, value)
                else:
                    merged.setdefault(name, value)
        return merged


def _add_remark(facts: Facts, name: str, text: str) -> None:
    facts[name] = joined_signs([facts.get(name, ""), text])


def _filled_column(name: str, own: pd.Series, stated: pd.Series, has_label: pd.Series) -> pd.Series:
    """One column of a table of tests, with what the cells files state for its rows."""
    is_stated = stated.notna()
    if name in _REMARKS:
        joined = own.copy()
        pairs = zip(own[is_stated], stated[is_stated], strict=True)
        joined.loc[is_stated] = [joined_signs(pair) for pair in pairs]
        return joined
    if name in _SAFETY_VOLTAGES:
        return pd.concat([own, stated], axis=1).min(axis=1)
    if name in LABELS:  # a row that has either label takes neither, so that the two agree
        return own.fillna(stated.mask(has_label))
    is_blank = own.isna() | (own == "")
    return own.mask(is_blank & is_stated, stated)


def _accept_packs(table: pd.DataFrame) -> None:
    """Clear the problem of a voltage too high for one cell, where `series_count` explains it."""
    for column in table.columns.intersection(["u1", RESTED]):
        fits_the_pack = table[column] <= HIGHEST_CELL_V * table["series_count"]
        table.loc[only_lacks_series_count(table["problem"]) & fits_the_pack, "problem"] = ""


def read_cells(path: AnyPath, hints: Hints = NO_HINTS) -> Cells:
    """One cells file, read and checked."""
    read = read_cells_file(Path(path), hints)
    return Cells(read.rows, read.warnings)
