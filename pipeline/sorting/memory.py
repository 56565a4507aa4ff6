"""What a lot keeps from the round before: its quarantines, its capacities and its verdicts."""

from __future__ import annotations

import pandas as pd

from cellgrade.pipeline.sorting.measured_capacities import TO_WITHDRAW
from cellgrade.readers.corrections import clears_capacity
from cellgrade.readers.schema import PLACE
from cellgrade.readers.sheets.columns import CLEARED
from cellgrade.readers.sheets.faults import listed
from cellgrade.readers.sheets.signs import each_sign, joined_signs, sign_name, without_signs

TO_CLEAR = (
    "To clear a sign, write its words under `cleared` in the newest sheet, and take it out of any "
    "file of your own"
)


def with_earlier_round(
    cells: pd.DataFrame, before: pd.DataFrame, warnings: list[str]
) -> pd.DataFrame:
    """`before` is each cell's row in the earlier output. A file that is forgotten loses nothing."""
    cleared = (cells[CLEARED] + "; " + before[CLEARED].fillna("")).str.strip("; ")
    cells = _with_earlier_hazards(cells, before, cleared, warnings)
    cells = _with_earlier_capacities(cells, before, cleared, warnings)
    return cells.assign(
        earlier_decision=before["decision"].astype("str").fillna(""),
        earlier_basis=before["basis"].astype("str").fillna(""),
        earlier_final=before["final"].eq(True) & ~before["decision"].isin(["retest", "rejected"]),
        earlier_threshold=before["threshold"],
    )


def _with_earlier_hazards(
    cells: pd.DataFrame, before: pd.DataFrame, cleared: pd.Series, warnings: list[str]
) -> pd.DataFrame:
    """Keep each sign of the earlier output, unless a person has cleared it."""
    earlier = before["hazard"].astype("str").fillna("")
    # A sign beside any other decision than quarantine was typed in by a person. It is new, so it
    # is reworded to differ from whatever was once cleared.
    is_typed = (earlier != "") & (before["decision"] != "quarantine") & (cleared != "")
    earlier = earlier.mask(is_typed, earlier.str.replace(";", ",") + " again")
    # A sign that the files still show is given once, in today's words.
    remembered = map(without_signs, earlier, cells["hazard"] + "; " + cleared)
    joined = [joined_signs(signs) for signs in zip(cells["hazard"], remembered, strict=True)]
    hazard = pd.Series(joined, cells.index, dtype="str")

    only_earlier = (hazard != "") & (cells["hazard"] == "")
    if only_earlier.any():
        names = listed(cells["cell_id"][only_earlier])
        warnings.append(f"in quarantine by the earlier output alone: {names}. {TO_CLEAR}")
    return cells.assign(hazard=hazard)


def _with_earlier_capacities(
    cells: pd.DataFrame, before: pd.DataFrame, cleared: pd.Series, warnings: list[str]
) -> pd.DataFrame:
    """Keep each measured capacity that no file gives any more, unless a person has withdrawn it."""
    is_gone = (before["basis"] == "measured") & cells["soh"].isna() & (cells["problem"] == "")
    is_withdrawn = cleared.map(clears_capacity).astype(bool)
    is_usable = before["written_ah"].notna() & cells["nominal_ah"].notna()
    kept = is_gone & ~is_withdrawn & is_usable
    if kept.any():
        names = listed(cells["cell_id"][kept])
        warnings.append(f"measured by the earlier output alone: {names}. {TO_WITHDRAW}")
    return cells.assign(
        capacity_ah=cells["capacity_ah"].mask(kept, before["written_ah"]),
        soh=cells["soh"].mask(kept, (before["written_ah"] / cells["nominal_ah"]).round(9)),
        measured_in=cells["measured_in"].mask(kept, before[PLACE]),
    )


def uncleared(cells: pd.DataFrame) -> list[str]:
    """A warning for each cell that a person has tried to clear, and that is still in quarantine."""
    warnings = []
    for cell in cells[(cells[CLEARED] != "") & (cells["hazard"] != "")].to_dict("records"):
        if not all(map(clears_capacity, each_sign(cell[CLEARED]))):
            names = ", ".join(repr(sign_name(sign)) for sign in each_sign(cell["hazard"]))
            warnings.append(f"{cell['cell_id']} stays in quarantine for {names}. {TO_CLEAR}")
    return warnings
