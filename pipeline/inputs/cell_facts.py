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
#: A file states these. Its series count is only inferred, unless its cells' voltages prove it.
_TYPE = ("nominal_ah", "chemistry")
_REMARKS = ("problem", "hazard", "note")
_PROBE_SAMPLES = 5  # their median, so that no single reading decides


def known_facts(
    path: Path, own: dict[str, Any], hints: Hints, cells: Cells | None
) -> tuple[dict[str, Any], list[str]]:
    """The facts of one cell's file, and a note for each on which the sources disagree.

    Of the cell's type, the file's own word holds, then the cells file's, then the option's. Of all
    else, the id included, the cells file's holds, then the option's, then the reader's.
    """
    own = _present(own)
    listed = _present(cells.facts(path, own.get("cell_id"))) if cells else {}
    options = ("nominal_ah", "series_count", "temperature_c")
    stated = _present({name: getattr(hints, name) for name in options})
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


def _present(facts: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in facts.items() if not pd.isna(value) and value != ""}


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return str(one).casefold() == str(other).casefold()
    return bool(np.isclose(one, other, rtol=1e-6, atol=0))


def per_cell(recording: Recording) -> Recording:
    """The recording of a series string as that of its average cell."""
    facts = _present(recording.facts)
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
    if not (volts := uncounted_string_v(recording)):
        return recording
    count = recording.facts.get(DIVIDED_BY, 1)
    said = f"{volts:.3g} V" + (f", with a series_count of {count:g}," if count > 1 else "")
    raise NoTestError(
        f"{said} is not one cell's voltage; state how many are in series with --series-count, or "
        "as series_count in the cells file"
    )


def state_facts(table: pd.DataFrame, recording: Recording) -> pd.DataFrame:
    """The table of a recording's tests, completed with its facts and notes."""
    facts, notes = _present(recording.facts), list(recording.notes)
    notes += [facts["note"]] if "note" in facts else []
    table = table.reset_index(drop=True)
    shown = table["capacity_ah"].to_numpy(float) if "capacity_ah" in table else np.array([np.nan])
    if any(name in facts for name in LABELS):  # a stated label replaces the measured one, whole
        table = table.drop(columns=list(LABELS), errors="ignore")
    names = [name for name in (*TEST_COLUMNS, *OPTIONAL_FACTS) if name not in _REMARKS]
    stated = {name: facts[name] for name in names if name in facts}
    table = complete(table.assign(**stated))
    taken = table["capacity_ah"].to_numpy()
    if (differs := np.flatnonzero(np.abs(taken / shown - 1) > 0.02)).size:
        at = differs[0]
        notes.append(f"capacity is taken as {taken[at]:.4g} Ah; the file shows {shown[at]:.4g} Ah")
    return table.assign(
        problem=add_text(table["problem"], facts.get("problem", "")),
        hazard=add_text(table["hazard"], facts.get("hazard", "")),
        note=add_text(table["note"], "; ".join(notes)),
    )


def with_temperature(table: pd.DataFrame, recording: Recording) -> pd.DataFrame:
    """The tests with `temperature_c`: as stated, or else as probed when each began, if at all."""
    if not pd.isna(stated := recording.facts.get("temperature_c")):
        return table.assign(temperature_c=float(stated))  # type: ignore[arg-type]
    given = table.reindex(columns=["temperature_c", "start_s"]).astype(float)
    for name in temperature_columns(recording.data) if TIME in recording.data else []:
        celsius = recording.data[name].to_numpy(float)
        if len(read := probe_readings(celsius)):
            first = np.searchsorted(
                recording.data[TIME].to_numpy()[read], given["start_s"].fillna(0)
            )
            near = np.minimum(first[:, None] + np.arange(_PROBE_SAMPLES), len(read) - 1)
            probed = pd.Series(np.median(celsius[read[near]], axis=1), table.index)
            return table.assign(temperature_c=given["temperature_c"].fillna(probed))
    return table
