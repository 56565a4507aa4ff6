"""The folders of the Stanford second-life diagnostic tests (Moy, Khan, Onori and others).

The workbooks are ordinary Arbin exports. This module says which cell and test each belongs to.
"""

from __future__ import annotations

import re
from pathlib import Path, PurePath
from typing import NamedTuple

from cellgrade.readers.errors import InputError
from cellgrade.readers.tables.parsing import parse_numbers
from cellgrade.readers.tables.reading import read_table

FOLDER = "stanford"
TESTS = "diagnostic_tests"
CAPACITY_TESTS = "Capacity_test_with_pulses"
LABELS = "info2.csv"
NOMINAL_AH = 4.85

_RPT = re.compile(r"RPT_(?:S-)?(\d+)", re.IGNORECASE)
_RUN = re.compile(r"(\d{8})_(?:sd_)?([a-z]\d+)_(?:RPT|EIS)", re.IGNORECASE)
#: These sweeps were made days after their cells' test 16, and a month before test 17.
_MISFILED = {"EIS_17-1": 16}


class Place(NamedTuple):
    """A workbook's cell, the number of its reference test, and anything odd about its path."""

    cell: str
    rpt: int
    note: str = ""


def locate(path: PurePath) -> Place:
    """Where a workbook belongs, by its folders: some file names give the wrong cell.

    >>> locate(PurePath("RPT_4/Capacity_test_with_pulses/20230228_W8_RPT/Channel_2/a.xlsx"))
    Place(cell='w8', rpt=4, note='')
    """
    if path.stem.endswith("_ALL"):
        raise InputError(path, "is a summary of several cells, without frequencies")
    folders = path.parts[-2::-1]  # from the innermost outwards
    rpt = next(filter(None, map(_RPT.fullmatch, folders)), None)
    run = next(filter(None, map(_RUN.match, folders)), None)
    if not (rpt and run):
        raise InputError(path, "is not under folders like RPT_5/.../20230322_g1_RPT")
    cell, number, notes = run[2].lower(), int(rpt[1]), []
    named = _RUN.match(path.name)
    if named and named[2].lower() != cell:
        notes.append(f"the file name says cell {named[2].lower()}, the folder {cell}")
    for folder in _MISFILED.keys() & folders:
        number = _MISFILED[folder]
        notes.append(f"filed under {folder}, but measured with test {number}")
    return Place(cell, number, "; ".join(notes))


def is_capacity_test(path: PurePath) -> bool:
    """Whether this is a capacity test's workbook. A failed export has no date in its name."""
    return CAPACITY_TESTS.lower() in map(str.lower, path.parts) and bool(_RUN.match(path.name))


def find_workbooks(root: Path) -> list[Path]:
    """Every workbook of the diagnostic tests under a root laid out like `data/raw/`."""
    found = (root / FOLDER / TESTS).rglob("*.xlsx")
    return sorted(path for path in found if not path.name.startswith("~$"))


def read_capacities(path: Path) -> dict[tuple[str, int], float]:
    """Ampere-hours by cell and test. The file's other columns give the label away."""
    names = ["Battery Name", "RPT Number", "Discharge Capacity"]
    table = read_table(path, lambda header: names[0] in header)
    if absent := [name for name in names if name not in table]:
        raise InputError(path, f"has no column {', '.join(absent)}")
    rpt, capacity = (parse_numbers(table[name]) for name in names[1:])
    bad = rpt.isna() | capacity.isna()
    if bad.any():
        raise InputError(path, "the test or its capacity is not a number", f"row {bad.idxmax()}")
    keys = zip(table[names[0]].str.lower(), rpt.astype(int), strict=True)
    return dict(zip(keys, capacity, strict=True))
