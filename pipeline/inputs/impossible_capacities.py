"""Capacities that no cell can have, and the unit that would explain each."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.readers.schema import PLACE, add_text
from cellgrade.readers.sheets.faults import LABEL_FAULT, text_column
from cellgrade.readers.sheets.labels import DEAD_SOH, LABELS, is_impossible, is_too_large

#: Each mistake, by the SOH that it gives a sound cell.
_MISTAKES = {
    1000: "the time may be in ms (--time-unit ms), the current in mA (--current-unit mA), or a "
    "capacity in mAh",
    60: "the time may be in seconds, not minutes (--time-unit s), or a percentage taken for Ah",
    4: "the nominal capacity may be that of one of several cells in parallel, or wrong",
    1 / 60: "the time may be in minutes (--time-unit min)",
    1 / 1000: "the nominal capacity may be in mAh, or the current in A (--current-unit A)",
    1 / 3600: "the time may be in hours (--time-unit h)",
}


def impossible(capacity_ah: pd.Series, nominal_ah: pd.Series) -> pd.Series:
    """Why each capacity that a log shows cannot be true; empty where it can, or is unknown."""
    why, soh = pd.Series("", capacity_ah.index, dtype="str"), capacity_ah / nominal_ah
    wrong = is_too_large(capacity_ah, nominal_ah) | (soh < DEAD_SOH)
    for row in why.index[wrong]:
        ratio = 1000 if np.isnan(soh[row]) else max(soh[row], 1e-9)
        likely = min(_MISTAKES, key=lambda each: abs(np.log(ratio / each)))
        cell = "any cell" if np.isnan(soh[row]) else f"a cell of {nominal_ah[row]:g} Ah"
        why[row] = f"{capacity_ah[row]:.4g} Ah is impossible for {cell}: {_MISTAKES[likely]}"
    return why


def without_impossible_labels(table: pd.DataFrame) -> pd.DataFrame:
    """The tests without the labels that no cell can have, now that the nominal capacity is known.

    A stated label says nothing of the test, so the test stays, with a note.
    """
    fault = text_column(table, LABEL_FAULT)
    if (wrong := is_impossible(table["capacity_ah"], table["nominal_ah"])).any():
        place = table.reindex(columns=[PLACE])[PLACE].astype("str").fillna(table["source"])
        why = impossible(table["capacity_ah"][wrong], table["nominal_ah"][wrong])
        fault = add_text(fault, place[wrong] + ": " + why, wrong)
        table = table.assign(**{name: table[name].mask(wrong) for name in LABELS})
    if (fault == "").all():
        return table
    note = add_text(table["note"], "its label is ignored (" + fault + ")", fault != "")
    return table.assign(**{LABEL_FAULT: fault}, note=note)
