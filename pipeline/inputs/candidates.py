"""The cells that `match` may put in a pack: from a table of grades, or a sheet of capacities."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cellgrade.features.safety import SafetyLimits
from cellgrade.features.self_discharge import SelfDischarge, self_discharge
from cellgrade.pipeline.inputs.sheet_rows import completed_rows
from cellgrade.readers.errors import InputError
from cellgrade.readers.headers import OHMS, list_columns
from cellgrade.readers.hints import Hints
from cellgrade.readers.schema import PLACE, RESTED, complete
from cellgrade.readers.sheets import values
from cellgrade.readers.sheets.columns import LOSS, id_column
from cellgrade.readers.sheets.faults import LABEL_FAULT, listed, take_warnings, text_column
from cellgrade.readers.sheets.finding import cell_sheets
from cellgrade.readers.sheets.graded_sheet import GradedSheet
from cellgrade.readers.sheets.ids import match_added_signs
from cellgrade.readers.sheets.labels import LOW_RETEST, is_dead
from cellgrade.readers.sheets.measurements import resistance_column, rested_columns
from cellgrade.readers.sheets.product_names import one_spelling
from cellgrade.readers.sheets.signs import joined_signs
from cellgrade.readers.tables.layout import Table

#: A capacity this many times above or below its type's median is a slip, or another product.
_FAR = 1.5
#: A cell whose retest gave less than this share of its first capacity cannot be trusted with it.
_FAILED_RETEST = 0.85
#: The type of the cells of a sheet that names neither a grader nor a product.
_UNTYPED = "sheet"


class _Exclusion(NamedTuple):
    """One ground for keeping cells out of every pack."""

    where: pd.Series
    #: The same for all the rows, or one for each.
    reason: str | pd.Series
    #: Whether it is a mistake in the sheet, of which the user is warned as well.
    is_fault: bool = False


def read_candidates(
    path: Path, hints: Hints, max_self_discharge: float | None
) -> tuple[pd.DataFrame, list[str]]:
    """The cells, with `reason` empty for one that may go into a pack; and warnings."""
    tables, warnings = cell_sheets(path, hints)
    sheets = [_CandidateSheet(table, hints) for table in tables]
    _check_columns(sheets)
    parts = [sheet.read() for sheet in sheets]
    match_added_signs(parts)
    rows = pd.concat(parts, ignore_index=True)
    if rows.empty:
        raise tables[0].error("holds no cells")
    warnings += take_warnings(rows)
    rows["nominal_ah"] = rows["nominal_ah"].fillna(hints.nominal_ah or np.nan)
    cells = completed_rows(complete(rows), path, hints, None, SafetyLimits())
    leaks = self_discharge(cells, max_self_discharge)
    cells = leaks.applied(cells).assign(model=_types(cells))
    is_decided = any("decision" in sheet.named for sheet in sheets)
    if is_decided:
        _refuse_tests(path, cells)

    hazards = _hazards_of_cell(cells)
    reason, is_faulty = _first_reasons(_exclusions(cells, hazards, is_decided), cells.index)
    cells.loc[is_dead(cells) & (hazards == ""), "decision"] = "recycle"
    for fault, cell_id in zip(reason[is_faulty], cells["cell_id"][is_faulty], strict=True):
        warnings.append(f"{fault}, so {cell_id or 'it'} is left out")
    far = _far_capacities(cells[reason == ""])
    reason.update(far)
    for row, why in far.items():
        warnings.append(f"{cells[PLACE][row]}: {cells['cell_id'][row]}: {why}")
    warnings += _tell_of_unchecked_storage(cells, reason == "", leaks)
    waiting = (cells["provisional"] & (cells["decision"] == "repurpose")).sum()
    if waiting:
        warnings.append(f"{waiting} cells are in no pack, as their verdicts are not final yet")
    return cells.assign(reason=reason), warnings


def _hazards_of_cell(cells: pd.DataFrame) -> pd.Series:
    """For each row, the safety signs of all the rows with its id."""
    of_id = cells["hazard"].groupby(cells["cell_id"]).transform(joined_signs)
    return of_id.mask(cells["cell_id"] == "", cells["hazard"])


def _exclusions(cells: pd.DataFrame, hazards: pd.Series, is_decided: bool) -> list[_Exclusion]:
    """The gravest first. `is_decided` is whether the sheet has a column of decisions."""
    ids, decisions = cells["cell_id"], cells["decision"]
    faults = cells["problem"].mask(cells["problem"] == "", text_column(cells, LABEL_FAULT))
    retest_ah = cells.reindex(columns=[LOW_RETEST])[LOW_RETEST]
    return [
        _Exclusion(hazards != "", hazards + ": set it aside"),
        _Exclusion(
            is_decided & (decisions != "repurpose"),
            "its decision is " + decisions.replace("", "blank") + ", not repurpose",
        ),
        _Exclusion(cells["provisional"], "its verdict is not final yet"),
        _Exclusion(is_dead(cells), "it is dead: recycle it"),
        _Exclusion(faults != "", faults, is_fault=True),
        _Exclusion(
            retest_ah < _FAILED_RETEST * cells["capacity_ah"],
            "a retest gave far less: test it again",
        ),
        _Exclusion(cells["capacity_ah"].isna(), "its capacity_ah is blank"),
        _Exclusion(cells["model"] == "", "its model is blank, so its type is unknown"),
        _Exclusion(ids == "", "it has no cell_id"),
        _Exclusion(ids.str.contains("\ufffd"), "its id is garbled: save the file as UTF-8"),
        _repeats(cells),
    ]


def _first_reasons(exclusions: list[_Exclusion], index: pd.Index) -> tuple[pd.Series, pd.Series]:
    """Each row's first reason to be left out, or an empty one; and whether that is a fault."""
    reason = pd.Series("", index, dtype="str")
    is_faulty = pd.Series(False, index)
    for exclusion in exclusions:
        is_first = exclusion.where & (reason == "")
        reason = reason.mask(is_first, exclusion.reason)
        if exclusion.is_fault:
            is_faulty |= is_first
    return reason, is_faulty


