"""Delimited text: encodings, delimiters, title rows and ragged lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from cellgrade.readers.errors import InputError
from cellgrade.readers.hints import Hints
from cellgrade.readers.tables.containers import MAX_COLUMNS, check_width, failing_as
from cellgrade.readers.tables.decoding import Decoder
from cellgrade.readers.tables.layout import (
    CUT_SHORT,
    DECIMAL_ROWS,
    FAULT,
    HEADER_ROWS,
    SHAPE_ROWS,
    IsHeader,
    PossibleHeader,
    Table,
    first_table,
    is_footer,
    is_number,
    widest_header,
    with_units,
)
from cellgrade.readers.tables.parsing import decimal_mark

#: Blanks are tried too, but only in a line that has none of these.
_DELIMITERS = ("\t", ";", ",", "|")
_GAMRY_SETTING = re.compile(r"[A-Z][A-Z\d_]+\W+[A-Z]{4,}\b")  # a name and a type; no header
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
#: A line is no header if, of its first so many values, more than the second number are numbers.
_FIRST_VALUES, _MOST_NUMBERS = 8, 4
#: A line with fewer numbers than this may be a setting, not a row of samples.
_FEWEST_NUMBERS = 3
_MOST_FOOTER_LINES = 5
#: The last line is compared with up to so many lines, taken from so many bytes at the end.
_LAST_LINES, _LAST_BYTES = 30, 1 << 17
#: So many values with the same number of decimals show that a column always has them.
_FEWEST_ALIKE = 8


@dataclass(frozen=True)
class _Dialect:
    delimiter: str  # a space stands for any run of blanks
    wrapped: bool  # each whole line is in quotes

    def split(self, line: str) -> list[str]:
        line = line.strip("\r\n")
        if self.wrapped and line.startswith('"'):
            line = line[1:].removesuffix('"').replace('""', '"')
        if self.delimiter == " ":
            return line.split()
        try:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        except csv.Error:
            cells = line.split(self.delimiter)
        return [cell.strip().strip("\ufeff\u200b") for cell in cells]

    def plain(self, block: bytes) -> bytes:
        """The block as ordinary delimited text."""
        if self.wrapped:
            block = (b"\n" + block.replace(b"\r", b"")).replace(b'\n"', b"\n")[1:]
            block = block.replace(b'"\n', b"\n").removesuffix(b'"').replace(b'""', b'"')
        if self.delimiter == " ":
            return b"\n".join(b" ".join(line.split()) for line in block.split(b"\n"))
        padded_quote = self.delimiter.encode() + b' "'
        if b'"' in block:
            return block.replace(padded_quote, padded_quote.replace(b" ", b""))
        return block


def _dialects(line: str) -> Iterator[_Dialect]:
    """The ways to split a line, likeliest first."""
    present = [mark for mark in _DELIMITERS if mark in line]
    for delimiter in sorted(present, key=line.count, reverse=True) or [",", " "]:
        wrapped = (
            line.startswith('"')
            and delimiter in line
            and len(_Dialect(delimiter, wrapped=False).split(line)) == 1
        )
        yield _Dialect(delimiter, wrapped)


class TextTable(Table):
    """The table of a text file."""

    is_text = True

    def __init__(
        self, decoder: Decoder, dialect: _Dialect, lines: list[str], at: int, hints: Hints
    ) -> None:
        """`lines` are the file's opening lines, and the header is the one at position `at`."""
        header = dialect.split(_header_line(lines, at))
        header[0] = header[0].lstrip("~# ") or header[0]  # it may be written as a comment
        rows = [dialect.split(line) for line in lines[at + 1 : at + SHAPE_ROWS]]
        joined = with_units(header, rows[0]) if rows else None
        super().__init__(decoder.path, joined or header)
        self._decoder, self._dialect = decoder, dialect
        #: How many lines stand above the data: titles, the header and any row of units.
        self._skip = at + 2 if joined else at + 1

        widths = [len(row) for row in rows if any(row)]
        usual_width = Counter(widths).most_common(1)[0][0] if widths else 0
        self._width = max(min(usual_width, MAX_COLUMNS), len(self.columns))
        #: A line with fewer values lacks some. It takes three rows to show that all are shorter.
        self._fewest_values = len(self.columns)
        if len(widths) > 2:
            self._fewest_values = min(usual_width, len(self.columns))

        first_values = (cell for row in rows[:DECIMAL_ROWS] for cell in row)
        self.decimal = hints.decimal or decimal_mark(first_values)
        data_rows = rows[1:] if joined else rows
        self._sample = [row for row in data_rows if len(row) >= len(self.columns)]
        #: The columns that Arrow is to parse as numbers, while `read_samples` runs.
        self._floats: set[str] = set()

        too_wide = [row for row in rows if any(row[len(header) :])]
        if dialect.delimiter == "," and len(too_wide) > len(widths) / 2 and not self.decimal:
            raise self.error(
                f"has {len(too_wide[0])} values under {len(header)} headings: commas seem to mark "
                "decimals as well as columns; save it with semicolons or decimal points",
                self._skip + 1,
            )

    def read_samples(self, columns: Sequence[str], names: Collection[str]) -> pd.DataFrame:
        number = re.compile(rf"([+-]?\d+(\{self.decimal or '.'}\d*)?([eE][+-]?\d+)?)?")
        self._floats = {
            column
            for at, column in enumerate(self.columns)
            if column not in names and all(number.fullmatch(row[at]) for row in self._sample)
        }
        try:
            return self.read(columns)
        except InputError as error:
            if not isinstance(error.__cause__, pa.ArrowInvalid):
                raise
        finally:
            self._floats = set()
        return self.read(columns)  # text among the numbers, further down

    def chunks(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        skip, first_row = self._skip, self._skip + 1
        with failing_as(self.path, "file"):
            for block in self._decoder.blocks():
                if skip:
                    *skipped, block = block.split(b"\n", skip)
                    skip -= len(skipped)
                if skip or not block:
                    continue
                if b"\0" in block:
                    row = first_row + block.count(b"\n", 0, block.index(b"\0"))
                    raise self.error("the file is corrupt: binary data among the text", row)
                self.guessed_encoding = self._decoder.guessed
                if self._decoder.finished and not self.keeps_footer:
                    block = self._without_footer(block)
                    if not block:
                        break
                frame = self._parse(self._dialect.plain(block), columns, first_row)
                first_row += len(frame)
                blank = _blank_rows(frame)
                if not blank.all():
                    yield frame[~blank] if blank.any() else frame

    def _without_footer(self, block: bytes) -> bytes:
        end = len(block)
        for _ in range(_MOST_FOOTER_LINES):
            start = block.rfind(b"\n", 0, max(end - 1, 0)) + 1
            if not is_footer(self._dialect.split(block[start:end].decode(errors="replace"))):
                break
            end = start
        return block[:end]

    def _parse(self, block: bytes, columns: Sequence[str], first_row: int) -> pd.DataFrame:
        """Arrow parses the lines of the usual width, and hands over the others."""
        ragged: dict[int, str] = {}

        def set_aside(row: arrow_csv.InvalidRow) -> str:
            ragged[first_row + row.number - 1] = row.text
            return "skip"

        names = self.columns + [f"\0{extra}" for extra in range(len(self.columns), self._width)]
        frame = arrow_csv.read_csv(
            pa.py_buffer(block),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            arrow_csv.ParseOptions(
                delimiter=self._dialect.delimiter,
                ignore_empty_lines=False,
                newlines_in_values=True,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                include_columns=list(columns),
                column_types={
                    name: pa.float64() if name in self._floats else pa.large_string()
                    for name in columns
                },
                decimal_point=self.decimal or ".",
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        ).to_pandas(use_threads=False)
        rows = pd.RangeIndex(first_row, first_row + len(frame) + len(ragged))
        frame.index = rows.difference(list(ragged)) if ragged else rows
        if ragged:
            frame = pd.concat([frame, self._ragged_rows(ragged, columns)]).sort_index()
        if not block.endswith(b"\n") and self._is_cut(block):
            frame.loc[rows[-1], FAULT] = CUT_SHORT
        return frame

    def _ragged_rows(self, lines: dict[int, str], columns: Sequence[str]) -> pd.DataFrame:
        """The lines of an unusual width, by row number, each with its `FAULT` if it has one."""
        positions = [self.columns.index(column) for column in columns]
        split = _Dialect(self._dialect.delimiter, wrapped=False).split
        headings = len(self.columns)
        rows = []
        for number, line in lines.items():
            if _CONTROL.search(line):
                raise self.error("the file is corrupt: binary data among the text", number)
            if "\n" in line.strip() and line.count('"') % 2:
                raise self.error("a quotation mark opens here and never closes", number)
            cells = split(line)
            too_short = any(cells) and len(cells) < self._fewest_values
            too_long = any(cells[self._width :])
            fault = None
            if too_long or (too_short and not self.allows_short_rows):
                fault = f"has {len(cells)} values under {headings} headings"
            cells += [""] * headings
            rows.append([*(cells[position] or None for position in positions), fault])
        frame = pd.DataFrame(rows, index=list(lines), columns=[*columns, FAULT], dtype="str")
        return frame.assign(
            **{name: self.numbers(frame[name]) for name in self._floats & {*columns}}
        )

    def _is_cut(self, block: bytes) -> bool:
        """Whether a last line with no line break lacks values, or digits that all above it have."""
        split = _Dialect(self._dialect.delimiter, wrapped=False).split
        lines = block[-_LAST_BYTES:].decode(errors="replace").split("\n")[-_LAST_LINES:]
        *above, last = (split(line) for line in lines)
        if len(last) < self._fewest_values:  # but a single word is a footer
            return any(last) and (len(last) > 1 or is_number(last[0]))
        last_column = [row[len(last) - 1] for row in above if len(row) == len(last)]
        lengths = {_fraction_length(cell) for cell in last_column}
        has_trailing_zeros = any(re.search(r"[.,]\d+0$", cell) for cell in last_column)
        is_fixed = len(last_column) >= _FEWEST_ALIKE and len(lengths) == 1 and has_trailing_zeros
        return is_fixed and _fraction_length(last[-1]) < lengths.pop()


def _fraction_length(number: str) -> int:
    """The characters from the decimal mark on."""
    return len(re.sub(r"^[^.,]*", "", number))


def _blank_rows(frame: pd.DataFrame) -> np.ndarray:
    """Columns of numbers are looked at first: they are quick, and mostly settle every row."""
    blank = np.ones(len(frame), bool)
    for _, values in sorted(frame.items(), key=lambda item: item[1].dtype != float):
        spaces = values.str.isspace().to_numpy() if values.dtype != float else False
        blank &= values.isna().to_numpy() | spaces
        if not blank.any():
            break
    return blank


def _opening_lines(decoder: Decoder) -> list[str]:
    with failing_as(decoder.path, "file"):
        head = next(decoder.blocks(), b"").decode(errors="replace")
    if not head.strip(" \t\r\n,;\ufeff"):
        raise InputError(decoder.path, "the file is empty")
    most = HEADER_ROWS + SHAPE_ROWS
    return head.split("\n", most)[:most]


def text_table(path: Path, is_header: IsHeader | None, hints: Hints) -> Table | None:
    """The table under the first line that passes for a header, if any does."""
    decoder = Decoder(path, hints.encoding)
    lines = _opening_lines(decoder)
    if is_header is None:
        sample = [line for line in lines[:SHAPE_ROWS] if line.strip()] or lines
        usual = next(_dialects(sample[len(sample) // 2]))
        is_header = widest_header([usual.split(line) for line in sample])
    return first_table(_possible_headers(decoder, lines, hints), is_header)


def text_headers(path: Path, hints: Hints) -> Iterator[PossibleHeader]:
    """The lines that could be a header, from the top, each in every way that it can be split."""
    decoder = Decoder(path, hints.encoding)
    return _possible_headers(decoder, _opening_lines(decoder), hints)


def _possible_headers(decoder: Decoder, lines: list[str], hints: Hints) -> Iterator[PossibleHeader]:
    check_width(decoder.path, max(lines[0].count(mark) for mark in _DELIMITERS) + 1)
    is_gamry = lines[0].startswith("EXPLAIN")
    for at, written in enumerate(lines[:HEADER_ROWS]):
        if written.startswith(("{", "<?", "</")):  # Novonix's protocol, in JSON or XML
            continue
        if is_gamry and _GAMRY_SETTING.match(written):
            continue
        line = _header_line(lines, at)
        for dialect in _dialects(line):
            cells = dialect.split(line)
            if not any(cells) or _count_numbers(cells[:_FIRST_VALUES]) > _MOST_NUMBERS:
                continue
            if dialect.delimiter == " " and not _heads_numbers(cells, lines[at + 1 : at + 3]):
                continue
            yield PossibleHeader(cells, partial(TextTable, decoder, dialect, lines, at, hints))


def _header_line(lines: list[str], at: int) -> str:
    """The line at this position, ready to be split as a header.

    ZPlot spaces its headings out inside one pair of quotes. Such a line gets its rows' delimiter.
    """
    line = lines[at]
    quoted = re.fullmatch(r'\s*"([^"]+)"\s*', line)
    if not quoted or at + 1 == len(lines):
        return line
    dialect = next(_dialects(lines[at + 1]))
    below = dialect.split(lines[at + 1])
    if len(below) < _FEWEST_NUMBERS or not all(map(is_number, below)):
        return line
    wide_gap, gap_before_no_unit = r"\s{2,}|\t", r"\s+(?![(\[])"
    for gap in (wide_gap, gap_before_no_unit):
        headings = re.split(gap, quoted[1].strip())
        if len(headings) == len(below):
            if dialect.delimiter == " ":
                headings = [heading.replace(" ", "") for heading in headings]
            return dialect.delimiter.join(headings)
    return line


def first_unheaded_row(path: Path, hints: Hints) -> int | None:
    """The row at which a file's rows of numbers begin, if no row of headings stands above them."""
    above: list[list[str]] = []
    for row_number, line in enumerate(_opening_lines(Decoder(path, hints.encoding)), 1):
        splits = ([cell for cell in dialect.split(line) if cell] for dialect in _dialects(line))
        cells = max(splits, key=_share_of_numbers)
        numbers = _count_numbers(cells)
        if numbers >= _FEWEST_NUMBERS and numbers > len(cells) / 2:
            # A row of units may stand between the headings and the numbers.
            is_headed = any(len(row) >= numbers for row in above[-2:])
            return None if is_headed else row_number
        if cells:
            above.append(cells)
    return None


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _share_of_numbers(cells: list[str]) -> float:
    return _count_numbers(cells) / max(len(cells), 1)


def _heads_numbers(cells: list[str], below: list[str]) -> bool:
    """Words between spaces are usually a sentence; they are a header above as many numbers."""
    rows = [line.split() for line in below]
    return any(len(row) == len(cells) and _count_numbers(row) >= _FEWEST_NUMBERS for row in rows)
