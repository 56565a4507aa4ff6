"""Tests from a characterisation cycle, each labelled by its cell's later cycling test."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import PositiveInt

from cellgrade.features.cycle.label import future_capacity, read_cycling
from cellgrade.features.sets import Options
from cellgrade.pipeline.inputs.cell_facts import per_cell, require_cell
from cellgrade.pipeline.inputs.extraction import Request, file_tests, read_recording, skipped
from cellgrade.pipeline.inputs.life_columns import USUAL_HORIZON, LifeLevel, life_columns
from cellgrade.readers.cells import Cells
from cellgrade.readers.errors import CellgradeError, InputError, NoTestError
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.schema import Recording, Tests, add_text, join_tests

_CHARACTERISATION = ("characterisation", "characterization")


class CyclingOptions(Options):
    #: The cycle of the cycling test whose capacity is the label; or that a life is to exceed.
    horizon: PositiveInt = USUAL_HORIZON
    #: None leaves the capacity as measured.
    reference_temperature_c: float | None = 30.0
    #: With this, the label is `life`: the cycles until the SOH, as measured, is under it.
    life_level: LifeLevel | None = None

    @property
    def target(self) -> str:
        return "life" if self.life_level else "future_soh"


def has_cycling_tests(paths: Iterable[Path], cells: Cells) -> bool:
    """Whether the cells file gives any of these files the role `cycling`."""
    return any(cells.facts(path).get("role") == "cycling" for path in paths)


def load_labelled(
    paths: Iterable[Path], cells: Cells, request: Request, hints: Hints = NO_HINTS
) -> Tests:
    """The tests in the characterisation files, with a label from each cell's cycling file.

    `request.options` is a `CyclingOptions`. A file that cannot be used or paired is a row with
    a `problem`. Pass the result to `extraction.describe` for the features.
    """
    parts, characterised = [], []
    cycling: dict[str, list[Path]] = defaultdict(list)
    for path in paths:
        facts = cells.facts(path)
        name, role = facts.get("cell_id", path.stem), facts.get("role")
        if role == "cycling":
            cycling[name].append(path)
        elif role in _CHARACTERISATION:
            characterised.append((name, path))
        else:
            stated = f"the role {role!r}" if role else "no role"
            why = f"{path}: the cells file gives it {stated}; write characterisation or cycling"
            parts.append(skipped({"cell_id": name, "source": str(path)}, why))
    for name, path in characterised:
        tests = file_tests(path, cells, request, hints)
        parts.append(_labelled(tests, cycling.get(name, []), cells, request.options, hints))
    uncharacterised = cycling.keys() - {name for name, _ in characterised}
    for name in sorted(uncharacterised):
        why = f"{cycling[name][0]}: cell {name} has no file with the role characterisation"
        parts.append(skipped({"cell_id": name, "source": str(cycling[name][0])}, why))
    if not parts:
        raise CellgradeError("there are no test files")
    tests = join_tests(parts)
    if request.options.target not in tests.table:
        tests.table[request.options.target] = np.nan
    return tests


def _label(
    recording: Recording, nominal_ah: float, options: CyclingOptions
) -> tuple[dict[str, Any], str]:
    """The label's columns, and a note on it."""
    if options.life_level:
        soh, duty = read_cycling(recording, nominal_ah)
        return life_columns(soh, duty, options.life_level, options.horizon), ""
    future = future_capacity(recording, options.horizon, options.reference_temperature_c)
    return {"future_soh": future.capacity_ah / nominal_ah}, future.note


def _labelled(
    tests: Tests, cycling: list[Path], cells: Cells, options: CyclingOptions, hints: Hints
) -> Tests:
    """One cell's tests with the label from its cycling file, or with the reason for having none."""
    table = tests.table

    def with_problem(problem: str) -> Tests:
        return replace(tests, table=table.assign(problem=add_text(table["problem"], problem)))

    source = table["source"].iloc[0]
    if len(cycling) != 1:
        return with_problem(f"{source}: needs one cycling file, and has {len(cycling)}")
    if table["nominal_ah"].isna().any():
        return with_problem(f"{source}: the label needs nominal_ah in the cells file")
    path = cycling[0]
    try:
        recording = require_cell(per_cell(read_recording(path, cells, hints)))
        label, remark = _label(recording, table["nominal_ah"].iloc[0], options)
    except InputError as error:
        return with_problem(str(error))
    except NoTestError as error:
        return with_problem(f"{path}: {error}")
    notes = "; ".join(f"{path.name}: {note}" for note in (*recording.notes, remark) if note)
    return replace(tests, table=table.assign(**label, note=add_text(table["note"], notes)))