def _tell_of_unchecked_storage(
    cells: pd.DataFrame, is_usable: pd.Series, leaks: SelfDischarge
) -> list[str]:
    """Log that usable cells were not checked for self-discharge, and give any warnings of it."""
    losses = leaks.losses(cells["cell_id"]).fillna(cells[LOSS])
    unchecked = cells["cell_id"][is_usable & losses.isna()].tolist()
    remark = leaks.remark()
    if remark and unchecked:
        if cells[LOSS].notna().any():  # the grades show that the others were checked
            remark += f" (for {listed(unchecked)})"
        logging.getLogger(__name__).info("%s", remark)
    return leaks.warnings(unchecked)


class _CandidateSheet(GradedSheet):
    def __init__(self, table: Table, hints: Hints) -> None:
        super().__init__(table, hints, id_column(table.columns, hints.id_column), {})
        self._resistance = resistance_column(super()._unread())

    def _unread(self) -> list[str]:
        return [column for column in super()._unread() if column != self._resistance]

    def _read_own(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> pd.DataFrame:
        own = super()._read_own(rows, chunk)
        # In an output of `sort` without `final`, estimates are open while any cell awaits a retest.
        is_open = (own["basis"] == "estimated") & (own["decision"] == "retest").any()
        own["provisional"] = own["final"].eq(False) | (own["final"].isna() & is_open)
        own["soh_low"] = own["resistance_ohm"] = np.nan
        own[LOSS] = self.table.numbers(self._text(chunk, LOSS))
        if level := rested_columns(self.layout.rested):  # it may start storage on another sheet
            own[RESTED] = values.volts(self.table, chunk[level[0]])
        if self.is_grades:
            own["model"] = self._text(chunk, "model")
        if "soh_low" in self.named:
            own["soh_low"] = self._amounts(chunk[self.named["soh_low"]], "soh")
        if self._resistance:
            own["resistance_ohm"] = self._read_resistance(chunk[self._resistance])
        return own

    def _read_resistance(self, given: pd.Series) -> pd.Series:
        numbers, unit = values.measurements(self.table, given)
        self._faults.flag("problem", given, numbers.isna(), "not a number")
        ohms = values.ohms(numbers, unit)
        if unit not in OHMS and not ohms.equals(numbers):
            self._faults.warn(f"{given.name} has no unit, and was read as mΩ")
        return ohms.where(ohms > 0)


def _check_columns(sheets: list[_CandidateSheet]) -> None:
    main = next((sheet for sheet in sheets if sheet.layout.capacities), sheets[0])
    is_sized = "nominal_ah" in main.named or main.hints.nominal_ah
    has = {
        "capacity_ah": main.layout.capacities or ("soh" in main.named and is_sized),
        "model": "model" in main.named or main.layout.product,
        "decision": "decision" in main.named,
    }
    # Grades that have lost their decisions must not pass for a sheet of sound cells.
    needed = has if main.is_grades or "soh_low" in main.named else ["capacity_ah"]
    if absent := [name for name in needed if not has[name]]:
        raise main.table.error(
            f"has no column {', '.join(absent)}, among: {list_columns(main.table.columns)}. Give "
            "what `grade` or `sort` wrote, or a sheet of id, capacity and resistance"
        )


def _types(cells: pd.DataFrame) -> pd.Series:
    """What keeps cells out of one pack: their grader and product, or else chemistry and size."""
    product = one_spelling(cells["product"]) if "product" in cells else None
    if "model" in cells:
        named = cells["model"] if product is None else cells["model"] + " " + product
        return named.str.strip().where(cells["model"] != "", "")
    # Each part begins with a space, or is empty: " NMC" and " 2.5 Ah".
    chemistry = (" " + cells["chemistry"]).str.rstrip()
    size = cells["nominal_ah"].map(" {:g} Ah".format).astype("str")
    kind = chemistry + size.where(cells["nominal_ah"].notna(), "")
    if product is None:
        return _UNTYPED + kind
    is_mixed = kind.groupby(product).transform("nunique") > 1  # as where it is only a brand
    return product + kind.where(is_mixed & (product != ""), "")


def _named_rows(cells: pd.DataFrame) -> pd.DataFrame:
    """The rows that stand for a cell: they have an id, and are not of a rejected input."""
    return cells[(cells["cell_id"] != "") & (cells["decision"] != "rejected")]


def _repeats(cells: pd.DataFrame) -> _Exclusion:
    """All rows of an id but the worst: one that did not pass, or else that of least capacity."""
    rows = _named_rows(cells)
    passed = ~rows["decision"].isin(["quarantine", "recycle", "retest"])
    worst_first = rows.assign(passed=passed).sort_values(["passed", "capacity_ah"], kind="stable")
    worst_place = worst_first.groupby("cell_id")[PLACE].transform("first").reindex(cells.index)
    return _Exclusion(
        worst_place.notna() & (worst_place != cells[PLACE]),
        "its id is listed more than once, and the worst row counts: " + worst_place,
    )


def _refuse_tests(path: Path, cells: pd.DataFrame) -> None:
    """Grades in which most ids are repeated are those of tests, not of cells."""
    named = _named_rows(cells)
    repeated = named[named["cell_id"].duplicated(keep=False)]
    if len(repeated) > len(named) / 2:
        name = repeated["cell_id"].iloc[0]
        first, second = repeated["row"][repeated["cell_id"] == name].iloc[:2]
        raise InputError(
            path,
            f"cell {name!r} is listed more than once (ids repeated: "
            f"{repeated['cell_id'].nunique()}). Matching needs one row a cell: grade without "
            "--per-test, and give each cell its own id",
            f"rows {first} and {second}",
        )


def _far_capacities(cells: pd.DataFrame) -> pd.Series:
    """Why each cell whose capacity is far from those of its type is left out."""
    far = {}
    for _, own in cells.groupby("model")["capacity_ah"]:
        usual = own.quantile(0.5, interpolation="lower")
        for row, capacity in own[~own.between(usual / _FAR, usual * _FAR)].items():
            far[row] = (
                f"its capacity of {capacity:g} Ah is far from the usual {usual:g} Ah: check the "
                "figure and its unit, or part the types with a `model` column"
            )
    return pd.Series(far, dtype="str")
