"""Workbooks, one sheet at a time: a sheet that nobody asks for is never unpacked."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum

from cellgrade.readers.errors import InputError
from cellgrade.readers.tables.containers import check_width, failing_as
from cellgrade.readers.tables.layout import (
    DECIMAL_ROWS,
    HEADER_ROWS,
    SHAPE_ROWS,
    IsHeader,
    PossibleHeader,
    Table,
    first_table,
    is_footer,
    widest_header,
    with_units,
)
from cellgrade.readers.tables.parsing import decimal_mark


class Workbook:
    """An xlsx, xls, xlsb or ods file, whatever its name."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with failing_as(path, "workbook"), path.open("rb") as file:
            try:
                self._book = CalamineWorkbook.from_filelike(file)
            except PasswordError as error:
                raise InputError(path, "the workbook has a password; save it without") from error
        sheets = self._book.sheets_metadata
        self.names = [sheet.name for sheet in sheets if sheet.typ == SheetTypeEnum.WorkSheet]

    def table(self, name: str, is_header: IsHeader | None, decimal: str | None) -> Table | None:
        """The table under the sheet's first row that passes for a header, if any does."""
        rows = self._load(name)
        is_header = is_header or widest_header([_texts(row) for row in rows[:SHAPE_ROWS]])
        return first_table(self._rows_with_words(name, rows, decimal), is_header)

    def possible_headers(self, name: str, decimal: str | None) -> Iterator[PossibleHeader]:
        """The sheet's rows that could be a header, from the top."""
        return self._rows_with_words(name, self._load(name), decimal)

    def _load(self, name: str) -> list[list[Any]]:
        with failing_as(self.path, f"workbook's sheet {name}"):
            sheet = self._book.get_sheet_by_name(name)
            check_width(self.path, sheet.width)
            return sheet.to_python(skip_empty_area=False)

    def _rows_with_words(
        self, name: str, rows: list[list[Any]], decimal: str | None
    ) -> Iterator[PossibleHeader]:
        for at, row in enumerate(rows[:HEADER_ROWS]):
            if any(cell and isinstance(cell, str) for cell in row):
                table = partial(SheetTable, self.path, name, rows, at, decimal)
                yield PossibleHeader(_texts(row), table)


class SheetTable(Table):
    """The table of one sheet."""

    def __init__(
        self, path: Path, sheet: str, rows: list[list[Any]], at: int, decimal: str | None
    ) -> None:
        header = _texts(rows[at])
        joined = with_units(header, _texts(rows[at + 1])) if at + 1 < len(rows) else None
        super().__init__(path, joined or header)
        self.sheet, self._rows = sheet, rows
        #: How many rows stand above the data: titles, the header and any row of units.
        self._skip = at + 2 if joined else at + 1
        self._width = len(rows[at])
        sample = rows[self._skip : self._skip + DECIMAL_ROWS]
        typed = (cell.strip() for row in sample for cell in row if type(cell) is str)
        self.decimal = decimal or decimal_mark(typed)

    def chunks(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        end = len(self._rows)
        while end > self._skip and not self.keeps_footer and is_footer(_texts(self._rows[end - 1])):
            end -= 1
        positions = [self.columns.index(column) for column in columns]
        first = positions[0]
        numbers = [
            number
            for number, row in enumerate(self._rows[self._skip : end], self._skip + 1)
            if row[first] != "" or any(row[position] != "" for position in positions)
        ]
        rows = [self._rows[number - 1] for number in numbers]
        if rows:
            data = {
                column: _column([row[position] for row in rows], self.decimal)
                for column, position in zip(columns, positions, strict=True)
            }
            yield pd.DataFrame(data, index=np.array(numbers))


def _column(cells: list[Any], decimal: str | None) -> Any:
    """Floats where every filled cell is a number, and otherwise text."""
    kinds = set(map(type, cells))
    if kinds <= {float, int}:
        return np.array(cells, float)
    if kinds <= {float, int, str} and not any(cell for cell in cells if type(cell) is str):
        return np.array([np.nan if cell == "" else cell for cell in cells], float)
    if decimal == ",":  # true numbers are spelt like the ones typed beside them
        cells = [_text(cell).replace(".", ",") if type(cell) is float else cell for cell in cells]
    return pd.array([_text(cell) or None for cell in cells], dtype="str")


def _texts(row: list[Any]) -> list[str]:
    return [_text(cell).strip() for cell in row]


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime) and cell.year <= 1900:  # a duration of over a day
        cell -= datetime(1899, 12, 31)
    if isinstance(cell, timedelta):
        return f"0:00:{cell.total_seconds():.6f}"
    return cell.isoformat() if isinstance(cell, time) else str(cell)
