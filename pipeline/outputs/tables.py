"""Tables of cells as .csv, .parquet or .xlsx: written as a stream, and read back."""

from __future__ import annotations

import os
import re
import shutil
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING

import pandas as pd

from cellgrade.pipeline.outputs import table_formats
from cellgrade.pipeline.outputs.safe_writing import atomic_file, beside, check_suffix, writing
from cellgrade.readers.errors import CellgradeError, InputError
from cellgrade.readers.schema import TEST_COLUMNS

if TYPE_CHECKING:
    from cellgrade.readers.tables.layout import Table

TABLE_SUFFIXES = (".csv", ".parquet", ".xlsx")
_TEXT_COLUMNS = {"model", "decision", "grade", "reason", "missing"} | {
    name for name, unknown in TEST_COLUMNS.items() if unknown == ""
}


class TableWriter:
    """Stream frames into one .csv, .parquet or .xlsx file, which appears when the block ends.

    Memory does not grow with the rows. The file has every column of every frame, in the order of
    first appearance. Text is never a formula: see `read_output` for the way back.

        with TableWriter("grades.parquet") as writer:
            for frame in frames:
                writer.write(frame)
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        check_suffix(path, TABLE_SUFFIXES)
        self.path = Path(path)
        self.rows = 0

    def __enter__(self) -> TableWriter:
        with ExitStack() as stack:
            self._temporary = stack.enter_context(atomic_file(self.path))
            folder = beside(self._temporary.with_name("rows"))
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            self._spool = table_formats.Spool(folder)
            stack.callback(self._spool.abandon)
            self._stack = stack.pop_all()
        return self

    def write(self, frame: pd.DataFrame) -> None:
        """Add rows. The frame's index is not written."""
        self.rows += len(frame)
        if self.path.suffix.lower() == ".xlsx" and self.rows > table_formats.SHEET_ROWS:
            raise CellgradeError(
                f"cannot write {self.path}: a worksheet holds {table_formats.SHEET_ROWS:,} rows "
                "and this table has more. Write .parquet or .csv instead"
            )
        with writing(self.path):
            self._spool.add(frame)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is not None:
            self._stack.__exit__(kind, error, traceback)
            return
        with self._stack, writing(self.path):
            self._spool.save(self._temporary, self.path.suffix.lower())


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write one frame as `TableWriter` does."""
    with TableWriter(path) as writer:
        writer.write(frame)


def _open_output(path: str | os.PathLike[str]) -> Table:
    from cellgrade.readers.tables.reading import open_tables

    table = next(open_tables(path, lambda cells: "cell_id" in map(_column_name, cells)), None)
    if table is None:
        raise InputError(path, "has no cell_id column, so it is not a table of cells")
    return table


def output_columns(path: str | os.PathLike[str]) -> list[str]:
    """The columns that `read_output` would give, without reading the rows."""
    return [_column_name(column) for column in _open_output(path).columns]


def read_output(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read back a table of cells, also after a person has saved it from a spreadsheet.

    The index is the row number that the user sees. Ids and other text come back as they were
    written (`007`, `=1+1`, `NA`), empty where blank. A column of numbers comes as floats; if it
    holds anything else it stays text, with its numbers spelled with a decimal point.
    """
    from cellgrade.readers.tables.layout import FAULT

    table = _open_output(path)
    table.require_unique(table.columns)
    rows = table.read(table.columns)
    if FAULT in rows and rows[FAULT].notna().any():
        faults = rows[FAULT].dropna()
        raise table.error(faults.iloc[0], faults.index[0])
    columns = {}
    for heading in table.columns:
        name = _column_name(heading)
        columns[name] = _as_written(table, rows[heading], is_text=name in _TEXT_COLUMNS)
    return pd.DataFrame(columns)


def _as_written(table: Table, values: pd.Series, is_text: bool) -> pd.Series:
    """One column of `read_output`. With `is_text` it stays text, even if it looks like numbers."""
    from cellgrade.readers.tables.parsing import parse_text, restore_text

    if not is_text and not pd.api.types.is_string_dtype(values.dtype):
        return values
    text = parse_text(values)
    restored = restore_text(text) if table.is_text else text
    if is_text:
        return restored
    numbers = table.numbers(text)
    if (numbers.notna() | (text == "")).all():
        return numbers
    return restored.where(numbers.isna(), numbers.map(repr))


def _column_name(heading: str) -> str:
    """`Cell ID` is `cell_id`. A heading with other signs in it is not one of ours, and stays."""
    return re.sub("[ -]+", "_", heading.lower()) if re.fullmatch(r"[\w -]+", heading) else heading
