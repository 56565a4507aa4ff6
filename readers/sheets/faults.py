"""What is wrong with a sheet's rows. It is gathered as data, and put into words at the end."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from cellgrade.readers.schema import add_text
from cellgrade.readers.sheets.values import is_written
from cellgrade.readers.tables.parsing import parse_text

#: The column that tells of a fault. A `hazard` sets the cell aside. A `problem` keeps the row from
#: being graded. A `label_fault` costs only its capacity. A `note` costs nothing.
Effect = Literal["hazard", "problem", "label_fault", "note"]
LABEL_FAULT: Effect = "label_fault"
#: A column of what concerns a whole sheet: one warning a line, on the first row that was read.
WARNINGS = "sheet_warnings"

#: A message quotes at most so many characters of a value.
LONGEST_QUOTE = 40
_MOST_LISTED = 20


@dataclass(frozen=True)
class Fault:
    effect: Effect
    rows: pd.Index
    #: The same for all the rows, or one for each.
    cause: str | pd.Series
    #: The column that is at fault, whose values are quoted.
    values: pd.Series | None


class Faults:
    """The faults of one chunk of rows."""

    def __init__(self) -> None:
        self._found: list[Fault] = []
        #: What concerns the sheet as a whole.
        self.warnings: list[str] = []

    def add(self, effect: Effect, where: pd.Series, cause: str | pd.Series) -> None:
        if where.any():
            self._found.append(Fault(effect, where.index[where], cause, None))

    def flag(self, effect: Effect, given: pd.Series, wrong: pd.Series, cause: str) -> None:
        """A fault in the wrong values of a column. A blank has none, and no value has two."""
        rows = wrong.index[wrong]
        rows = rows[is_written(given[rows])]
        for fault in self._found:
            same_column = fault.values is not None and fault.values.name == given.name
            if same_column and fault.effect == effect:
                rows = rows.difference(fault.rows)
        if len(rows):
            self._found.append(Fault(effect, rows, cause, given))

    def warn(self, cause: str) -> None:
        self.warnings.append(cause)

    def has(self, effect: Effect, index: pd.Index) -> pd.Series:
        """Which of these rows have a fault with this effect."""
        found = pd.Series(False, index)
        for fault in self._found:
            if fault.effect == effect:
                found[fault.rows] = True
        return found

    def words(self, effect: Effect, index: pd.Index) -> pd.Series:
        """Each row's faults with this effect; empty where it has none."""
        said = pd.Series("", index, dtype="str")
        for fault in self._found:
            if fault.effect == effect:
                words = pd.Series(fault.cause, fault.rows, dtype="str")
                if fault.values is not None:
                    quoted = parse_text(fault.values[fault.rows]).str.slice(0, LONGEST_QUOTE)
                    words = f"{fault.values.name} is '" + quoted + "', " + words
                said[fault.rows] = add_text(said[fault.rows], words.str.removesuffix(", "))
        return said


def text_column(table: pd.DataFrame, name: str) -> pd.Series:
    """A column that only some tables have, empty wherever it says nothing."""
    return table.reindex(columns=[name])[name].astype("str").fillna("")


def take_warnings(table: pd.DataFrame) -> list[str]:
    """Remove the column of `WARNINGS` from a table of rows, and return them."""
    if WARNINGS not in table:
        return []
    return [line for lines in table.pop(WARNINGS).dropna().unique() for line in lines.splitlines()]


def listed(names: Iterable[object], most: int = _MOST_LISTED, between: str = ", ") -> str:
    """The first few, for a message.

    >>> listed(range(5), most=3)
    '0, 1, 2 and 2 more'
    """
    texts = list(map(str, names))
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return between.join(texts[:most]) + more
