"""Bring together what a file, the cells file and the user's options say about a cell."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.features.sampling import probe_readings
from cellgrade.features.strings import DIVIDED_BY, uncounted_string_v
from cellgrade.readers.cells import Cells
from cellgrade.readers.cells_file import stated_facts
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.hints import Hints
from cellgrade.readers.schema import (
    IMAGINARY_IMPEDANCE,
    OPTIONAL_FACTS,
    REAL_IMPEDANCE,
    SERIES_COUNTED,
    STATED_VOLTAGES,
    TEST_COLUMNS,
    TIME,
    VOLTAGE,
    Recording,
    add_text,
    complete,
    temperature_columns,
)
from cellgrade.readers.sheets.labels import LABELS

_ADD_IN_SERIES = (VOLTAGE, "start_voltage_v", "end_voltage_v", REAL_IMPEDANCE, IMAGINARY_IMPEDANCE)
#: A file's own word on these holds. That on its series count does only if its cells prove it.
_TYPE = ("nominal_ah", "chemistry")
_REMARKS = ("problem", "hazard", "note")
_PROBE_SAMPLES = 5  # their median, so that no single reading decides
#: A stated capacity that differs from the file's own by more than this share gets a note.
_CAPACITY_TOLERANCE = 0.02


def known_facts(
    path: Path, own: dict[str, Any], hints: Hints, cells: Cells | None
) -> tuple[dict[str, Any], list[str]]:
    """The facts of one cell's file, and a note for each on which the sources disagree.

    Of the cell's type, the file's own word holds, then the cells file's, then the option's. Of all
    else, the id included, the cells file's holds, then the option's, then the reader's.
    """
    own = stated_facts(own)
    listed = stated_facts(cells.facts(path, own.get("cell_id"))) if cells else {}
    options = ("nominal_ah", "series_count", "temperature_c")
    stated = stated_facts({name: getattr(hints, name) for name in options})
    facts = {"cell_id": path.stem, **own, **stated, **listed, "source": str(path)}
    proved = (*_TYPE, "series_count") if own.get(SERIES_COUNTED) else _TYPE
    facts |= {name: own[name] for name in proved if name in own}
    notes = [
        f"{name} is taken as {facts[name]}, though {where} gives {other[name]}"
        for where, other in (("the cells file", listed), ("the option", stated))
        for name in (*_TYPE, "series_count")
        if name in other and not _same(other[name], facts[name])
    ]
    return facts, notes


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return str(one).casefold() == str(other).casefold()
    return bool(np.isclose(one, other, rtol=1e-6, atol=0))


def per_cell(recording: Recording) -> Recording:
    """The recording of a series string as that of its average cell."""
    facts = stated_facts(recording.facts)
    count = facts.get("series_count", 1)
    if count < 1 or count != int(count):
        raise NoTestError(f"series_count must be a whole number of cells, not {count}")
    data = recording.data
    if count != 1:
        data = data.assign(**{name: data[name] / count for name in _ADD_IN_SERIES if name in data})
    facts |= {name: facts[name] / count for name in STATED_VOLTAGES if name in facts}
    divided_by = count * facts.get(DIVIDED_BY, 1)
    return replace(recording, data=data, facts={**facts, "series_count": 1, DIVIDED_BY: divided_by})


def require_cell(recording: Recording) -> Recording:
    """The recording from `per_cell`, unless its voltage is still that of a string."""
    volts = uncounted_string_v(recording)
    if not volts:
        return recording
    count = recording.facts.get(DIVIDED_BY, 1)
    said = f"{volts:.3g} V"
    if count > 1:
        said += f", with a series_count of {count:g},"
    raise NoTestError(
        f"{said} is not one cell's voltage; state how many are in series with --series-count, or "
        "as series_count in the cells file"
    )


def state_facts(table: pd.DataFrame, recording: Recording) -> pd.DataFrame:
    """The table of a recording's tests, completed with its facts and notes."""
    facts = stated_facts(recording.facts)
    notes = list(recording.notes)
    if "note" in facts:
        notes.append(facts["note"])
    table = table.reset_index(drop=True)
    shown = table["capacity_ah"].to_numpy(float) if "capacity_ah" in table else np.array([np.nan])
    if any(name in facts for name in LABELS):  # a stated label replaces the measured one, whole
        table = table.drop(columns=list(LABELS), errors="ignore")
    names = [name for name in (*TEST_COLUMNS, *OPTIONAL_FACTS) if name not in _REMARKS]
    stated = {name: facts[name] for name in names if name in facts}
    table = complete(table.assign(**stated))
    taken = table["capacity_ah"].to_numpy()
    differs = np.abs(taken / shown - 1) > _CAPACITY_TOLERANCE
    if differs.any():
        at = differs.argmax()
        notes.append(f"capacity is taken as {taken[at]:.4g} Ah; the file shows {shown[at]:.4g} Ah")
    return table.assign(
        problem=add_text(table["problem"], facts.get("problem", "")),
        hazard=add_text(table["hazard"], facts.get("hazard", "")),
        note=add_text(table["note"], "; ".join(notes)),
    )


def with_temperature(table: pd.DataFrame, recording: Recording) -> pd.DataFrame:
    """The tests with `temperature_c`: as stated, or else as probed when each began, if at all."""
    stated = recording.facts.get("temperature_c", np.nan)
    if not pd.isna(stated):
        return table.assign(temperature_c=float(stated))
    if TIME not in recording.data:
        return table
    given = table.reindex(columns=["temperature_c", "start_s"]).astype(float)
    for probe in temperature_columns(recording.data):
        celsius = recording.data[probe].to_numpy(float)
        valid = probe_readings(celsius)
        if len(valid):  # the first probe with any reading serves
            time = recording.data[TIME].to_numpy()
            probed = _median_from(given["start_s"].fillna(0), time[valid], celsius[valid])
            return table.assign(temperature_c=given["temperature_c"].fillna(probed))
    return table


def _median_from(start_s: pd.Series, time: np.ndarray, celsius: np.ndarray) -> pd.Series:
    """For each start, the median of the first few readings from then on."""
    first = np.searchsorted(time, start_s)
    positions = np.minimum(first[:, None] + np.arange(_PROBE_SAMPLES), len(time) - 1)
    return pd.Series(np.median(celsius[positions], axis=1), start_s.index)
