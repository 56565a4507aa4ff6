"""Telling a user's own sheet from a cycler's log."""

from __future__ import annotations

from pathlib import Path

from cellgrade.readers.errors import InputError
from cellgrade.readers.headers import find_column
from cellgrade.readers.hints import Hints
from cellgrade.readers.impedance import is_spectrum_header
from cellgrade.readers.pulse_table.pulse_rows import is_pulse_header
from cellgrade.readers.sheets.columns import id_column, is_output
from cellgrade.readers.sheets.finding import cell_sheets
from cellgrade.readers.step_log import is_step_header
from cellgrade.readers.tables.containers import identify
from cellgrade.readers.tables.reading import open_tables
from cellgrade.readers.timeseries.roles import is_series_header

#: With more rows than this to each id, they are samples.
_MOST_ROWS_A_CELL = 10


def is_own_sheet(path: Path, hints: Hints) -> bool:
    """Whether a file plainly lists cells. A log that lacks a column may number its rows too."""
    try:
        if is_cycler_log(path, hints):
            return False
        table = cell_sheets(path, hints)[0][0]
    except InputError:
        return False
    if is_pulse_header(table.columns) or is_spectrum_header(table.columns):
        return False
    is_named = hints.id_column or id_column(table.columns, last_resort=False)
    is_timed = find_column(table.columns, "time", "testtime", "totaltime", "steptime", "t")
    if is_output(table.columns) or (is_timed and not is_named):
        return False
    key = str(id_column(table.columns, hints.id_column))
    try:
        ids = table.read([key])[key]
    except InputError:  # reading it as a sheet tells what is wrong with it
        return True
    return bool(len(ids) <= _MOST_ROWS_A_CELL * ids.nunique())


def is_our_output(path: Path) -> bool:
    """Whether `grade`, `sort` or `match` wrote the file."""
    try:
        return identify(path) != "neware" and any(open_tables(path, is_output))
    except InputError:
        return False


def is_cycler_log(path: Path, hints: Hints) -> bool:
    """A meter's sheet may have a time, a voltage and a current too, but each row names a cell."""

    def is_log_header(cells: list[str]) -> bool:
        return is_step_header(cells) or is_series_header(cells, hints)

    if identify(path) == "neware":
        return True
    table = next(open_tables(path, is_log_header, hints), None)
    if table is None:
        return False
    key = id_column(table.columns, hints.id_column)
    if not key:
        return True
    ids = table.read([key])[key]
    numbers_the_samples = table.numbers(ids).notna().all() and "cell" not in key.lower()
    return bool(numbers_the_samples or len(ids) > _MOST_ROWS_A_CELL * ids.nunique())
