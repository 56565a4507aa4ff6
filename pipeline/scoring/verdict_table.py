"""The table of verdicts that `grade` and `sort` both write."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cellgrade.models.life.forecast import LIFE_COLUMNS
from cellgrade.readers.schema import add_text

COLUMNS = [
    *("cell_id", "source", "model", "soh", "soh_low", "soh_high", "capacity_ah"),
    *("resistance_ohm", "p_repurpose", "decision", "grade", "reason"),
    *("soc_estimate_pct", "chemistry_estimate"),
]
TEXT_COLUMNS = ("cell_id", "source", "model", "decision", "grade", "reason", "chemistry_estimate")
SOH_DIGITS = 4

#: What a row says of its cell whatever its verdict.
_KNOWN = ("cell_id", "source", "model", "resistance_ohm", "soc_estimate_pct", "chemistry_estimate")
_CAPACITY_DIGITS = 5
_DIGITS = {
    **dict.fromkeys(["soh", "soh_low", "soh_high", "p_repurpose"], SOH_DIGITS),
    **dict.fromkeys(LIFE_COLUMNS, 0),
    "resistance_ohm": 7,
    "soc_estimate_pct": 1,
}


def verdict_table(
    cells: pd.DataFrame,
    verdicts: Iterable[pd.DataFrame],
    notes: pd.Series,
    columns: list[str] = COLUMNS,
) -> pd.DataFrame:
    """One row for each of the cells. A safety sign overrules every verdict.

    Args:
        cells: Each has its id, `nominal_ah`, `problem` and `hazard`, and any other of the `columns`
            that no verdict changes.
        verdicts: Each has some of the columns for some of the cells, and overrules those before it.
            A cell that is in none is rejected for its problem.
        notes: What is added to each cell's reason.
        columns: The columns of the table.
    """
    table = pd.DataFrame(np.nan, cells.index, columns).assign(
        **cells.filter(_KNOWN), decision="rejected", grade="", reason=cells["problem"]
    )
    for each in verdicts:
        if len(each):
            table.loc[each.index, each.columns] = each
    is_unsafe = cells["hazard"] != ""
    if is_unsafe.any():
        reason = add_text(cells["hazard"] + ": set it aside", cells["problem"])
        table.loc[is_unsafe, "reason"] = reason
        table.loc[is_unsafe, ["decision", "grade", "p_repurpose"]] = ["quarantine", "", 0.0]
    table["reason"] = add_text(table["reason"], notes)
    estimated_ah = table["soh"].round(SOH_DIGITS) * cells["nominal_ah"]
    table["capacity_ah"] = table["capacity_ah"].fillna(estimated_ah.round(_CAPACITY_DIGITS))
    return table.round(_DIGITS)
