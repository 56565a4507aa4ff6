"""The one place that opens text, workbook and Parquet tables."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path

import pandas as pd
import pyarrow as pa

from cellgrade.readers.errors import InputError
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.tables.containers import failing_as, identify
from cellgrade.readers.tables.layout import FAULT, HEADER_ROWS, IsHeader, PossibleHeader, Table
from cellgrade.readers.tables.parsing import parse_text
from cellgrade.readers.tables.text import text_headers, text_table
from cellgrade.readers.tables.workbook import Workbook

_PARQUET_ROWS = 50_000
_LEADING_ZERO = r"0\d"


class _ParquetTable(Table):
    def __init__(self, path: Path) -> None:
        import pyarrow.parquet as parquet

        with failing_as(path, "Parquet file"):
            self._names = parquet.read_schema(path).names
        super().__init__(path, [name.strip() for name in self._names])

    def chunks(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        import pyarrow.parquet as parquet

        names, row = [self._names[self.columns.index(column)] for column in columns], 1
        with (
            failing_as(self.path, "Parquet file"),
            parquet.ParquetFile(self.path, buffer_size=1 << 20, pre_buffer=False) as file,
        ):
            for batch in file.iter_batches(_PARQUET_ROWS, columns=names, use_threads=False):
                arrays = [_plain(batch[name]) for name in names]
                frame = pa.table(arrays, names=list(columns)).to_pandas(use_threads=False)
                yield frame.set_axis(pd.RangeIndex(row, row + len(frame)))
                row += len(frame)


def _plain(array: pa.Array) -> pa.Array:
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def open_tables(
    path: str | PathLike[str],
    is_header: IsHeader | None = None,
    hints: Hints = NO_HINTS,
    choose: Callable[[list[str]], list[str]] = list,
) -> Iterator[Table]:
    """Each table of a file whose header passes, unread: one for text and Parquet, one a sheet.

    `choose` picks and orders a workbook's sheets by name, unless the hints name one. A sheet is
    loaded only when its turn comes.
    """
    path = Path(path)
    container = identify(path)
    table: Table | None
    if container == "workbook":
        book = Workbook(path)
        for name in _wanted_sheets(book, hints, choose):
            if table := book.table(name, is_header, hints.decimal):
                yield table
    elif container == "parquet":
        table = _ParquetTable(path)
        if is_header is None or is_header(table.columns):
            yield table
    elif container == "text" and (table := text_table(path, is_header, hints)):
        yield table


def possible_headers(path: Path, hints: Hints) -> Iterator[tuple[str, Iterable[PossibleHeader]]]:
    """Each sheet's name, and its rows that could be a header, for a reader that compares them.

    A text or Parquet file is one sheet, whose name is empty.
    """
    container = identify(path)
    if container == "workbook":
        book = Workbook(path)
        for name in _wanted_sheets(book, hints, list):
            yield name, book.possible_headers(name, hints.decimal)
    elif container == "parquet":
        table = _ParquetTable(path)
        yield "", [PossibleHeader(table.columns, lambda: table)]
    elif container == "text":
        yield "", text_headers(path, hints)


def _wanted_sheets(
    book: Workbook, hints: Hints, choose: Callable[[list[str]], list[str]]
) -> list[str]:
    if hints.sheet is None:
        return choose(book.names)
    wanted = hints.sheet.strip().casefold()
    names = [name for name in book.names if name.strip().casefold() == wanted]
    if not names:
        raise InputError(book.path, f"has no sheet {hints.sheet!r}, only {', '.join(book.names)}")
    return names


def read_table(
    path: str | PathLike[str], is_header: IsHeader | None = None, hints: Hints = NO_HINTS
) -> pd.DataFrame:
    """The file's first table, indexed by the row number that the user sees.

    `is_header` is shown the trimmed cells of each row from the top; those above the first that it
    accepts are titles. A column of numbers comes as floats. Any other stays text, as does one with
    a value like `007`; `tables.parsing` parses those.
    """
    for table in open_tables(path, is_header, hints):
        return _typed(table)
    raise InputError(path, f"the expected header is not in its first {HEADER_ROWS:,} rows")


def read_sheets(
    path: str | PathLike[str], wanted: Callable[[str], bool], is_header: IsHeader | None = None
) -> dict[str, pd.DataFrame]:
    """The tables of a workbook's wanted sheets, as `read_table` gives them, by name.

    A sheet with no header is left out.
    """
    if identify(Path(path)) != "workbook":
        raise InputError(path, "is not a workbook")
    tables = open_tables(path, is_header, choose=lambda names: list(filter(wanted, names)))
    return {table.sheet: _typed(table) for table in tables}


def _typed(table: Table) -> pd.DataFrame:
    frame = table.read(table.columns)
    table.require_whole(frame)
    if FAULT in frame:
        del frame[FAULT]
    for column in frame.select_dtypes("str"):
        text, numbers = parse_text(frame[column]), table.numbers(frame[column])
        blank = text.str.lower().isin(["", "nan"])
        is_numeric = (numbers.notna() | blank).all()
        if is_numeric and not text.str.match(_LEADING_ZERO).any():
            frame[column] = numbers
        else:
            frame[column] = text.mask(text == "")
    return frame
