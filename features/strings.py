"""A series string as its average cell, and the cells that stand out from it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from cellgrade.features.sampling import Floats, clip_spikes
from cellgrade.readers.glitches.contacts import HIGHEST_WORKING_V
from cellgrade.readers.schema import (
    HIGHEST_CELL,
    LOWEST_CELL,
    TIME,
    VOLTAGE,
    Recording,
    cell_columns,
)

#: The fact that tells by how many cells a recording's voltage has been divided.
DIVIDED_BY = "divided_by"
#: A cell nearer than this to all the others ended a discharge together with them.
_APART_V = 0.02
#: Cells may be logged less often than the string. A reading stands for up to this long.
_STALE_S = 60.0


class Weakest(NamedTuple):
    """The lowest cell at some moment, and the range by which the others stood above it."""

    name: str
    volts: float
    least_gap_v: float
    most_gap_v: float
    #: Whether the gap is from the string's average cell, for want of the others' own voltages.
    from_average: bool

    def __str__(self) -> str:
        gaps = dict.fromkeys(f"{gap:.2f}" for gap in (self.least_gap_v, self.most_gap_v))
        others = "the average cell" if self.from_average else "the others"
        return (
            f"{self.name} ended the discharge at {self.volts:.2f} V, {' to '.join(gaps)} V below "
            f"{others}: the capacity is the string's, and that of its other cells is not known"
        )


def uncounted_string_v(recording: Recording) -> float:
    """The recording's usual voltage, if that is too high for one cell; and otherwise 0."""
    names = recording.data.columns.intersection([VOLTAGE, "end_voltage_v"])
    usual_v = float(recording.data[names[0]].median()) if len(names) else 0.0
    return usual_v if usual_v > HIGHEST_WORKING_V else 0.0


def cell_voltages(series: pd.DataFrame) -> dict[str, Floats]:
    """Each cell's voltage by its column, without lone spikes, and with its gaps filled."""
    filled = series[list(cell_columns(series))].ffill().bfill().dropna(axis="columns")
    return {str(name): clip_spikes(volts.to_numpy(float)) for name, volts in filled.items()}


def extreme_voltages(series: pd.DataFrame) -> tuple[Floats, Floats]:
    """The lowest and the highest cell's voltage at each sample. A lone cell is both."""
    lowest = highest = series[VOLTAGE].to_numpy(float)
    time = series[TIME].to_numpy(float)
    for column in cell_columns(series):
        volts = _latest(time, series[column].to_numpy(float))
        lowest, highest = np.fmin(lowest, volts), np.fmax(highest, volts)
    return lowest, highest


def _latest(time: Floats, volts: Floats) -> Floats:
    """A channel's last reading at each sample, or NaN where that is stale."""
    read_at = np.maximum.accumulate(np.where(np.isnan(volts), 0, np.arange(len(volts))))
    return np.where(time - time[read_at] <= _STALE_S, volts[read_at], np.nan)


def weakest_cell(series: pd.DataFrame, sample: int) -> Weakest | None:
    """The cell that stands below the rest at this sample, if the series shows one."""
    names = cell_columns(series)
    volts = series[list(names)].iloc[: sample + 1].ffill().iloc[-1].dropna().sort_values()
    own = volts.drop([LOWEST_CELL, HIGHEST_CELL], errors="ignore")
    if len(own) and own.iloc[0] < volts.iloc[0] + _APART_V:
        volts = own  # it is better named by its own heading than as the lowest
    if volts.empty:
        return None
    from_average = len(own) < 2 or volts is not own
    others = series[VOLTAGE].iloc[[sample]] if from_average else volts.iloc[1:]
    gaps = others - volts.iloc[0]
    if gaps.max() < _APART_V:
        return None
    return Weakest(names[volts.index[0]], volts.iloc[0], gaps.min(), gaps.max(), from_average)
