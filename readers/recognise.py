"""Finds the tables of a file that we know by their header, or says what is missing."""

from __future__ import annotations

import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from cellgrade.readers.errors import InputError
from cellgrade.readers.headers import is_unit, list_columns
from cellgrade.readers.hints import Hints
from cellgrade.readers.impedance import is_spectrum_header
from cellgrade.readers.pulse_table.pulse_rows import is_pulse_header
from cellgrade.readers.pulse_table.pulse_sheets import pulse_sheets
from cellgrade.readers.step_log import is_step_header
from cellgrade.readers.tables.containers import identify
from cellgrade.readers.tables.layout import Table, count_filled
from cellgrade.readers.tables.reading import open_tables
from cellgrade.readers.tables.text import first_unheaded_row
from cellgrade.readers.timeseries.roles import find_roles, is_series_header, rest_column

_HEADER_ADVICE = (
    "add a header row above the first row of numbers, with a heading for each column, among them "
    "Time (s), Voltage (V) and Current (A), or whatever their units are"
)
#: How cyclers begin the names of the sheets that hold their data. The other sheets are summaries.
_VENDOR_SHEETS = (r"(?i)record|detail(?!vol|temp)|channel", "工步层", "记录|详细")


def _is_vendors(sheet: str) -> bool:
    return any(re.match(pattern, sheet) for pattern in _VENDOR_SHEETS)


def _vendor_sheets(names: list[str]) -> list[str]:
    for pattern in _VENDOR_SHEETS:
        if chosen := [name for name in names if re.match(pattern, name)]:
            return chosen
    return pulse_sheets(names)


def _other_sheets(names: list[str]) -> list[str]:
    return [name for name in names if name not in _vendor_sheets(names)]


def recognised_tables(path: str | PathLike[str], hints: Hints) -> Iterator[Table]:
    """At least one pulse table, step log, time series or spectrum; or an `InputError`."""

    def is_known(cells: list[str]) -> bool:
        if count_filled(cells) < 2:
            return False
        return (
            is_step_header(cells)
            or is_pulse_header(cells)
            or is_series_header(cells, hints)
            or is_spectrum_header(cells)
        )

    def is_rest(cells: list[str]) -> bool:  # last, for a rest may only open a longer file
        return bool(rest_column(cells)) and is_series_header(cells, hints, needed=2)

    for test, choose in ((is_known, _vendor_sheets), (is_known, _other_sheets), (is_rest, list)):
        tables = open_tables(path, test, hints, choose)
        if first := next(tables, None):
            yield first
            yield from tables
            return
    raise _explain(path, hints)


def later_sheets(
    first: Table, others: Iterator[Table], hints: Hints
) -> tuple[list[Table], list[str]]:
    """The sheets that may carry on a time series, and a note of the others.

    `others` are the rest of `recognised_tables`. A sheet with most of the same headings counts
    even if it lacks a reading, so that it is refused and not passed over.
    """
    found = [table for table in others if is_series_header(table.columns, hints)]
    if not first.sheet or hints.sheet or _is_vendors(first.sheet):
        return found, []
    read = {table.sheet for table in (first, *found)}
    unread: list[str] = []

    def choose(names: list[str]) -> list[str]:
        unread.extend(name for name in names if name not in read)
        return unread

    def is_alike(cells: list[str]) -> bool:
        return len(set(cells) & set(first.columns)) > len(first.columns) / 2

    found += open_tables(first.path, is_alike, hints, choose)
    if not unread:
        return found, []
    return found, [f"sheets with no time series were not read: {', '.join(unread)}"]


def _explain(path: str | PathLike[str], hints: Hints) -> InputError:
    def is_nearly(cells: list[str]) -> bool:
        of_units = sum(map(is_unit, cells)) > count_filled(cells) / 2
        return not of_units and is_series_header(cells, hints, needed=2)

    for nearly in open_tables(path, is_nearly, hints):
        find_roles(nearly, hints, [])  # it raises, naming the column that is missing
    if identify(Path(path)) == "text" and (row := first_unheaded_row(Path(path), hints)):
        return InputError(path, f"the numbers have no header; {_HEADER_ADVICE}", f"row {row}")
    for table in open_tables(path, None, hints):
        listed = list_columns(table.columns)
        return table.error(
            f"no time, voltage and current columns, nor u1 to u21, among: {listed}; name them "
            "with time_column, voltage_column and current_column. A sheet with one row a cell "
            "needs `cellgrade sort` or --kind table, and --id-column if its ids have an odd heading"
        )
    return InputError(path, f"holds no table with a header; {_HEADER_ADVICE}")
