"""Which tables of a file are sheets of cells."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

from cellgrade.readers.errors import InputError
from cellgrade.readers.headers import find_column, list_columns, squash
from cellgrade.readers.hints import Hints
from cellgrade.readers.sheets.columns import Headings, Layout, hazard_columns, id_column
from cellgrade.readers.sheets.faults import listed
from cellgrade.readers.sheets.measurements import resistance_column
from cellgrade.readers.sheets.values import texts
from cellgrade.readers.tables.layout import PossibleHeader, Table, count_filled
from cellgrade.readers.tables.reading import open_tables, possible_headers

#: Worksheets of these names, or with such a heading, rearrange cells that another one lists.
_DERIVED = re.compile("pivot|summary|layout|pack|group|match", re.IGNORECASE)
_PIVOTED = re.compile("(count|sum|average|min|max) of ", re.IGNORECASE)


class _Sign(IntEnum):
    """What shows that a row which names an id is a header, since a title can name one too.

    The higher, the surer.
    """

    NONE = 0
    LONE_ID = 1  # `cell_id`, or the heading that the user named, and no other
    TWO_HEADINGS = 2
    MORE_HEADINGS = 3
    KNOWN_HEADING = 4  # beside the id, a heading that we read


@dataclass(frozen=True)
class _Headers:
    """Recognises the header of one kind of sheet, which knows its `own` further columns."""

    hints: Hints
    own: Headings

    def key(self, cells: list[str]) -> str | None:
        """The heading of the column that names each row's cell, or else its file."""
        found = id_column(cells, self.hints.id_column)
        if not found and "file" in self.own:
            found = find_column(cells, *self.own["file"])
        return found if found and not found.endswith(":") else None  # `Battery:` is a title

    def sign(self, cells: list[str]) -> _Sign:
        key = self.key(cells)
        if not key:
            return _Sign.NONE
        if len(Layout.of(cells, key, self.own).used) > 1 or resistance_column(cells):
            return _Sign.KNOWN_HEADING
        if count_filled(cells) > 2:
            return _Sign.MORE_HEADINGS
        if count_filled(cells) == 2:
            return _Sign.TWO_HEADINGS
        if self.hints.id_column or find_column(cells, "cellid"):
            return _Sign.LONE_ID
        return _Sign.NONE

    def surest(self, rows: Iterable[PossibleHeader]) -> tuple[_Sign, PossibleHeader | None]:
        """The surest sign that any of a sheet's rows shows, and the first row that shows it."""
        best_sign, best_row = _Sign.NONE, None
        for row in rows:
            sign = self.sign(row.cells)
            if sign > best_sign:
                best_sign, best_row = sign, row
            if sign == _Sign.KNOWN_HEADING:
                break
        return best_sign, best_row


def cell_sheets(
    path: Path, hints: Hints, own: Headings | None = None
) -> tuple[list[Table], list[str]]:
    """At least one table of cells, and a warning of any worksheets that were left out.

    `own` are further columns that this kind of sheet knows. With `file`, a row needs no id.
    """
    headers = _Headers(hints, own or {})
    tables, left_out = _find_tables(path, headers)
    if not tables:
        raise _no_ids(path, hints, takes_files="file" in headers.own)
    if left_out and not hints.sheet:
        return tables, [f"{path}: sheets left out, as no table of these cells: {listed(left_out)}"]
    return tables, []


def listed_ids(path: Path, hints: Hints) -> set[str]:
    """The ids in a file's sheets of cells; none if it has no such sheet."""
    tables, _ = _find_tables(path, _Headers(hints, {}))
    return {name for table in tables for name in _ids(table, hints)}


def _find_tables(path: Path, headers: _Headers) -> tuple[list[Table], list[str]]:
    """The tables of cells, and the names of the other worksheets.

    A worksheet counts only if its header is as sure as that of any other in the file.
    """
    by_sheet = {name: headers.surest(rows) for name, rows in possible_headers(path, headers.hints)}
    surest = max((sign for sign, _ in by_sheet.values()), default=_Sign.NONE)
    tables = [row.table() for sign, row in by_sheet.values() if row and sign == surest]
    if len(tables) > 1:
        tables = _of_one_lot(tables, headers)
    kept = {table.sheet for table in tables}
    return tables, [name for name in by_sheet if name not in kept]


def _ids(table: Table, hints: Hints) -> set[str]:
    key = id_column(table.columns, hints.id_column)
    return set(texts(table, table.read([key])[key]).unique()) if key else set()


def _of_one_lot(tables: list[Table], headers: _Headers) -> list[Table]:
    """The main table, and those that continue it or say more of its cells."""

    def has_clear_id(table: Table) -> bool:
        return bool(id_column(table.columns, last_resort=False))

    keys = {table: headers.key(table.columns) or "" for table in tables}
    main = next(filter(has_clear_id, tables), tables[0])
    main_ids = _ids(main, headers.hints)

    def other_headings(table: Table) -> set[str]:
        return {squash(column) for column in table.columns if column != keys[table]}

    def belongs(table: Table) -> bool:
        if table is main:
            return True
        ids = _ids(table, headers.hints)
        shared_ids = ids & main_ids
        if shared_ids and hazard_columns(table.columns):
            return True
        is_derived = _DERIVED.search(table.sheet) or any(map(_PIVOTED.match, table.columns))
        if shared_ids and is_derived:
            return False
        same_key = squash(keys[table]) == squash(keys[main])
        same_headings = other_headings(table) == other_headings(main)
        mostly_same_cells = has_clear_id(table) and len(shared_ids) > len(ids) / 2
        return same_key or same_headings or mostly_same_cells

    return list(filter(belongs, tables))


def _no_ids(path: Path, hints: Hints, takes_files: bool) -> InputError:
    first = next(open_tables(path, None, hints), None)
    among = f", among: {list_columns(first.columns)}" if first else ""
    if hints.id_column:
        return InputError(path, f"has no column {hints.id_column!r} for the ids{among}")
    lacks = "a cells file needs cell_id or file" if takes_files else "has no cell_id column"
    return InputError(path, f"{lacks}{among}. Name the heading of the ids with --id-column")
