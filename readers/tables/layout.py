"""A table inside a file: its header is known, and its rows are read on demand."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from cellgrade.readers.errors import InputError
from cellgrade.readers.headers import is_unit, split_heading
from cellgrade.readers.tables.containers import check_width
from cellgrade.readers.tables.parsing import parse_numbers

IsHeader = Callable[[list[str]], bool]

#: How far down a header is looked for.
HEADER_ROWS = 1000
#: An extra column, present where a line of text does not fit the header: it says how.
FAULT = "\0fault"
CUT_SHORT = "the file is truncated: it ends in the middle of this row"
#: So many rows are taken as a sample of a table's shape, and so many of its decimal mark.
SHAPE_ROWS, DECIMAL_ROWS = 200, 60
#: A header fills at least this share of the columns that the usual row does.
_HEADER_SHARE = 0.6
#: In a row of units, at least one value in so many is a unit that we know.
_VALUES_PER_UNIT = 3


class Table(ABC):
    """Rows come as floats or text, blank as NaN, indexed by the row number that the user sees."""

    sheet = ""
    decimal: str | None = None
    #: The code page, where one had to be guessed.
    guessed_encoding = ""
    #: Whether the file is text, whose formula-like values carry an apostrophe.
    is_text = False
    #: Whether a line may leave off its last, blank values, as one that a person typed does.
    allows_short_rows = False
    #: Whether a closing `Total` row is given too, for a reader that tells what it leaves out.
    keeps_footer = False

    def __init__(self, path: Path, header: list[str]) -> None:
        while header and not header[-1]:
            header = header[:-1]
        check_width(path, len(header))
        self.path = path
        self.columns: list[str] = []
        seen: Counter[str] = Counter()
        for position, name in enumerate(header):
            name = name or f"Unnamed: {position}"
            self.columns.append(f"{name}.{seen[name]}" if seen[name] else name)
            seen[name] += 1
        #: As they are written, so that two may be the same.
        self.headings = header
        self._meanings = Counter(split_heading(name) for name in header)
        #: How many values a row usually has, which may be more than there are headings.
        self._width = len(header)

    def include_unheaded(self) -> None:
        """Give names to the columns beyond the last heading, in which people write remarks."""
        self.columns += [f"Unnamed: {at}" for at in range(len(self.columns), self._width)]

    @abstractmethod
    def chunks(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        """These columns, a bounded number of rows at a time. Wholly empty rows are left out."""

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        """These columns, whole."""
        parts = list(self.chunks(list(dict.fromkeys(columns))))
        if not parts:
            return pd.DataFrame(columns=list(dict.fromkeys(columns)), dtype="str")
        return pd.concat(parts) if len(parts) > 1 else parts[0]

    def read_samples(self, columns: Sequence[str], names: Collection[str]) -> pd.DataFrame:
        """As `read`, but faster: numbers may come parsed, except in the columns of `names`."""
        return self.read(columns)

    def numbers(self, values: pd.Series) -> pd.Series:
        """One of its columns as floats."""
        return parse_numbers(values, self.decimal)

    def place(self, row: int | None = None) -> str:
        """Where the table, or one of its rows, is in the file."""
        parts = [f"sheet {self.sheet}" if self.sheet else "", f"row {row}" if row else ""]
        return ", ".join(filter(None, parts))

    def error(self, cause: str, row: int | None = None) -> InputError:
        """An error that names this table."""
        return InputError(self.path, cause, self.place(row))

    def require_whole(self, rows: pd.DataFrame) -> None:
        """Refuse a file that ends in the middle of the last of these rows."""
        if FAULT in rows and rows[FAULT].iloc[-1] == CUT_SHORT:
            raise self.error(CUT_SHORT, rows.index[-1])

    def require_unique(self, columns: Sequence[str]) -> None:
        """Refuse to choose between two columns of one name."""
        for column in columns:
            if self._meanings[split_heading(column)] > 1:
                raise self.error(f"two columns are named {column!r}; rename or delete one")


class PossibleHeader(NamedTuple):
    """A row near the top of a file or a sheet, and a function that gives the table under it."""

    cells: list[str]
    table: Callable[[], Table]


def first_table(rows: Iterable[PossibleHeader], is_header: IsHeader) -> Table | None:
    """The table under the first row that passes for a header, if any does."""
    return next((row.table() for row in rows if is_header(row.cells)), None)


def count_filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, a time or a date."""
    return re.fullmatch(r"[+-]?[.,]?\d[\d.,:/ +-]*([eE][+-]?\d+)?", cell) is not None


def widest_header(rows: list[list[str]]) -> IsHeader:
    """With nothing known of the names: a row of words about as full as the rows below."""
    widths = sorted(count_filled(row) for row in rows if any(row))
    usual = widths[len(widths) // 2] if widths else 1
    fewest = max(_HEADER_SHARE * usual, min(usual, 2))

    def is_header(cells: list[str]) -> bool:
        has_words = any(cell and not is_number(cell) for cell in cells)
        return has_words and count_filled(cells) >= fewest

    return is_header


def with_units(header: list[str], below: list[str]) -> list[str] | None:
    """The header joined with the row below it, if that is a row of units."""
    filled = [cell for cell in below if cell]
    unit_like = sum(is_unit(cell) or cell == "-" for cell in filled)
    # Digatron has words of its own in the brackets, such as `[EIS]`.
    telling = [cell for cell in filled if not re.fullmatch(r"\[.*\]|\(.*\)", cell) or is_unit(cell)]
    if any(map(is_number, filled)) or unit_like < max(1, len(telling) / _VALUES_PER_UNIT):
        return None
    if unit_like == 1 and not re.search(r"[(\[]", "".join(filled)):  # perhaps a group named `A`
        return None
    units = [cell.strip("()[]-") for cell in below] + [""] * len(header)
    return [
        f"{name} ({unit})" if unit and not split_heading(name)[1] else name
        for name, unit in zip(header, units, strict=False)
    ]


def is_footer(cells: list[str]) -> bool:
    """Whether a row at the very end is empty, or a spreadsheet's sum of the rows above."""
    first = next((cell for cell in cells if cell), "")
    return (
        re.fullmatch(r"(?i)(totals?|summe|sum|mean|average|合计|总计|平均值?|```)?:?", first)
        is not None
    )
