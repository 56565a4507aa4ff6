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
    soh = capacity_ah / nominal_ah
    wrong = is_too_large(capacity_ah, nominal_ah) | (soh < DEAD_SOH)
    why = pd.Series("", capacity_ah.index, dtype="str")
    for row in why.index[wrong]:
        cell = "any cell" if np.isnan(soh[row]) else f"a cell of {nominal_ah[row]:g} Ah"
        mistake = _likely_mistake(soh[row])
        why[row] = f"{capacity_ah[row]:.4g} Ah is impossible for {cell}: {mistake}"
    return why


def _likely_mistake(soh: float) -> str:
    """The mistake whose factor is nearest to this SOH, on a logarithmic scale."""
    if np.isnan(soh):  # too large for any cell
        return _MISTAKES[max(_MISTAKES)]
    soh = max(soh, min(_MISTAKES))  # zero has no logarithm
    return _MISTAKES[min(_MISTAKES, key=lambda factor: abs(np.log(soh / factor)))]


def without_impossible_labels(table: pd.DataFrame) -> pd.DataFrame:
    """The tests without the labels that no cell can have, now that the nominal capacity is known.

    A stated label says nothing of the test, so the test stays, with a note.
    """
    fault = text_column(table, LABEL_FAULT)
    wrong = is_impossible(table["capacity_ah"], table["nominal_ah"])
    if wrong.any():
        place = table.reindex(columns=[PLACE])[PLACE].astype("str").fillna(table["source"])
        why = impossible(table["capacity_ah"][wrong], table["nominal_ah"][wrong])
        fault = add_text(fault, place[wrong] + ": " + why, wrong)
        table = table.assign(**{name: table[name].mask(wrong) for name in LABELS})
    if (fault == "").all():
        return table
    note = add_text(table["note"], "its label is ignored (" + fault + ")", fault != "")
    return table.assign(**{LABEL_FAULT: fault}, note=note)
