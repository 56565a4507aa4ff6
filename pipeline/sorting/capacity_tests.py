"""Files that hold no short test, and so may be capacity tests."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.features.capacity import first_capacity
from cellgrade.features.phases import find_phases, segment
from cellgrade.pipeline.inputs.batch import Batch
from cellgrade.pipeline.inputs.cell_facts import per_cell, require_cell
from cellgrade.pipeline.inputs.extraction import read_recording
from cellgrade.pipeline.inputs.impossible_capacities import impossible
from cellgrade.pipeline.inputs.parallel import map_files
from cellgrade.readers.cells import Cells
from cellgrade.readers.errors import CellgradeError, NoTestError
from cellgrade.readers.hints import Hints
from cellgrade.readers.schema import PLACE, add_text

#: The kinds of test whose rows do not give the capacity, even where their file shows it.
_WITHOUT_CAPACITY = ("load-step", "relaxation", "rpt-pulse")
#: A log that shows less than this has its time or its current in another unit.
_LEAST_LOGGED_SOH = 0.002
_NO_SHORT_TEST = ": it holds neither a full discharge nor the short test that was asked for"


def with_capacity_tests(tests: pd.DataFrame, batch: Batch) -> pd.DataFrame:
    """The tests, where a file with a full discharge is a measurement, `usable` test or not.

    `readable` is false for a row that stands for a faulty file, or a faulty row of a table.
    """
    is_log = tests.reindex(columns=[PLACE])[PLACE].isna()  # a row of a table has a place
    no_short_test = is_log & ~tests["usable"].groupby(tests["source"]).transform("any")
    readable = tests["problem"] == ""
    kind = tests.reindex(columns=["kind"])["kind"]
    # A cycle's row describes one unbroken discharge, and the full one may have rests in it.
    part_cycle = (kind == "cycle") & tests["capacity_ah"].isna()
    to_read = no_short_test | (is_log & (kind.isin(_WITHOUT_CAPACITY) | part_cycle))
    if not to_read.any():
        return tests.assign(readable=readable)

    by_source = _capacities(set(tests["source"][to_read]), batch)
    shown = by_source.reindex(tests["source"].where(to_read)).set_axis(tests.index)
    measured = shown["capacity_ah"].notna()
    problem = tests["problem"].mask(no_short_test & readable, tests["source"] + _NO_SHORT_TEST)
    notes = zip(shown["note"].astype("str").fillna(""), tests["note"], strict=True)
    new_notes = pd.Series(["" if new in own else new for new, own in notes], tests.index, "str")
    return tests.assign(
        capacity_ah=shown["capacity_ah"].fillna(tests["capacity_ah"]),
        problem=problem.mask(measured & no_short_test, ""),
        note=add_text(tests["note"], new_notes),
        readable=readable | shown["readable"].eq(True),
    )


def _capacities(sources: set[str], batch: Batch) -> pd.DataFrame:
    """The row of `_capacity` for each of these sources, indexed by source."""
    read = partial(_capacity, cells=batch.cells, hints=batch.hints)
    files = [file for file in batch.files if str(file) in sources]
    rows = dict(zip(map(str, files), map_files(read, files, on_crash=_unread), strict=True))
    rows |= {name: read(path) for name, path in batch.each_path(sources - rows.keys())}
    # The blank first row gives the table its columns even if nothing was read.
    return pd.concat([_unread(), *rows.values()]).set_axis(["", *rows])


def _capacity(path: Path, cells: Cells | None, hints: Hints) -> pd.DataFrame:
    """One row: whether the file is a cell's recording, and what its first full discharge gave."""
    try:
        recording = require_cell(per_cell(read_recording(path, cells, hints)))
    except (CellgradeError, OSError):  # the first reading has said why
        return _unread()
    row = _unread().assign(readable=True)
    with suppress(NoTestError):
        series, steps = segment(recording)
        if capacity := first_capacity(series, find_phases(steps), recording.facts):
            nominal_ah = recording.facts.get("nominal_ah", np.nan)
            if capacity.charge_ah < _LEAST_LOGGED_SOH * nominal_ah:
                why = impossible(pd.Series([capacity.charge_ah]), pd.Series([nominal_ah]))[0]
                return row.assign(note=f"its discharge is not taken as the capacity: {why}")
            return row.assign(capacity_ah=capacity.charge_ah, note=capacity.note)
    return row


def _unread(*_: object) -> pd.DataFrame:
    return pd.DataFrame({"readable": [False], "capacity_ah": np.nan, "note": ""})
