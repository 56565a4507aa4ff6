"""The PulseBat workbooks (Tao, Ma and others): which holds a cell type, and their cells' ids."""

from __future__ import annotations

import math
from pathlib import Path

import pandas as pd

from cellgrade.readers.errors import InputError
from cellgrade.readers.files import read_pulse_table
from cellgrade.readers.spellings import chemistries, pulse_workbook_facts

#: The first publication, to 50 % charge; then those with every charge level, the retest campaign
#: and other widths: LFP cells without ids, and the rest with them.
FOLDERS = ("pulsebat", "pulsebat_lfp", "pulsebat_full")

_VOLTAGES = [f"u{number}" for number in range(1, 22)]
_SAME_V = 1e-4


def find_workbooks(
    root: Path, chemistry: str, nominal_ah: float, width_s: float = 5.0
) -> list[Path]:
    """The workbook to read, then any other copy that names the same cells; empty if there is none.

    They are found by name, as `NMC_21Ah_W_5000.xlsx`: chemistry, capacity, width in milliseconds.
    """
    chemistry = chemistries(pd.Series([chemistry], dtype="str")).iloc[0]
    first, unnamed, full = (_by_width(root / folder, chemistry, nominal_ah) for folder in FOLDERS)
    named = first | full
    if width_s not in unnamed:
        return [named[width_s]] if width_s in named else []
    return [unnamed[width_s], *([named.get(width_s, named[max(named)])] if named else [])]


def read_pulsebat(root: Path, workbooks: list[Path]) -> pd.DataFrame:
    """The tests at every charge level, of both campaigns, from what `find_workbooks` returned."""
    table = _rows(workbooks[0])
    if len(workbooks) > 1:
        table = _with_ids(table, _rows(workbooks[1]), *workbooks)
    return table.assign(source=workbooks[0].relative_to(root).as_posix())


def _by_width(folder: Path, chemistry: str, nominal_ah: float) -> dict[float, Path]:
    found: dict[float, Path] = {}
    for path in sorted(folder.glob("[!.~]*")):
        facts = pulse_workbook_facts(path)
        if facts.get("chemistry") == chemistry and math.isclose(facts["nominal_ah"], nominal_ah):
            first = found.setdefault(facts["pulse_width_s"], path)
            if first != path:
                raise InputError(path, f"is of the same type and width as {first.name}: keep one")
    return found


def _rows(path: Path) -> pd.DataFrame:
    table = read_pulse_table(path)
    return table.assign(campaign=table["campaign"].replace("", "grid"))


def _with_ids(
    table: pd.DataFrame, named: pd.DataFrame, path: Path, named_path: Path
) -> pd.DataFrame:
    """Take the ids from the other copy, where a cell's capacity and voltages must be the same."""
    keys = ["capacity_ah", "soc_pct"]
    ours, theirs = (
        rows[rows["campaign"] == "grid"].round({"capacity_ah": 4}) for rows in (table, named)
    )
    pairs = ours.merge(theirs, on=keys, suffixes=("", "_named"))
    ids = pairs[["cell_id", "cell_id_named"]].drop_duplicates().set_index("cell_id").iloc[:, 0]
    disagree = f"does not agree with its copy {named_path}"
    if not (ids.is_unique and ids.index.is_unique and table["cell_id"].isin(ids.index).all()):
        raise InputError(path, f"{disagree}: their cells cannot be paired by capacity")
    if pairs["pulse_width_s"].equals(pairs["pulse_width_s_named"]):
        gaps = pairs[_VOLTAGES] - pairs[[f"{name}_named" for name in _VOLTAGES]].to_numpy()
        differing = pairs[(gaps.abs() > _SAME_V).any(axis=1)]
        if len(differing):
            first = differing.iloc[0]
            place = f"cell {first['cell_id_named']} at {first['soc_pct']:g} %"
            raise InputError(path, f"{disagree}: the voltages differ", place)
    note = table["note"].str.replace(r"(; )?the workbook has no ids[^;]*", "", regex=True)
    return table.assign(cell_id=table["cell_id"].map(ids), note=note.str.strip("; "))
