"""Rows of a sheet that are no cells: sums, averages and jottings under the table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.readers.sheets.values import is_written
from cellgrade.readers.tables.layout import Table

_SUMMARY = (
    r"(?:(?:sub|grand )?totals?|summe?|mean|average|avg|mittelwert|median|min|max|minimum|maximum"
    r"|highest|lowest|best|worst|range|spread|ø|⌀|\(blank\)"
    r"|count|std ?dev|stdev|```|合计|总计|平均值?)(?:[ (][^\d]*)?[:=.]?"
)
#: Jottings are looked for in this many rows at the end.
_LAST_ROWS = 60
#: A jotting fills at most this share of the columns that a cell's row does.
_SPARSE = 0.6
#: A rounded sum or mean is within this share of the true one.
_ROUNDED = 3e-4
#: And it is within this of the true one, if it is shown as a whole number, or with decimals.
_WHOLE_ROUNDING, _DECIMAL_ROUNDING = 0.5, 0.005
#: In the shape of an id, these stand for any run of letters and any run of digits.
_LETTERS, _DIGITS = "a", "9"
_NUMBER_SHAPES = (_DIGITS, f"{_DIGITS}.{_DIGITS}")


def scratch_rows(table: Table, rows: pd.DataFrame, ids: pd.Series) -> pd.Series:
    """Where the rows are no cells. `ids` is what each has in the column of ids."""
    scratch = ids.str.lower().str.fullmatch(_SUMMARY)
    scratch |= _are_titles(rows, ids)
    last = rows.tail(2 * _LAST_ROWS)
    filled = last.apply(is_written).sum(axis=1)
    usual = filled[ids[last.index] != ""].median()
    shapes = _shapes(ids[last.index])
    # From the end upwards, for as long as the rows look unlike those of the table above them.
    for row in reversed(last.index[1:][-_LAST_ROWS:]):
        above = last.index[last.index < row]
        is_sparse = filled[row] <= _SPARSE * usual
        if ids[row] == "":
            is_cell = not (is_sparse or _follows_gap(row, above) or _sums_up(table, rows, row))
        else:
            is_cell = not scratch[row] and not _is_jotting(row, shapes, is_sparse)
        if is_cell:
            break
        scratch[row] = True
    return scratch


def _shapes(ids: pd.Series) -> pd.Series:
    """`AB-012` and `C-7` have one shape."""
    shapes = ids.str.replace(r"[A-Za-z]+", _LETTERS, regex=True)
    return shapes.str.replace(r"\d+", _DIGITS, regex=True)


def _are_titles(rows: pd.DataFrame, ids: pd.Series) -> pd.Series:
    """Rows with nothing but some words that are unlike any id, as above each box of cells."""
    is_title = ids.str.contains(" ")
    if is_title.any():
        is_title &= rows.notna().sum(axis=1) == 1
        of_cells = ids[~is_title]
        is_title &= len(of_cells) > 2 and not of_cells.str.contains(" ").any()
    return is_title


def _follows_gap(row: int, above: pd.Index) -> bool:
    return row - above[-1] > 1


def _is_jotting(row: int, shapes: pd.Series, is_sparse: bool) -> bool:
    """Whether the row's id is unlike those of the table: a number, or words without one.

    Only several words count directly under the table. Anything else must stand under an empty row.
    """
    shape = shapes[row]
    is_several_words = " " in shape
    is_no_id = is_several_words or shape in _NUMBER_SHAPES
    up_to_row = shapes.index[shapes.index <= row]
    # The table may end above any row that follows an empty one.
    table_ends = list(up_to_row[1:][np.diff(up_to_row) > 1])
    if is_several_words:
        table_ends.append(row)
    for end in table_ends:
        of_table = shapes[(shapes.index < end) & (shapes != "")]
        if of_table.empty or shape in set(of_table):
            continue
        lacks_number = _DIGITS not in shape and of_table.str.contains(_DIGITS).all()
        if lacks_number or (is_sparse and is_no_id):
            return True
    return False


def _sums_up(table: Table, rows: pd.DataFrame, row: int) -> bool:
    """Whether a value of the row is the sum or the mean of the different values above it."""
    for _, values in rows.loc[:row].items():
        numbers = table.numbers(values)
        above = numbers.iloc[:-1].dropna()
        rounding = _WHOLE_ROUNDING if numbers[row] % 1 == 0 else _DECIMAL_ROUNDING
        gap = np.abs(numbers[row] - np.array([above.sum(), above.mean()])).min()
        if above.nunique() > 2 and gap <= min(rounding, _ROUNDED * abs(numbers[row])):
            return True
    return False
