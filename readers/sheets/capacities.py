"""A sheet's nominal capacities and its labels, with whatever is wrong with them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.readers.sheets.columns import Layout, is_usual_capacity
from cellgrade.readers.sheets.faults import LABEL_FAULT, Faults, listed
from cellgrade.readers.sheets.labels import (
    LOW_RETEST,
    MAH_FROM_NOMINAL,
    MAX_SOH,
    UNIT_WORDS,
    WORN_OUT_SOH,
    AmountColumn,
    is_in_ah,
    is_too_large,
)
from cellgrade.readers.sheets.values import is_written
from cellgrade.readers.spellings import MAX_CAPACITY_AH
from cellgrade.readers.tables.layout import Table

#: Two capacity tests on a workshop's chargers agree within this share.
_RETESTS_WITHIN = 0.05
#: So many equal values are no coincidence.
_FEWEST_ALIKE = 3
_LOOKS_LIKE_MAH = "which looks like mAh: give Ah, or write mAh after the number"


class Capacities:
    """Reads chunk after chunk of one sheet. The first settles each column's unit and meaning."""

    def __init__(self, table: Table, layout: Layout, stated_ah: float | None) -> None:
        self._table, self._layout, self._stated_ah = table, layout, stated_ah or np.nan
        self._columns: dict[str, AmountColumn] = {}
        #: The headings of the label and its retests, once their values have borne them out.
        self._measured: list[str] | None = None

    def amounts(
        self, given: pd.Series, fact: str, faults: Faults, nominal_ah: float = np.nan
    ) -> pd.Series:
        """A column of capacities or of SOH as it stands, whether or not a cell can hold so much."""
        heading = str(given.name)
        column = self._columns.setdefault(heading, AmountColumn(self._table, heading, fact))
        amounts = column.read(given, nominal_ah)
        if not column.is_stated and column.unit in UNIT_WORDS:
            faults.warn(f"{heading} has no unit, and was read as {UNIT_WORDS[column.unit]}")
        return amounts

    def nominal(self, chunk: pd.DataFrame, faults: Faults) -> pd.Series:
        if "nominal_ah" not in self._layout.named:
            return pd.Series(np.nan, chunk.index)
        given = chunk[self._layout.named["nominal_ah"]]
        nominal = self.amounts(given, "nominal_ah", faults)
        faults.flag("problem", given, ~(nominal > 0), "not a positive capacity in Ah")
        faults.flag("problem", given, nominal >= MAX_CAPACITY_AH, _LOOKS_LIKE_MAH)
        if nominal.notna().all() and self._stated_ah > 0 and (nominal != self._stated_ah).all():
            faults.warn(f"{given.name} gives every nominal capacity, so --nominal-ah is not used")
        return nominal.where((nominal > 0) & (nominal < MAX_CAPACITY_AH))

    def add_labels(self, rows: pd.DataFrame, chunk: pd.DataFrame, faults: Faults) -> None:
        """`rows` gets `soh`, `capacity_ah` and `LOW_RETEST`, as far as the sheet has them."""
        if "soh" in self._layout.named:
            rows["soh"] = self._soh(chunk[self._layout.named["soh"]], faults)
        nominal = rows["nominal_ah"]
        usual_ah = nominal.median() if nominal.notna().any() else self._stated_ah
        read = {
            heading: self.amounts(chunk[heading], "capacity_ah", faults, usual_ah)
            for heading in self._layout.capacities
        }
        if self._measured is None:
            self._measured = _borne_out(read, chunk, usual_ah, faults)
        if not self._measured:
            return
        first, *retests = self._measured
        rows["capacity_ah"] = _possible(read[first], chunk[first], nominal, faults)
        if "soh" in rows:
            gap = (rows["soh"] - rows["capacity_ah"] / nominal.fillna(self._stated_ah)).abs()
            disputed = rows["cell_id"][gap > _RETESTS_WITHIN]
            if len(disputed):
                faults.warn(f"the SOH counts, though {first} disagrees for {listed(disputed)}")
        if retests:
            faults.warn(f"{first} is the capacity; taken for retests: {listed(retests)}")
            retests_ah = pd.DataFrame({heading: read[heading] for heading in retests})
            _add_retests(rows, retests_ah, is_written(chunk[first]), faults)

    def _soh(self, given: pd.Series, faults: Faults) -> pd.Series:
        soh = self.amounts(given, "soh", faults)
        doubtful = self._columns[str(given.name)].in_doubt(given)
        outside = (soh < 0) | (soh > MAX_SOH)
        limits = f"not an SOH from 0 to {100 * MAX_SOH:g} % in the unit of its column"
        faults.flag(LABEL_FAULT, given, soh.isna(), "not a number")
        faults.flag(LABEL_FAULT, given, doubtful, "which may be a fraction or a percentage")
        faults.flag(LABEL_FAULT, given, outside, limits)
        return soh.mask(outside | doubtful)


def _add_retests(
    rows: pd.DataFrame, retests_ah: pd.DataFrame, has_first: pd.Series, faults: Faults
) -> None:
    """Each row's lowest retest stands in for a blank first test, and is noted if far under it."""
    lowest = retests_ah[retests_ah >= 0].min(axis=1)
    lowest = lowest.mask(is_too_large(lowest, rows["nominal_ah"]))
    rows["capacity_ah"] = rows["capacity_ah"].where(has_first, lowest)
    is_low = lowest < (1 - _RETESTS_WITHIN) * rows["capacity_ah"]
    rows[LOW_RETEST] = lowest.where(is_low)
    faults.add("note", is_low, lowest.map("a retest gave only {:g} Ah".format))
    if is_low.any():
        faults.warn(f"a retest gave far less for {listed(rows['cell_id'][is_low])}")


def _borne_out(
    read: dict[str, pd.Series], chunk: pd.DataFrame, usual_ah: float, faults: Faults
) -> list[str]:
    """Of the columns that are headed like a capacity, those whose values are measured ones."""
    varies = any(amounts.nunique() > 1 for amounts in read.values())
    measured = []
    for heading, amounts in read.items():
        is_filled = len(amounts) >= _FEWEST_ALIKE and amounts.notna().all()
        is_words = amounts.isna().all() and is_written(chunk[heading]).any()
        is_small = is_filled and amounts.max() < WORN_OUT_SOH * usual_ah
        if is_filled and varies and amounts.nunique() == 1:
            faults.warn(f"{heading} is the same for every cell, so it is taken for no measurement")
        elif (is_words or is_small) and not is_usual_capacity(heading):
            faults.warn(f"{heading} does not hold capacities like these cells', and is not read")
        else:
            measured.append(heading)
    return measured


def _possible(
    capacity: pd.Series, given: pd.Series, nominal: pd.Series, faults: Faults
) -> pd.Series:
    """The capacities without those that no such cell can have, each of which is a fault."""
    too_large, in_ah = is_too_large(capacity, nominal), is_in_ah(capacity, nominal)
    in_mah = too_large & ~(capacity < MAH_FROM_NOMINAL * nominal)
    for wrong, cause in (
        (capacity.isna(), "not a number"),
        (capacity < 0, "not positive: a dead cell is entered as 0"),
        (in_ah, "which looks like Ah: a dead cell is entered as 0"),
        (in_mah, _LOOKS_LIKE_MAH),
        (too_large, f"over {100 * MAX_SOH:g} % of the nominal capacity"),
    ):
        faults.flag(LABEL_FAULT, given, wrong, cause)
    return capacity.mask(too_large | in_ah | (capacity < 0))
