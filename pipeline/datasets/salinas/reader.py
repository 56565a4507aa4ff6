"""The characterisation and cycling tables, by cell and under plain names."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from cellgrade.pipeline.datasets.salinas.published_tables import (
    CHARACTERISATION,
    CYCLES,
    CYCLING,
    LAYOUTS,
    PACK,
    POSITION,
)
from cellgrade.readers.errors import InputError
from cellgrade.readers.tables.parsing import parse_numbers, parse_text

NOMINAL_AH = 2.6
#: The tables do not state it. Their dQ/dV peaks are whole multiples of 3 A s over a step of about
#: 30 mV, which fits 1 A sampled every 3 s; and Salinas and Kowal cycled such cells at 0.4C.
CURRENT_A = 1.0
#: What each column holds, inferred from its values. These x numbers are not those of the `cycle`
#: features. x29, x30 and y were found after storage and cycling, and are never read.
MEANINGS = {
    "x6": "arrival_v",
    "x9": "first_short",  # 1 where the authors saw a short circuit
    "x10": "charged_rest_v",
    "x11": "loaded_v",  # just into the discharge
    "x12": "peak_v",
    "x13": "peak_ah_per_v",
    "x14": "discharged_ah",
    "x15": "discharged_wh",
    "x16": "discharged_rest_v",
    "x20": "recharged_ah",
    "x22": "second_short",
}


def read_characterisation(root: Path) -> pd.DataFrame:
    """The `pack` of each cell and the columns of `MEANINGS`, indexed by cell id."""
    cells = _read(root, CHARACTERISATION, MEANINGS, may_be_blank=False)
    return cells.rename(columns=MEANINGS | {PACK: "pack"})


def read_cycling(root: Path) -> pd.DataFrame:
    """Each cell's SOH, in a column for each cycle from 1. It is NaN once the test has stopped."""
    cycles = map(str, range(1, CYCLES + 1))
    return _read(root, CYCLING, cycles, may_be_blank=True).drop(columns=PACK).rename(columns=int)


def _read(root: Path, file: str, numeric: Iterable[str], *, may_be_blank: bool) -> pd.DataFrame:
    """The pack and these columns of numbers, indexed by an id such as `L18-2`."""
    path, headings = root / file, list(numeric)
    table = LAYOUTS[file].read(path)
    if absent := [name for name in (PACK, POSITION, *headings) if name not in table]:
        raise InputError(path, f"has no column {absent[0]}: run `cellgrade fetch salinas`")

    def refuse(rows: pd.Series, heading: str, cause: str) -> None:
        if rows.any():
            raise InputError(path, cause, f"row {rows.idxmax()}, column {heading}")

    pack, position = parse_text(table[PACK]), parse_text(table[POSITION])
    ids = pack + "-" + position
    refuse(pack == "", PACK, "the pack is not named")
    refuse(ids.duplicated(), POSITION, "this cell is listed twice")
    columns = {PACK: pack}
    for heading in headings:
        columns[heading] = parse_numbers(table[heading], decimal=",")
        needed = table[heading].notna() | (not may_be_blank)
        refuse(needed & columns[heading].isna(), heading, "a number is needed")
    return pd.DataFrame(columns).set_axis(ids.rename("cell_id"))
