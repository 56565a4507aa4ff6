"""The label that short tests get from a capacity test in the same file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.features.capacity import first_capacity
from cellgrade.features.phases import find_phases
from cellgrade.readers.schema import add_text


def with_capacity(
    table: pd.DataFrame, series: pd.DataFrame, steps: pd.DataFrame, facts: Mapping[str, Any]
) -> pd.DataFrame:
    """Tests, indexed by their first step, with the first full discharge and the charge since."""
    if not (capacity := first_capacity(series, find_phases(steps), facts)):
        return table
    capacity_ah, emptied, taper = capacity
    at = table.index.to_numpy(int)
    passed = np.append(0, np.cumsum(steps["charge_ah"]))
    held = np.where(at > emptied, passed[at] - passed[emptied + 1], np.nan)
    return table.assign(
        capacity_ah=capacity_ah,
        soc_pct=100 * held / float(facts.get("nominal_ah", np.nan)),
        note=add_text(table["note"], taper),
    )
