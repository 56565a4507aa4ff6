"""The SDU second-life cells (Wang, Gao and Tian), in the MATLAB file repackaged by Lyu."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.readers.errors import InputError
from cellgrade.readers.schema import CURRENT, TIME, VOLTAGE, Recording

NOMINAL_AH = 2.4
#: The file has no clock. At this period the discharge current integrates to the stated capacity.
SAMPLE_PERIOD_S = 10.0
#: The cells were cycled in blocks of so many. The last capacity of a block is not a measurement.
_BLOCK_CYCLES = 5


@dataclass(frozen=True)
class SduCell:
    """One cell's first cycle, and its discharge capacities by cycle number, from 1."""

    recording: Recording
    capacities_ah: pd.Series


def read_sdu(path: Path) -> list[SduCell]:
    """Every cell, numbered from 01. Every fifth capacity is not a measurement, and is left out."""
    from scipy.io import loadmat

    try:
        content = loadmat(path, simplify_cells=True, variable_names=["OneCycle"])
    except Exception as error:  # scipy has no one class for a damaged file
        raise InputError(path, f"cannot be read as a MATLAB file ({error})") from error
    if "OneCycle" not in content:
        raise InputError(path, "has no variable OneCycle")
    entries = np.atleast_1d(content["OneCycle"])
    return [_cell(path, number, entry) for number, entry in enumerate(entries, 1)]


def _cell(path: Path, number: int, entry: Any) -> SduCell:
    place = f"OneCycle({number})"
    try:
        fields = entry["CurrentA"], entry["VoltageV"], entry["Cycle"]["DiscCapaAh"]
        current, voltage, capacity = (np.ravel(field).astype(float) for field in fields)
    except (LookupError, TypeError, ValueError) as error:
        cause = "needs the numeric fields CurrentA, VoltageV and Cycle.DiscCapaAh"
        raise InputError(path, cause, place) from error
    if len(current) != len(voltage) or not len(current) or not len(capacity):
        cause = f"has {len(current)} currents, {len(voltage)} voltages, {len(capacity)} capacities"
        raise InputError(path, cause, place)

    time = np.arange(len(current)) * SAMPLE_PERIOD_S
    facts = {
        "cell_id": f"{number:02d}",
        "chemistry": "NMC",
        "nominal_ah": NOMINAL_AH,
        "capacity_ah": float(capacity[0]),
        "charge_time_known": False,  # the charge was sampled unevenly
    }
    series = pd.DataFrame({TIME: time, VOLTAGE: voltage, CURRENT: current})
    capacities = pd.Series(capacity, index=np.arange(1, len(capacity) + 1))
    measured = capacities[capacities.index % _BLOCK_CYCLES != 0].dropna()
    return SduCell(Recording("timeseries", series, facts), measured)
