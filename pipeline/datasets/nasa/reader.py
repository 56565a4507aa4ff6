"""The accelerated-life logs of NASA's two-cell packs (Fricke and others), streamed.

The voltage is the charger board's, which is logged throughout. The load board's is not used: it
exists only under load, and its first reading is near zero.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cellgrade.readers.errors import InputError
from cellgrade.readers.schema import CURRENT, TEMPERATURE, TIME, VOLTAGE
from cellgrade.readers.tables.reading import open_tables

FOLDER = "nasa"
NOMINAL_AH = 2.5
SERIES_COUNT = 2

#: Each second-life pack, and the packs that gave it their cells. The paper names 1.0 as a donor of
#: 1.3 and the data's notes name 1.1, so both are kept with it.
DONORS = {"1.3": ("0.0", "1.0", "1.1"), "3.6": ("2.3", "5.2"), "5.4": ("2.2", "3.1")}

_FILE = re.compile(r"battery(\d)(\d)\.csv", re.IGNORECASE)
_COLUMNS = (
    "time",
    "mode",
    "voltage_charger",
    "temperature_battery",
    "current_load",
    "mission_type",
)
#: The `mode` of a discharge, and the `mission_type` of a reference one.
_DISCHARGING, _REFERENCE_MISSION = -1, 0
_POSSIBLE_V, _POSSIBLE_C = (1.0, 10.0), (-40.0, 200.0)
_BEFORE_S, _AFTER_S = 60.0, 570.0  # kept of the ten-minute rests around a discharge
_LONGEST_INTERVAL_S = 600.0  # no energy is counted across a longer pause in the log


class Reference(NamedTuple):
    """One reference discharge."""

    #: BDF at the pack's voltage, with the rests before and after.
    series: pd.DataFrame
    #: What the pack had delivered in this file before it.
    cumulative_energy_wh: float
    #: Bad readings in the file since the last reference discharge, up to the end of this one.
    masked: int


def find_packs(folder: Path) -> dict[Path, str]:
    """Each pack's file and its name: `battery13.csv` is pack 1.3."""
    matches = ((path, _FILE.fullmatch(path.name)) for path in sorted(folder.rglob("*.csv")))
    return {path: f"{match[1]}.{match[2]}" for path, match in matches if match}


def family(pack: str) -> str:
    """The name of the packs that share cells with this one.

    >>> family("5.2"), family("4.1")
    ('2.3+3.6+5.2', '4.1')
    """
    families = (sorted([heir, *donors]) for heir, donors in DONORS.items())
    return "+".join(next((packs for packs in families if pack in packs), [pack]))


def iter_references(path: Path) -> Iterator[Reference]:
    """A pack's reference discharges in order. Memory holds one, and one block of the file."""
    held = pd.DataFrame()  # the rows that may still be needed
    done_s, counted = -np.inf, 0  # where the last discharge ended, and the bad readings up to then
    for block in chain(_iter_blocks(path), [None]):  # None marks the end of the file
        held = pd.concat([held, block], ignore_index=True)
        if held.empty:
            continue
        time = held[TIME].to_numpy()
        edges = np.flatnonzero(np.diff(held["reference"], prepend=False, append=False))
        keep_from_s = time[-1]
        for first, last in zip(edges[::2], edges[1::2] - 1, strict=True):
            if time[first] <= done_s:
                continue
            if block is not None and time[-1] <= time[last] + _AFTER_S:
                keep_from_s = time[first]  # it goes on, or its rest does, in the next block
                break
            # The sample just outside each margin comes too, however sparse the log.
            begin, end = np.searchsorted(time, [time[first] - _BEFORE_S, time[last] + _AFTER_S])
            window = held.iloc[max(begin - 1, 0) : end + 1]
            masked = int(window["masked"].iloc[-1])
            yield Reference(
                window[[TIME, VOLTAGE, CURRENT, TEMPERATURE]].reset_index(drop=True),
                float(held["energy_wh"].iloc[max(first - 1, 0)]),
                masked - counted,
            )
            done_s, counted = time[last], masked
        held = held.iloc[max(np.searchsorted(time, keep_from_s - _BEFORE_S) - 1, 0) :]


def _iter_blocks(path: Path) -> Iterator[pd.DataFrame]:
    """The usable rows, with running totals of the energy delivered and of the readings masked."""
    table = next(open_tables(path, lambda names: set(_COLUMNS) <= set(names)), None)
    if table is None:
        raise InputError(path, f"has no header with {', '.join(_COLUMNS)}")
    clock_s, offset_s, energy_wh, masked = -np.inf, 0.0, 0.0, 0
    for chunk in table.chunks(_COLUMNS):
        time, mode, voltage, temperature, load, mission = (
            table.numbers(chunk[name]).to_numpy() for name in _COLUMNS
        )
        current = np.where(mode == _DISCHARGING, -load, 0.0)
        usable = np.isfinite(time + mode + current) & _within(voltage, _POSSIBLE_V)
        measured = _within(temperature, _POSSIBLE_C)
        counts = masked + np.cumsum(~usable | ~measured)
        masked = counts[-1]
        if not usable.any():
            continue

        time, voltage, current = time[usable], voltage[usable], current[usable]
        interval = np.diff(time, prepend=clock_s)
        offsets = offset_s - np.cumsum(interval.clip(max=0))  # a restarted clock carries on
        interval[(interval < 0) | (interval > _LONGEST_INTERVAL_S)] = 0
        energies = energy_wh - np.cumsum(voltage * current * interval) / 3600
        clock_s, offset_s, energy_wh = time[-1], offsets[-1], energies[-1]
        yield pd.DataFrame(
            {
                TIME: time + offsets,
                VOLTAGE: voltage,
                CURRENT: current,
                TEMPERATURE: np.where(measured, temperature, np.nan)[usable],
                "reference": ((mode == _DISCHARGING) & (mission == _REFERENCE_MISSION))[usable],
                "energy_wh": energies,
                "masked": counts[usable],
            }
        )


def _within(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return (values >= limits[0]) & (values <= limits[1])
