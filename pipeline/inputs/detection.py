"""Which kind of short test the files hold, where the user names none.

They are first read as the standard pulse test. Only a file that holds none is looked at again.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cellgrade.features.capacity import first_capacity
from cellgrade.features.phases import find_phases, segment
from cellgrade.pipeline.inputs.batch import Batch
from cellgrade.pipeline.inputs.cell_facts import per_cell
from cellgrade.pipeline.inputs.extraction import find_tests, read_recording
from cellgrade.pipeline.inputs.kinds import ANY_PULSE, EIS, LOAD_STEP, PULSE, TABLE
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.own_table.own_sheets import is_own_sheet
from cellgrade.readers.schema import PLACE, Recording

#: A longer discharge is no short test, but a capacity test that was broken off.
_LONGEST_LOAD_S = 20 * 60


def other_kinds(tests: pd.DataFrame, batch: Batch) -> dict[str, str]:
    """The kind of test in each source that gave these rows none, unless its cell has had one."""
    found = tests.reindex(columns=["pulse_width_s", "pulse_duration_s", PLACE]).notna()
    is_sound = (tests["problem"] == "") & ~found["pulse_duration_s"]
    was_found = found["pulse_width_s"] | found[PLACE] | is_sound
    left = ~tests["cell_id"].isin(tests["cell_id"][was_found])
    kinds = dict.fromkeys(tests["source"][left & found["pulse_duration_s"]], ANY_PULSE)
    left &= ~tests["cell_id"].isin(tests["cell_id"][found["pulse_duration_s"]])
    for source, path in batch.each_path(set(tests["source"][left])):
        if kind := _kind_of(path, batch):
            kinds[source] = kind
    return kinds


def in_commonest_kind(
    batch: Batch, read: Callable[[Batch, str], pd.DataFrame]
) -> tuple[str, pd.DataFrame]:
    """The kind of test that most cells were given, and the batch as `read` gives it in that."""
    trial = replace(batch, warnings=[])
    tests = read(trial, PULSE)
    kinds = tests["source"].map(other_kinds(tests, batch))
    cells = tests["cell_id"].groupby(kinds).nunique()
    is_standard = tests.reindex(columns=["pulse_width_s"])["pulse_width_s"].notna()
    if len(cells) and cells.max() > tests["cell_id"][is_standard].nunique():
        return str(cells.idxmax()), read(batch, str(cells.idxmax()))
    batch.warnings.extend(trial.warnings)
    return PULSE, tests


def _kind_of(path: Path, batch: Batch) -> str | None:
    hints = batch.cells.hints(path, batch.hints) if batch.cells else batch.hints
    with suppress(CellgradeError, OSError):  # the first reading has said why
        if is_own_sheet(path, hints):
            return TABLE
        recording = read_recording(path, batch.cells, batch.hints)
        if recording.form == "spectrum":
            return EIS
        if _is_brief_discharge(recording):
            return LOAD_STEP
        if path.suffix.lower().startswith(".xls"):  # it may hold a spectrum beside its log
            read_recording(path, batch.cells, batch.hints, EIS)
            return EIS
    return None


def _is_brief_discharge(recording: Recording) -> bool:
    try:
        loads = find_tests(recording, LOAD_STEP).table
        series, steps = segment(per_cell(recording))
    except CellgradeError:
        return False
    seconds = 3600 * loads["discharged_ah"] / loads["load_a"]
    is_full = first_capacity(series, find_phases(steps), recording.facts)
    return bool(seconds.max() <= _LONGEST_LOAD_S and not is_full)
