"""From a file to its feature rows: the one path that data sets and users' files both take."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.features.capacity import first_capacity, uncounted_note
from cellgrade.features.phases import find_phases, segment, segment_once
from cellgrade.features.pulse_faults import impossible_resistance
from cellgrade.features.safety import SafetyLimits, screen, table_hazards
from cellgrade.features.sets import Options, feature_set
from cellgrade.features.strings import uncounted_string_v
from cellgrade.pipeline.inputs.cell_facts import (
    known_facts,
    per_cell,
    require_cell,
    state_facts,
    with_temperature,
)
from cellgrade.pipeline.inputs.impossible_capacities import impossible, without_impossible_labels
from cellgrade.pipeline.inputs.kinds import OF_STANDARD_PULSES, PULSE, TABLE
from cellgrade.pipeline.inputs.parts import LaterPartError, whole_test
from cellgrade.pipeline.inputs.sheet_rows import completed_rows
from cellgrade.readers.cells import Cells
from cellgrade.readers.errors import CellgradeError, InputError, NoTestError
from cellgrade.readers.files import is_pulse_table, iter_pulse_table, read_file
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.own_table.own_rows import own_tables
from cellgrade.readers.own_table.own_sheets import is_cycler_log
from cellgrade.readers.schema import CHECKS, PLACE, Recording, Tests, add_text, complete
from cellgrade.readers.sheets.labels import LABELS
from cellgrade.readers.spectrum import read_spectrum

_log = logging.getLogger(__name__)
#: A larger pulse table is read in chunks, to bound memory.
_STREAM_FROM_BYTES = 5_000_000


@dataclass(frozen=True)
class Request:
    """The tests that are wanted from a data set or from labelled files."""

    options: Any  # those of the source
    features: str  # the name of the task's feature set
    feature_options: Any  # an instance of that set's `options`
    safety: Any  # `features.safety.SafetyLimits`


def find_tests(
    recording: Recording,
    kind: str,
    options: Options | None = None,
    safety: SafetyLimits | None = None,
) -> Tests:
    """The tests of one kind in a recording, per cell, each with its facts, notes and hazard.

    Raises `NoTestError` if there is none.
    """
    features, safety = feature_set(kind), safety or SafetyLimits()
    recording = segment_once(require_cell(per_cell(recording)))
    tests = features.find(recording, options or features.options())
    table = state_facts(tests.table, recording)
    if "capacity_ah" in tests.table:
        why = impossible(tests.table["capacity_ah"].set_axis(table.index), table["nominal_ah"])
        why = (table["source"] + ": " + why).where(why != "", "")
        table["problem"] = add_text(table["problem"], why)
        if not recording.facts.keys() & set(LABELS):  # it is no label, not even of a dead cell
            table.loc[why != "", list(LABELS)] = np.nan
    table = with_temperature(without_impossible_labels(table), recording)
    if table["capacity_ah"].isna().all():
        table["note"] = add_text(table["note"], _uncounted_note(recording))
    screening = screen(recording, safety)
    hazard = add_text(table["hazard"], screening.hazard or table_hazards(table, safety))
    return Tests(table.assign(hazard=hazard, **{CHECKS: screening.checks}), tests.signals)


def describe(tests: Tests, kind: str, options: Options | None = None) -> pd.DataFrame:
    """The tests' table with the features of this kind added."""
    features = feature_set(kind)
    table = features.describe(tests, options or features.options())
    if CHECKS not in table:  # the rows are not those of a recording
        return table
    if features.resistance in table:
        why = table[features.resistance].map(lambda ohms: impossible_resistance(ohms, ohms))
        table = table.assign(problem=table["problem"].mask(table["problem"] == "", why))
    return table[[*table.columns.drop(CHECKS), CHECKS]]


def extract_file(
    path: str | PathLike[str],
    kind: str,
    *,
    options: Options | None = None,
    safety: SafetyLimits | None = None,
    hints: Hints = NO_HINTS,
    cells: Cells | None = None,
) -> pd.DataFrame:
    """One row a test in the file. A file that cannot be used gives one row, with its `problem`."""
    chunks = list(iter_file(path, kind, options=options, safety=safety, hints=hints, cells=cells))
    return chunks[0] if len(chunks) == 1 else complete(pd.concat(chunks))


def iter_file(
    path: str | PathLike[str],
    kind: str,
    *,
    options: Options | None = None,
    safety: SafetyLimits | None = None,
    hints: Hints = NO_HINTS,
    cells: Cells | None = None,
) -> Iterator[pd.DataFrame]:
    """`extract_file` in chunks, so that a pulse table of any length fits in memory."""
    pair = feature_set(kind).pair  # a mistyped kind is not the file's fault
    path, safety = Path(path), safety or SafetyLimits()
    facts: dict[str, Any] = {"cell_id": path.stem, "source": str(path)}
    recording, rows = None, 0
    try:
        facts = known_facts(path, {}, hints, cells)[0]
        reading = _reading_hints(path, hints, cells)
        tables: Iterable[pd.DataFrame]
        if kind == TABLE and not is_cycler_log(path, reading):
            tables = own_tables(path, reading, getattr(options, "columns", ()))
        elif is_streamed(path, kind, reading):
            tables = iter_pulse_table(path, reading)
        elif isinstance(read := _read(path, kind, hints, cells), Recording):
            recording, facts = read, read.facts
            yield describe(find_tests(recording, kind, options, safety), kind, options)
            return
        elif kind in OF_STANDARD_PULSES:
            tables = [read.table]
        else:
            raise NoTestError(f"this is a pulse table, which holds no {kind} test")
        stated = replace(hints, series_count=reading.series_count)
        for table in tables:
            rows += len(table)
            tests = completed_rows(table, path, stated, cells, safety)
            yield describe(Tests(pair(tests) if pair else tests), kind, options)
        if not rows:
            raise NoTestError("the table has no rows")
    except Exception as error:  # one file never stops a batch
        if isinstance(error, LaterPartError):  # so that it is neither a fault nor another cell
            facts |= error.known
        rejected = _rejected(path, error, facts, recording, safety)
        yield rejected.assign(**{PLACE: str(path)}) if rows else rejected


