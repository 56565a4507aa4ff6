"""Measurements that lie far outside their own estimates, as a mistyped one does."""

from __future__ import annotations

import pandas as pd

from cellgrade.pipeline.sorting.lot_verdicts import Series
from cellgrade.readers.schema import add_text
from cellgrade.readers.sheets.faults import listed

#: A measurement is far off when it is this many times as far from its estimate as the end of the
#: interval is, and by more than this much SOH.
_INTERVALS, _LEAST_GAP = 2.0, 0.08
_MOST_NAMED = 10


def estimates(series: list[Series], cells: pd.DataFrame) -> pd.DataFrame:
    """Each cell's `soh`, `low` and `high`. Those of a measured cell were made without it."""
    found = pd.DataFrame(index=cells.index, columns=["soh", "low", "high"], dtype=float)
    for each in series:
        found.loc[each.rows, "soh"] = each.round.soh
        found.loc[each.rows, "low"] = each.round.soh_low
        found.loc[each.rows, "high"] = each.round.soh_high
    return found


def with_doubts(
    grades: pd.DataFrame, cells: pd.DataFrame, estimated: pd.DataFrame, warnings: list[str]
) -> pd.DataFrame:
    """The grades, where the reason of such a measurement asks for it to be checked."""
    gap = cells["soh"] - estimated["soh"]
    reach = (estimated["high"].where(gap > 0, estimated["low"]) - estimated["soh"]).abs()
    is_far = (gap.abs() > _INTERVALS * reach) & (gap.abs() > _LEAST_GAP) & (cells["soh"] > 0)
    far = gap[is_far].sort_values(ascending=False).index  # one that reads high does most harm
    if far.empty:
        return grades
    expected = (estimated["soh"] * cells["nominal_ah"])[far].map("{:.3g} Ah".format)
    each = (
        f"{cells['cell_id'][row]} has {cells['capacity_ah'][row]:g} Ah "
        f"({cells['measured_in'][row]}) against about {expected[row]}"
        for row in far
    )
    warnings.append(
        f"measured far from the estimate, so check the figure: {listed(each, _MOST_NAMED)}"
    )
    note = "check this capacity: it is far from the estimate of " + expected.astype("str")
    return grades.assign(reason=add_text(grades["reason"], note, is_far))
