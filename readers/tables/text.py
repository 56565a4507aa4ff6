"""Delimited text: encodings, delimiters, title rows and ragged lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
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
    FAULT,
    HEADER_ROWS,
    IsHeader,
    Table,
    is_footer,
    is_number,
    widest_header,
    with_units,
)
from cellgrade.readers.tables.parsing import decimal_mark

_DELIMITERS = ("\t", ";", ",", "|", " ")
_GAMRY_SETTING = re.compile(r"[A-Z][A-Z\d_]+\W+[A-Z]{4,}\b")  # a name and a type; no header
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")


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
    marks = sorted(_DELIMITERS[:-1], key=line.count, reverse=True)
    for delimiter in [mark for mark in marks if mark in line] or [",", " "]:
        wrapped = delimiter in line and len(_Dialect(delimiter, False).split(line)) == 1
        yield _Dialect(delimiter, wrapped and line.startswith('"'))


class TextTable(Table):
    """The table of a text file."""

    is_text = True

    def __init__(
        self, decoder: Decoder, dialect: _Dialect, lines: list[str], at: int, hints: Hints
    ) -> None:
        header = dialect.split(lines[at])
        header[0] = header[0].lstrip("~# ") or header[0]
        rows = [dialect.split(line) for line in lines[at + 1 : at + 200]]
        joined = with_units(header, rows[0]) if rows else None
        super().__init__(decoder.path, joined or header)
        self._decoder, self._dialect, self._skip = decoder, dialect, at + 1 + bool(joined)
        widths = Counter(len(row) for row in rows if any(row))
        usual = widths.most_common(1)[0][0] if widths else 0
        self._width = max(min(usual, MAX_COLUMNS), len(self.columns))
        self._full = min(usual, len(self.columns)) if widths.total() > 2 else len(self.columns)
        self.decimal = hints.decimal or decimal_mark(cell for row in rows[:60] for cell in row)
        self._sample = [row for row in rows[bool(joined) :] if len(row) >= len(self.columns)]
        self._floats: set[str] = set()
        spilt = [row for row in rows if any(row[len(header) :])]
        if dialect.delimiter == "," and len(spilt) > widths.total() / 2 and not self.decimal:
            raise self.error(
                f"has {len(spilt[0])} values under {len(header)} headings: commas seem to mark "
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
                is_last = self._decoder.finished and not self.keeps_footer
                if is_last and not (block := self._without_footer(block)):
                    break
                frame = self._parse(self._dialect.plain(block), columns, first_row)
                first_row += len(frame)
                blank = _blank_rows(frame)
                if not blank.all():
                    yield frame[~blank] if blank.any() else frame

    def _without_footer(self, block: bytes) -> bytes:
        end = len(block)
        for _ in range(5):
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
        positions = [self.columns.index(column) for column in columns]
        split, width, rows = _Dialect(self._dialect.delimiter, False).split, len(self.columns), []
        for number, line in lines.items():
            if _CONTROL.search(line):
                raise self.error("the file is corrupt: binary data among the text", number)
            if "\n" in line.strip() and line.count('"') % 2:
                raise self.error("a quotation mark opens here and never closes", number)
            cells = split(line)
            short = any(cells) and len(cells) < self._full and not self.allows_short_rows
            misfit = short or any(cells[self._width :])
            fault = f"has {len(cells)} values under {width} headings" if misfit else None
            cells += [""] * width
            rows.append([*(cells[position] or None for position in positions), fault])
        frame = pd.DataFrame(rows, index=list(lines), columns=[*columns, FAULT], dtype="str")
        return frame.assign(
            **{name: self.numbers(frame[name]) for name in self._floats & {*columns}}
        )

    def _is_cut(self, block: bytes) -> bool:
        """Whether a last line with no line break lacks values, or digits that all above it have."""
        split = _Dialect(self._dialect.delimiter, False).split
        lines = block[-(1 << 17) :].decode(errors="replace").split("\n")[-30:]
        *above, last = (split(line) for line in lines)
        if len(last) < self._full:
            return any(last) and (len(last) > 1 or is_number(last[0]))
        column = [row[len(last) - 1] for row in above if len(row) == len(last)]
        decimals = {len(re.sub(r"^[^.,]*", "", cell)) for cell in column}
        padded = any(re.search(r"[.,]\d+0$", cell) for cell in column)
        if len(column) < 8 or len(decimals) > 1 or not padded:
            return False
        return len(re.sub(r"^[^.,]*", "", last[-1])) < decimals.pop()


def _blank_rows(frame: pd.DataFrame) -> np.ndarray:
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
    return head.split("\n", HEADER_ROWS + 200)[: HEADER_ROWS + 200]


def text_table(path: Path, is_header: IsHeader | None, hints: Hints) -> TextTable | None:
    """The table under the first line that passes for a header, if any does."""
    decoder = Decoder(path, hints.encoding)
    lines = _opening_lines(decoder)
    check_width(path, max(lines[0].count(mark) for mark in _DELIMITERS[:-1]) + 1)
    if is_header is None:
        sample = [line for line in lines[:200] if line.strip()] or lines
        usual = next(_dialects(sample[len(sample) // 2]))
        is_header = widest_header([usual.split(line) for line in sample])
    for at, line in enumerate(lines[:HEADER_ROWS]):
        if line.startswith(("{", "<?", "</")):  # Novonix's protocol, in JSON or XML
            continue
        if lines[0].startswith("EXPLAIN") and _GAMRY_SETTING.match(line):
            continue
        line = lines[at] = _delimited_like(line, lines[at + 1 : at + 2])
        for dialect in _dialects(line):
            cells = dialect.split(line)
            if not any(cells) or sum(map(is_number, cells[:8])) > 4:
                continue
            if dialect.delimiter == " " and not _heads_numbers(cells, lines[at + 1 : at + 3]):
                continue
            if is_header(cells):
                return TextTable(decoder, dialect, lines, at, hints)
    return None


def _delimited_like(line: str, below: list[str]) -> str:
    """A header that is spaced out inside one pair of quotes, as ZPlot's, in its rows' dialect."""
    if not (below and (quoted := re.fullmatch(r'\s*"([^"]+)"\s*', line))):
        return line
    dialect = next(_dialects(below[0]))
    numbers = dialect.split(below[0])
    if len(numbers) > 2 and all(map(is_number, numbers)):
        for blanks in (r"\s{2,}|\t", r"\s+(?![(\[])"):
            if len(headings := re.split(blanks, quoted[1].strip())) == len(numbers):
                spaced = dialect.delimiter == " "
                return dialect.delimiter.join(h.replace(" ", "") if spaced else h for h in headings)
    return line


def first_unheaded_row(path: Path, hints: Hints) -> int | None:
    """The row at which a file's rows of numbers begin, if no row of headings stands above them."""
    above: list[list[str]] = []
    for number, line in enumerate(_opening_lines(Decoder(path, hints.encoding)), 1):
        splits = ([cell for cell in dialect.split(line) if cell] for dialect in _dialects(line))
        cells = max(splits, key=lambda split: sum(map(is_number, split)) / max(len(split), 1))
        numbers = sum(map(is_number, cells))
        if numbers > max(2, len(cells) / 2):
            return None if any(len(row) >= numbers for row in above[-2:]) else number
        above += [cells] * bool(cells)
    return None


def _heads_numbers(cells: list[str], below: list[str]) -> bool:
    """Words between spaces are usually a sentence; they are a header above as many numbers."""
    rows = [line.split() for line in below]
    return any(len(row) == len(cells) and sum(map(is_number, row)) > 2 for row in rows)
