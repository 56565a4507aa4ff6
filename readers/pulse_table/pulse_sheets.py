"""Pulse tables over several sheets: which sheets to read, and which rows are the same cell."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cellgrade.readers.headers import squash
from cellgrade.readers.hints import Hints
from cellgrade.readers.pulse_table.pulse_rows import PulseRows, is_pulse_header
from cellgrade.readers.schema import add_text, complete
from cellgrade.readers.tables.layout import Table

_COMBINED = ("socall", "all", "sheet1")


def _level(sheet: str) -> int | None:
    found = re.fullmatch(r"soc(\d+)", squash(sheet))
    return int(found[1]) if found else None


def _is_retest(sheet: str) -> bool:
    return re.fullmatch(r"soctestrandom|retests?", squash(sheet)) is not None


def pulse_sheets(names: list[str]) -> list[str]:
    """The sheets to read, in order, without the combined one where it repeats the others."""
    levels = sorted((name for name in names if _level(name)), key=lambda name: _level(name) or 0)
    others = [name for name in names if name not in levels]
    if levels:
        others = [name for name in others if squash(name) not in _COMBINED]
    return levels + sorted(others, key=_is_retest)


def checked_chunks(first: Table, others: Iterator[Table], hints: Hints) -> Iterator[pd.DataFrame]:
    """The completed rows of a file's pulse table, and of any further sheets that hold one."""
    if not is_pulse_header(first.columns):
        raise first.error("is not a pulse table: it has no columns u1 to u21")
    rows, empty = PulseRows(first, hints), True
    if first.sheet or "cell_id" not in rows.named:
        sheets = {first.sheet: list(rows)}
        for table in others:
            if is_pulse_header(table.columns):
                sheets[table.sheet] = list(PulseRows(table, hints))
        filled = {name: pd.concat(parts) for name, parts in sheets.items() if parts}
        chunks = iter([_join_sheets(filled)] if filled else [])
    else:
        chunks = iter(rows)
    for chunk in chunks:
        empty = False
        yield complete(chunk)
    if empty:
        raise first.error("the pulse table has a header but no rows")


def _join_sheets(sheets: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One table from the checked sheets, with campaigns, and with ids where they have none."""
    retests = [rows for name, rows in sheets.items() if _is_retest(name)]
    if retests or any(map(_level, sheets)):
        for name, rows in sheets.items():
            rows["campaign"] = rows["campaign"].replace(
                "", "retest" if _is_retest(name) else "grid"
            )
    for name, rows in sheets.items():
        if retests and squash(name) in _COMBINED:
            points = [f"u{point}" for point in range(1, 22)]
            repeats = pd.concat([*retests, rows])[points].duplicated().to_numpy()[-len(rows) :]
            sheets[name] = rows[~repeats].copy()
    unnamed = {name: rows for name, rows in sheets.items() if (rows["cell_id"] == "").all()}
    if unnamed:
        _number_cells(unnamed)
    return pd.concat(sheets.values(), ignore_index=True)


def _number_cells(sheets: dict[str, pd.DataFrame]) -> None:
    """Row order names the cells. No label has a say, so changing one changes no cell's tests."""
    first_name, first = next(iter(sheets.items()))
    digits = max(3, len(str(len(first))))
    numbers = np.array([f"{number:0{digits}}" for number in range(1, len(first) + 1)])
    below = first
    for name, rows in sheets.items():
        note = f"the workbook has no ids: cells are numbered by their row in {first_name}"
        if _level(first_name) and (_level(name) or _is_retest(name)) and len(rows) == len(first):
            rows["cell_id"] = numbers
        elif _level(first_name) and _level(name) and len(rows) <= len(below):
            _match_to_cells(rows, below)
            note += "; in sheets that lack some cells they are matched by order and voltages"
        else:
            prefix = f"{name}-" if len(sheets) > 1 else ""
            rows["cell_id"] = [f"{prefix}{row:0{digits}}" for row in range(1, len(rows) + 1)]
            note = "the table has no ids: each row is taken for a cell of its own"
            if "capacity_ah" in rows:  # keeps a cell's tests on one side of a split
                alike = rows.groupby("capacity_ah")["cell_id"].transform("first").fillna("")
                rows["group"] = rows["group"].where(rows["group"] != "", alike)
        rows["note"] = add_text(rows["note"], note)
        below = rows


def _match_to_cells(rows: pd.DataFrame, below: pd.DataFrame) -> None:
    """Weak cells drop out at high charge, and the rest keep their order from the level below.

    A row can go to a look-alike cell. Its capacity then differs from that cell's, so it loses its
    label, and training never sees a cell under another's id.
    """
    points = [name for name in rows.filter(regex=r"^u\d+$") if name in below]
    ours, theirs = (_shape(each[points].to_numpy()) for each in (rows, below))
    shift = np.zeros(len(points))
    for _ in range(4):  # one level of charge moves every cell's voltages much alike
        positions = _align(np.array([np.abs(row - shift - theirs).sum(axis=1) for row in ours]))
        shift = np.median(ours - theirs[positions], axis=0)
    rows["cell_id"] = below["cell_id"].to_numpy()[positions]
    if "capacity_ah" in rows and "capacity_ah" in below:
        differs = rows["capacity_ah"] != below["capacity_ah"].to_numpy()[positions]
        differs &= rows["capacity_ah"].notna()
        rows["note"] = add_text(
            rows["note"], "its capacity is not that cell's, so it is no label", differs
        )
        rows.loc[differs, rows.columns.intersection(["capacity_ah", "soh"])] = np.nan


def _shape(volts: np.ndarray) -> np.ndarray:
    """The steps between voltages, and the rested voltage with the weight of ten of them."""
    return np.nan_to_num(np.c_[np.diff(volts), 10 * volts[:, 0]])


def _align(costs: np.ndarray) -> np.ndarray:
    """A column for each row, in rising order, at the least total cost."""
    rows, end = costs.shape
    best = np.zeros((rows + 1, end + 1))
    best[1:, 0] = np.inf
    for row in range(rows):
        best[row + 1, 1:] = np.minimum.accumulate(best[row, :-1] + costs[row])
    positions = np.empty(rows, int)
    for row in reversed(range(rows)):
        positions[row] = end = int(np.argmin(best[row, :end] + costs[row, :end]))
    return positions