def is_streamed(path: Path, kind: str, hints: Hints) -> bool:
    """Asking what a file is costs a second look at it, and a workbook loads whole in any case."""
    with suppress(CellgradeError, OSError):  # reading it in full gives the row that says why
        if kind == PULSE and not path.suffix.lower().startswith(".xls"):
            return path.stat().st_size > _STREAM_FROM_BYTES and is_pulse_table(path, hints)
    return False


def _reading_hints(path: Path, hints: Hints, cells: Cells | None) -> Hints:
    """The reader must not fill in the option's nominal capacity ahead of the cells file's."""
    return cells.hints(path, replace(hints, nominal_ah=None)) if cells else hints


def _read(path: Path, kind: str, hints: Hints, cells: Cells | None) -> Recording | Tests:
    """The file, with any later parts of its test."""
    read = partial(_read_alone, kind=kind, hints=hints, cells=cells)
    own = read(path)
    return whole_test(path, own, read) if isinstance(own, Recording) else own


def _read_alone(path: Path, kind: str, hints: Hints, cells: Cells | None) -> Recording | Tests:
    read = (read_spectrum if kind == "eis" else read_file)(path, _reading_hints(path, hints, cells))
    if not isinstance(read, Recording):
        return read
    facts, conflicts = known_facts(path, read.facts, hints, cells)
    return replace(read, facts=facts, notes=(*read.notes, *conflicts))


def read_recording(
    path: Path, cells: Cells | None = None, hints: Hints = NO_HINTS, kind: str = ""
) -> Recording:
    """One cell's file, with what the cells file and the options say of it."""
    if not isinstance(read := _read(path, kind, hints, cells), Recording):
        raise NoTestError("this is a pulse table, not a cycler's log")
    return read


def file_tests(path: Path, cells: Cells, request: Request, hints: Hints = NO_HINTS) -> Tests:
    """What `extract_file` finds in a file, with the signals, so that it can be described later."""
    kind, options, safety = request.features, request.feature_options, request.safety
    if kind not in (PULSE, TABLE):
        with suppress(Exception):  # `extract_file` meets the same fault, and words it as a row
            return find_tests(read_recording(path, cells, hints, kind), kind, options, safety)
    return Tests(extract_file(path, kind, options=options, safety=safety, hints=hints, cells=cells))


def skipped(known: Mapping[str, Any], why: Exception | str) -> Tests:
    """One row for a file or a test that cannot be used."""
    if isinstance(why, InputError):
        why = f"{why.place}: {why.cause}" if why.place else why.cause
    source = known.get("source", "")
    problem = str(why) if str(why).startswith(source) else f"{source}: {why}"
    return Tests(complete(pd.DataFrame([{**known, "problem": problem}])))


def _uncounted_note(recording: Recording) -> str:
    with suppress(NoTestError):
        series, steps = segment(recording)
        return uncounted_note(series, find_phases(steps), recording.facts)
    return ""


def _capacity_advice(recording: Recording) -> str:
    with suppress(NoTestError):
        series, steps = segment(recording)
        if capacity := first_capacity(series, find_phases(steps), recording.facts):
            return (
                f". It holds a capacity test ({capacity.charge_ah:.4g} Ah), from which "
                "`cellgrade sort` gives a verdict"
            )
    return ""


def _rejected(
    path: Path,
    error: Exception,
    facts: dict[str, Any],
    recording: Recording | None,
    safety: SafetyLimits,
) -> pd.DataFrame:
    """The row of a file without a usable test. It still tells of any hazard."""
    if isinstance(error, InputError):
        problem = str(error)
    elif isinstance(error, CellgradeError):
        problem = f"{path}: {error}"
    elif isinstance(error, OSError):
        problem = f"{path}: cannot be read: {error.strerror or error}"
    else:
        _log.debug("unexpected failure on %s", path, exc_info=error)
        problem = f"{path}: unexpected {type(error).__name__}: {error}"
    row = pd.DataFrame({"problem": [problem]})
    if recording is not None:
        try:
            stated = table_hazards(with_temperature(row, recording), safety)
            recording = segment_once(per_cell(recording))
            screening = screen(recording, safety)
            row["hazard"], row[CHECKS] = screening.hazard or stated, screening.checks
            if isinstance(error, NoTestError) and not uncounted_string_v(recording):
                row["problem"] += _capacity_advice(recording)
                row["note"] = _uncounted_note(recording)
        except Exception:
            _log.debug("the safety checks failed on %s", path, exc_info=True)
            row["note"] = "the safety checks could not be run"
    row = state_facts(row, recording or Recording("timeseries", pd.DataFrame(), facts))
    return row.assign(hazard=row["hazard"].mask(row["hazard"] == "", table_hazards(row, safety)))
