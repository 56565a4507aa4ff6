"""A lot as it stands: its cells, their products, their short tests and their capacities."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from cellgrade.features.self_discharge import SelfDischarge, self_discharge
from cellgrade.models.grader import Grader
from cellgrade.pipeline.inputs.batch import Batch, Progress, beside_usable
from cellgrade.pipeline.sorting.checks import checks_made
from cellgrade.pipeline.sorting.earlier import Earlier
from cellgrade.pipeline.sorting.measured_capacities import (
    measurements,
    stray_warnings,
    with_capacities,
)
from cellgrade.pipeline.sorting.memory import uncleared, with_earlier_round
from cellgrade.pipeline.sorting.products import with_products
from cellgrade.pipeline.sorting.short_tests import read_tests
from cellgrade.readers.cells import Cells
from cellgrade.readers.cells_file import Row
from cellgrade.readers.schema import CHECKS, PLACE, add_text
from cellgrade.readers.sheets.columns import CLEARED
from cellgrade.readers.sheets.faults import LABEL_FAULT, listed, text_column
from cellgrade.readers.sheets.labels import LABELS
from cellgrade.readers.sheets.signs import joined_signs

_MOST_LISTED = 4
_NO_NOMINAL = "nominal_ah is not given: add the column, or use --nominal-ah or --cells"


@dataclass(frozen=True)
class Lot:
    #: One row a cell, in order of first appearance. `soh` and `capacity_ah` are measured ones.
    #: `problem` is what keeps a cell from being sorted, and `note` what else there is to say.
    #: `file` tells apart two cells of one id, and is otherwise empty. The columns that start with
    #: `earlier_` are from the output of the round before, if there is one.
    cells: pd.DataFrame
    #: The usable short tests of cells without a hazard. `cell` is the row of `cells`.
    tests: pd.DataFrame
    rejected_inputs: int
    warnings: list[str]
    #: The rows of the cells files that are about none of these cells.
    strays: Sequence[Row]
    leaks: SelfDischarge
    #: The number of each cell's row in the earlier output; NaN for a cell that has none.
    earlier_rows: pd.Series


def read_lot(
    batch: Batch,
    kind: str | None,
    grader: Grader | None,
    progress: Progress | None,
    picked: Sequence[str] | None,
    threshold: float,
    earlier: Earlier | None,
    max_self_discharge: float | None,
) -> Lot:
    # The cells files' capacities are kept from the readers, which would let one hide another.
    stated = batch.cells or Cells()
    facts = Cells(row.without(LABELS) for row in stated.rows)
    warnings = list(batch.warnings)
    batch = replace(batch, cells=facts if facts.rows else None, warnings=warnings)
    tests = read_tests(batch, kind, grader, progress, picked)
    tests = _numbered(with_products(tests, batch.hints.nominal_ah, warnings))
    leaks = self_discharge(tests, max_self_discharge)
    tests = leaks.applied(tests)
    faulty = tests[(tests["problem"] != "") & ~beside_usable(tests, tests["usable"])]
    warnings += _problem_warnings(faulty)

    measured = measurements(tests, stated, warnings)
    unused = stray_warnings(measured.strays)
    cells = with_capacities(_cells(tests, faulty, stated), measured.found, threshold, warnings)
    cells[CHECKS] = checks_made(tests, leaks, batch.hints.temperature_c)
    earlier_rows = pd.Series(float("nan"), cells.index)
    if earlier:
        before = earlier.of_cells(cells)
        earlier.check_replaceable(cells, before)
        warnings += earlier.missing(before)
        cells = with_earlier_round(cells, before, warnings)
        earlier_rows = before["row"]
    warnings += uncleared(cells)
    warnings += unused[:_MOST_LISTED]
    if len(unused) > _MOST_LISTED:
        warnings.append(f"and {len(unused) - _MOST_LISTED} more ids are in no test file")

    faults = {*faulty["problem"], *cells[LABEL_FAULT], *unused} - {""}
    sound = tests[tests["usable"] & (tests["cell"].map(cells["hazard"]) == "")]
    return Lot(
        cells=cells,
        tests=sound,
        rejected_inputs=len(faults),
        warnings=list(dict.fromkeys(warnings)),
        strays=measured.strays,
        leaks=leaks,
        earlier_rows=earlier_rows,
    )


def _numbered(tests: pd.DataFrame) -> pd.DataFrame:
    """The tests with the number of their `cell`. One of unknown size has that as its problem."""
    place = tests.reindex(columns=[PLACE])[PLACE].astype("str")
    unsized = tests["nominal_ah"].isna() & (tests["problem"] == "")
    return tests.assign(
        **{PLACE: place},
        cell=tests.groupby(["cell_id", "product"], sort=False).ngroup(),
        problem=tests["problem"].mask(unsized, place.fillna(tests["source"]) + f": {_NO_NOMINAL}"),
        usable=tests["usable"] & ~unsized,
        readable=tests["readable"] & tests["nominal_ah"].notna(),
    )


def _problem_warnings(faulty: pd.DataFrame) -> list[str]:
    """One warning a cause, at the first place that has it."""
    by_cause: dict[str, list[str]] = defaultdict(list)
    places = faulty[PLACE].fillna(faulty["source"])
    for problem, place in zip(faulty["problem"], places, strict=True):
        by_cause[problem.removeprefix(place)].append(problem)
    warnings = []
    for problems in by_cause.values():
        others = len(set(problems)) - 1
        warnings.append(f"{problems[0]} (and so for {others} more)" if others else problems[0])
    return warnings


def _listed(texts: pd.Series, key: pd.Series) -> pd.Series:
    """The first few distinct texts of each key, joined; empty for a key without any."""
    by_key: dict[Any, dict[str, None]] = {}
    for name, text in zip(key[texts != ""], texts[texts != ""], strict=True):
        by_key.setdefault(name, {})[text] = None
    joined = {name: listed(own, _MOST_LISTED, between="; ") for name, own in by_key.items()}
    return pd.Series(joined, dtype="str")


def _telling_files(ids: pd.Series, sources: pd.Series, stated: Cells) -> pd.Series:
    """The file of each cell that shares its id with another, and "" for the rest.

    A file that a cells file names is spelt as it is there. If the next sheet gave a fuller path,
    only that would be matched, and the user's own row no longer.
    """
    file = sources.where(ids.duplicated(keep=False), "")
    spelt = {name: facts["file"] for name in file.unique() for facts in stated.of_file(name)}
    return file.replace(spelt)


def _with_signs(cells: pd.DataFrame, tests: pd.DataFrame, stated: Cells) -> pd.DataFrame:
    """The cells with their safety signs, and with the signs that a person has cleared.

    Signs go by id: two cells of one id may be one cell after all. The cells files are asked again,
    since a row of theirs may name a cell whose id was mistyped in a test file.
    """
    typed = pd.DataFrame([row.facts for row in stated.rows])
    rows = pd.concat(
        [part.reindex(columns=["cell_id", "hazard", CLEARED]) for part in (tests, typed)]
    )
    signs = {}
    for name in ("hazard", CLEARED):
        by_id = rows[text_column(rows, name) != ""].groupby("cell_id")[name].agg(joined_signs)
        signs[name] = cells["cell_id"].map(by_id).astype("str").fillna("")
    return cells.assign(**signs)


def _cells(tests: pd.DataFrame, faulty: pd.DataFrame, stated: Cells) -> pd.DataFrame:
    """One row a cell, from the rows of its tests."""
    by_cell = tests.groupby("cell")
    cells = by_cell[["cell_id", "product", "chemistry", "nominal_ah"]].first()
    cells["group"] = tests["group"].replace("", None).groupby(tests["cell"]).first()
    cells["group"] = cells["group"].astype("str").fillna("")
    resistance = tests["resistance_ohm"].where(tests["usable"])
    cells["resistance_ohm"] = resistance.groupby(tests["cell"]).median()
    cells["source"] = _listed(tests["source"], tests["cell"])
    cells["file"] = _telling_files(cells["cell_id"], by_cell["source"].first(), stated)
    cells = _with_signs(cells, tests, stated)

    problems = _listed(faulty["problem"], faulty["cell"]).reindex(cells.index, fill_value="")
    notes = tests["note"].mask(beside_usable(tests, tests["usable"]), "")
    notes = _listed(notes, tests["cell"]).reindex(cells.index, fill_value="")
    readable = by_cell["readable"].any()
    # A file that cannot be read has advice of its own, and may be no cell at all.
    cells["lacks_only_a_test"] = (by_cell[PLACE].count() > 0) & cells["nominal_ah"].notna()
    return cells.assign(
        problem=problems.mask(readable, ""), note=add_text(notes, problems.where(readable, ""))
    )
