"""Rows that arrive in chunks, kept on disk and then saved as CSV, Parquet or xlsx."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

SHEET_ROWS = 1_048_575  # under the header

_CELL_CHARACTERS = 32_767  # the most that a worksheet's cell holds
#: The widths of a worksheet's columns, in characters. A heading needs room for its filter's button.
_LEAST_WIDTH, _REASON_WIDTH, _BUTTON_WIDTH = 14, 70, 4
#: Waiting chunks are written to disk once they have so many rows, or are so many.
_GROUP_ROWS = 65_536
_GROUP_CHUNKS = 1_000
# What a spreadsheet takes for the start of a formula, and the apostrophe that disarms it.
_FORMULA_START = "^([=+\\-@\t\r'])"


class Spool:
    """Chunks as Parquet files in a folder: a further file whenever the columns or types widen."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._types: dict[str, pa.DataType] = {}
        self._filled: set[str] = set()  # columns whose type rests on a value, not on blanks
        self._waiting: list[pa.Table] = []
        self._waiting_rows = 0
        self._files: list[Path] = []
        self._writer: pq.ParquetWriter | None = None

    def add(self, frame: pd.DataFrame) -> None:
        table = pa.table({str(name): _to_arrow(column) for name, column in frame.items()})
        for name, column in zip(table.column_names, table.columns, strict=True):
            if column.null_count == len(column):
                self._types.setdefault(name, column.type)
            elif name in self._filled:
                self._types[name] = _wider(self._types[name], column.type)
            else:
                self._types[name] = column.type
                self._filled.add(name)
        self._waiting.append(table)
        self._waiting_rows += len(table)
        if self._waiting_rows >= _GROUP_ROWS or len(self._waiting) >= _GROUP_CHUNKS:
            self._flush()

    def save(self, path: Path, suffix: str) -> None:
        self._flush()
        self._close()
        schema = pa.schema(self._types)
        if suffix == ".csv":
            _save_csv(path, schema, self._tables(schema))
        elif suffix == ".xlsx":
            _save_xlsx(path, schema, self._tables(schema), self._folder)
        elif len(self._files) == 1:
            self._files[0].replace(path)
        else:
            with pq.ParquetWriter(path, schema) as writer:
                for table in self._tables(schema):
                    writer.write_table(table)

    def abandon(self) -> None:
        with suppress(OSError):
            self._close()

    def _flush(self) -> None:
        schema = pa.schema(self._types)
        if self._writer is None or self._writer.schema != schema:
            self._close()
            self._folder.mkdir(exist_ok=True)
            self._files.append(self._folder / f"{len(self._files)}.parquet")
            self._writer = pq.ParquetWriter(self._files[-1], schema)
        if self._waiting_rows:
            self._writer.write_table(pa.concat_tables(_conform(t, schema) for t in self._waiting))
        self._waiting, self._waiting_rows = [], 0

    def _close(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            try:
                writer.close()
            finally:
                writer.is_open = False  # or a failed close is tried again, noisily, when collected

    def _tables(self, schema: pa.Schema) -> Iterator[pa.Table]:
        for path in self._files:
            with pq.ParquetFile(path) as file:
                for group in range(file.num_row_groups):
                    yield _conform(file.read_row_group(group), schema)


def _to_arrow(column: pd.Series) -> pa.Array | pa.ChunkedArray:
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # numbers and text in one column
        array = pa.array(column.astype("str"), from_pandas=True)
    if pa.types.is_dictionary(array.type):
        array = array.cast(array.type.value_type)
    return array.cast(pa.large_string()) if pa.types.is_string(array.type) else array


def _wider(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    if first == second:
        return first
    schemas = [pa.schema({"column": kind}) for kind in (first, second)]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.large_string()


def _conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    if table.schema == schema:
        return table
    known = dict(zip(table.column_names, table.columns, strict=True))
    columns = [
        known[field.name].cast(field.type)
        if field.name in known and known[field.name].null_count < len(table)
        else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.table(columns, schema=schema)


def _save_csv(path: Path, schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
    from pyarrow.csv import WriteOptions, write_csv

    header = io.StringIO()
    names = [re.sub(_FORMULA_START, r"'\1", name) for name in schema.names]
    csv.writer(header, lineterminator="\n").writerow(names)
    with path.open("wb") as stream:
        stream.write(header.getvalue().encode())
        for table in tables:
            columns = [
                pc.replace_substring_regex(column, _FORMULA_START, r"'\1", max_replacements=1)
                if pa.types.is_large_string(column.type)
                else column
                for column in table.columns
            ]
            write_csv(pa.table(columns, schema=schema), stream, WriteOptions(include_header=False))


def _save_xlsx(path: Path, schema: pa.Schema, tables: Iterable[pa.Table], scratch: Path) -> None:
    import xlsxwriter

    options = {
        "constant_memory": True,
        "tmpdir": str(scratch),
        "use_zip64": True,
        "remove_timezone": True,
        "default_date_format": "yyyy-mm-dd hh:mm:ss",
    }
    book = xlsxwriter.Workbook(str(path), options)
    sheet = book.add_worksheet()
    bold, text = book.add_format({"bold": True}), book.add_format({"num_format": "@"})
    for position, name in enumerate(schema.names):
        width = _REASON_WIDTH if name == "reason" else max(_LEAST_WIDTH, len(name) + _BUTTON_WIDTH)
        sheet.set_column(position, position, width)
        sheet.write_string(0, position, name, bold)
    row = 0
    for table in tables:
        for values in zip(*(column.to_pylist() for column in table.columns), strict=True):
            row += 1
            for position, value in enumerate(values):
                if value is None or value == "":
                    continue
                if isinstance(value, str) or (isinstance(value, float) and math.isinf(value)):
                    _write_text(sheet, row, position, str(value), text)
                else:
                    sheet.write(row, position, value)
    sheet.freeze_panes(1, 0)
    if schema.names:
        sheet.autofilter(0, 0, row, len(schema.names) - 1)
    try:
        book.close()
    except xlsxwriter.exceptions.FileCreateError as error:
        raise error.args[0] from None


def _write_text(sheet: Any, row: int, column: int, value: str, style: object) -> None:
    if len(value) > _CELL_CHARACTERS:
        value = value[: _CELL_CHARACTERS - 1] + "…"
    if value.startswith("<r>") and value.endswith("</r>"):
        # The library would copy such a string into the sheet as markup; in pieces it is escaped.
        sheet.write_rich_string(row, column, value[0], value[1], value[2:], style)
    else:
        sheet.write_string(row, column, value, style)
