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


def with_earlier_round(cells: pd.DataFrame, own: pd.DataFrame, warnings: list[str]) -> pd.DataFrame:
    """`own` is each cell's row in the earlier output. A file that is forgotten loses nothing."""
    cleared = (cells[CLEARED] + "; " + own[CLEARED].fillna("")).str.strip("; ")
    # A sign that a person has typed into the output is new, whatever was once cleared.
    earlier = own["hazard"].astype("str").fillna("")
    is_typed = (earlier != "") & (own["decision"] != "quarantine") & (cleared != "")
    earlier = earlier.mask(is_typed, earlier.str.replace(";", ",") + " again")
    # A sign that the files still show is given in today's words.
    gone = list(map(without_signs, earlier, cells["hazard"] + "; " + cleared))
    hazard = pd.Series(map(joined_signs, zip(cells["hazard"], gone, strict=True)), cells.index)
    if (only_earlier := (hazard != "") & (cells["hazard"] == "")).any():
        names = listed(cells["cell_id"][only_earlier])
        warnings.append(f"in quarantine by the earlier output alone: {names}. {TO_CLEAR}")

    is_lost = (own["basis"] == "measured") & cells["soh"].isna() & (cells["problem"] == "")
    is_lost &= ~cleared.map(clears_capacity).astype(bool)
    is_lost &= own["written_ah"].notna() & cells["nominal_ah"].notna()
    if is_lost.any():
        names = listed(cells["cell_id"][is_lost])
        warnings.append(f"measured by the earlier output alone: {names}. {TO_WITHDRAW}")
    return cells.assign(
        hazard=hazard.astype("str"),
        capacity_ah=cells["capacity_ah"].mask(is_lost, own["written_ah"]),
        soh=cells["soh"].mask(is_lost, (own["written_ah"] / cells["nominal_ah"]).round(9)),
        measured_in=cells["measured_in"].mask(is_lost, own[PLACE]),
        earlier_decision=own["decision"].astype("str").fillna(""),
        earlier_basis=own["basis"].astype("str").fillna(""),
        earlier_final=own["final"].eq(True) & ~own["decision"].isin(["retest", "rejected"]),
        earlier_threshold=own["threshold"],
    )


def uncleared(cells: pd.DataFrame) -> list[str]:
    """A warning for each cell that a person has tried to clear, and that is still in quarantine."""
    warnings = []
    for cell in cells[(cells[CLEARED] != "") & (cells["hazard"] != "")].to_dict("records"):
        if not all(map(clears_capacity, each_sign(cell[CLEARED]))):
            names = ", ".join(repr(sign_name(sign)) for sign in each_sign(cell["hazard"]))
            warnings.append(f"{cell['cell_id']} stays in quarantine for {names}. {TO_CLEAR}")
    return warnings
