"""The output of the round before, which a new round replaces without losing anything of it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.pipeline.sorting.estimate_reasons import STANDS
from cellgrade.readers.errors import CellgradeError, InputError
from cellgrade.readers.hints import NO_HINTS
from cellgrade.readers.sheets import values
from cellgrade.readers.sheets.columns import CLEARED, id_column
from cellgrade.readers.sheets.faults import listed, take_warnings
from cellgrade.readers.sheets.finding import cell_sheets
from cellgrade.readers.sheets.graded_sheet import GradedSheet
from cellgrade.readers.sheets.ids import KnownIds
from cellgrade.readers.sheets.labels import LABELS
from cellgrade.readers.tables.containers import identify
from cellgrade.readers.tables.layout import Table
from cellgrade.readers.tables.workbook import Workbook

#: The decimals to which `sort` writes an SOH, and the fewest to which a spreadsheet shows one.
_DECIMALS, _FEWEST_DECIMALS = 4, 2
#: One cell's resistance, read again, agrees within this share.
_SAME_RESISTANCE = 0.02
#: Read again on another meter, so many cells still keep their order, with this rank correlation.
_FEWEST_RANKED, _SAME_RANKS = 8, 0.3
_NUMBERS = ("soh_low", "soh_high", "soh_estimate", "threshold", "p_repurpose")


@dataclass(frozen=True)
class Earlier:
    path: Path
    #: Indexed by the row number that the user sees.
    rows: pd.DataFrame
    #: The columns that a person has added, which the new output keeps.
    added: pd.DataFrame
    warnings: list[str]

    def of_cells(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Each cell's row, blank if it has none, with its number as `row`."""
        known = KnownIds(cells["cell_id"])
        meant = [known.meant_by(name) for name in self.rows["cell_id"]]
        rows = self.rows.assign(cell_id=[ids[0] if len(ids) == 1 else None for ids in meant])
        # A spreadsheet may have turned `007` into `7`. But if there is a row of `007` as well, the
        # row of `7` is of another cell, which has left the lot.
        is_respelt = rows["cell_id"] != self.rows["cell_id"]
        has_exact_row = rows["cell_id"].isin(self.rows["cell_id"])
        rows = rows[~(is_respelt & has_exact_row)].dropna(subset="cell_id")

        shared_ids = set(cells["cell_id"][cells["cell_id"].duplicated()])
        rows.index = _keys(rows["cell_id"], rows["model"], shared_ids)
        keys = _keys(cells["cell_id"], "lot " + cells["product"], shared_ids)
        return rows[~rows.index.duplicated()].reindex(keys).set_axis(cells.index)

    def with_added_columns(self, grades: pd.DataFrame, row_numbers: pd.Series) -> pd.DataFrame:
        """`row_numbers` says where each of these cells stands in this output."""
        added = self.added.drop(columns=grades.columns, errors="ignore")
        return grades.join(added.reindex(row_numbers).set_axis(grades.index))

    def check_replaceable(self, cells: pd.DataFrame, before: pd.DataFrame) -> None:
        """Refuse a round that would lose what this output holds. `before` is from `of_cells`."""
        self._check_same_lot(cells, before)
        self._check_still_read(cells, before)
        self._check_nothing_typed(cells, before)
        self._check_no_verdict_typed(cells, before)

    def missing(self, before: pd.DataFrame) -> list[str]:
        """A warning of the cells that this output has, and the new one will not."""
        gone = self.rows.drop(before["row"].dropna())
        names = gone["cell_id"][gone["decision"] != "rejected"]
        if names.empty:
            return []
        return [
            f"{self.path} had cells that are in no file now, and so drop out: {listed(names)}. "
            "Keep sold cells in the files, so that they can be recalled"
        ]

    def _check_still_read(self, cells: pd.DataFrame, before: pd.DataFrame) -> None:
        """A forgotten option can reject a whole lot, and would recall every verdict."""
        decided = cells[before["decision"].isin(["repurpose", "recycle"])]
        problems = decided["problem"][(decided["problem"] != "") & decided["soh"].isna()]
        if len(problems) > max(1, len(decided) / 2):
            raise InputError(
                self.path,
                f"is left as it is, since {len(problems)} of its cells can no longer be read. The "
                f"first: {problems.iloc[0]}",
            )

    def _check_same_lot(self, cells: pd.DataFrame, before: pd.DataFrame) -> None:
        """Refuse another lot with the same ids, which would get this one's capacities."""
        both = pd.DataFrame({"now": cells["resistance_ohm"], "then": before["resistance_ohm"]})
        both = both.dropna()
        differs = (both["now"] / both["then"] - 1).abs() > _SAME_RESISTANCE
        if differs.sum() <= len(both) / 2:
            return
        has_other_files = not (cells["source"] == before["written_source"]).any()
        ranks_alike = both.corr("spearman").iloc[0, 1] > _SAME_RANKS
        if has_other_files or (len(both) >= _FEWEST_RANKED and not ranks_alike):
            raise InputError(
                self.path,
                "seems the output of another lot with the same ids, as its resistances differ. Its "
                "sheets would count for this lot, so choose another output. If the same cells "
                "were read again, delete it",
            )

    def _check_no_verdict_typed(self, cells: pd.DataFrame, before: pd.DataFrame) -> None:
        """Refuse a decision that a person has turned round, until the cell has a reason for it.

        `sort` gives no new verdict that is more likely wrong than right, so such a one was typed.
        """
        chance = before["p_repurpose"]
        chance_right = chance.where(before["decision"] == "repurpose", 1 - chance)
        is_unlikely = before["decision"].isin(["repurpose", "recycle"]) & (chance_right < 0.5)
        was_standing = before["is_standing"].eq(True)
        has_hazard = (before["hazard"].fillna("") != "") | (cells["hazard"] != "")
        is_newly_measured = cells["soh"].notna() & (before["basis"] != "measured")
        is_turned = is_unlikely & ~(was_standing | has_hazard | is_newly_measured)
        if is_turned.any():
            raise InputError(
                self.path,
                f"a decision seems to be changed here, for {listed(cells['cell_id'][is_turned])}, "
                "and would be lost. Undo it, and give the cell a capacity or a hazard",
                f"row {before['row'][is_turned].iloc[0]:.0f}",
            )

    def _check_nothing_typed(self, cells: pd.DataFrame, before: pd.DataFrame) -> None:
        """Refuse to replace a capacity or an SOH that was typed here, and that the lot lacks."""
        if "basis" not in before or (before["basis"].fillna("") == "").all():
            return
        typed = _typed_soh(before, cells["nominal_ah"])
        lot_agrees = np.isclose(typed, cells["soh"], atol=10**-_FEWEST_DECIMALS)
        is_newly_measured = cells["soh"].notna() & (before["basis"] != "measured")
        lost = typed.notna() & ~(lot_agrees | is_newly_measured)
        lost |= before["is_unreadable"].eq(True)
        if lost.any():
            rows = before["row"][lost].astype(int)
            raise InputError(
                self.path,
                f"a capacity seems to be typed in here, for {listed(cells['cell_id'][lost])}, and "
                "would be lost. Write it in the newest sheet of next cells, or undo it",
                f"row {rows.iloc[0]}",
            )


def _keys(ids: pd.Series, models: pd.Series, shared_ids: set[str]) -> pd.Series:
    """What a row is matched by: its id, and also its `model` where two cells share that id."""
    return ids + ("\0" + models).where(ids.isin(shared_ids), "")


def _typed_soh(before: pd.DataFrame, nominal_ah: pd.Series) -> pd.Series:
    """The SOH that a person has typed into each row, as such or as a capacity; NaN if none.

    `sort` writes each figure twice over, so an edit shows: `soh` is also the measurement's
    interval or the estimate, and `capacity_ah` is `soh` times the nominal capacity.
    """
    soh, capacity = before["written_soh"], before["written_ah"]
    low, high = before["soh_low"], before["soh_high"]
    nominal = before["nominal_ah"].fillna(nominal_ah)
    estimate = before["soh_estimate"].fillna(soh.clip(low, high))
    expected = estimate.mask(before["basis"] == "measured", low).where(low.notna())

    soh_step, ah_step = _last_digit(soh), _last_digit(capacity)
    soh_agrees = (soh - expected).abs() <= soh_step
    capacity_agrees = (capacity - expected * nominal).abs() <= ah_step + soh_step * nominal
    return soh.mask(soh_agrees).fillna(capacity.mask(capacity_agrees) / nominal)


def read_earlier(out: Path) -> Earlier | None:
    """The grades at `out`, if it holds any. If it is somebody's sheet of cells, it is refused."""
    if not out.is_file():
        return None
    try:
        sheet = _OutputSheet(cell_sheets(out, NO_HINTS)[0][0])
    except (CellgradeError, OSError):
        return None
    chunk = sheet.table.read(sheet.table.columns)
    rows = sheet.read(chunk)
    if sheet.is_grades:
        _check_additions(out, sheet, chunk)
        added = {name: values.texts(sheet.table, chunk[name]) for name in sheet.added_columns()}
        return Earlier(out, rows, pd.DataFrame(added, chunk.index), take_warnings(rows))
    has_labels = rows.reindex(columns=list(LABELS)).notna().any(axis=None)
    if has_labels or (rows["hazard"] != "").any():
        held = "measured capacities" if has_labels else "hazards"
        raise CellgradeError(
            f"cannot write {out}: it holds {held}, which would be lost. Choose another output"
        )
    return None


def _check_additions(out: Path, sheet: _OutputSheet, chunk: pd.DataFrame) -> None:
    """Refuse further worksheets, which would be lost, and readings, which would not be acted on."""
    advice = "Move it to a file of its own, and give any readings as --cells"
    worksheets = Workbook(out).names if identify(out) == "workbook" else []
    if len(worksheets) > 1:
        added = next(name for name in worksheets if name != sheet.table.sheet)
        raise InputError(out, f"has a worksheet {added}, which would be lost. {advice}")
    layout = sheet.layout
    for name in (*layout.capacities[1:], *layout.rested, *layout.other_voltages):
        if values.is_written(chunk[name]).any():
            raise InputError(out, f"has a column {name}, which is not read from here. {advice}")


class _OutputSheet(GradedSheet):
    def __init__(self, table: Table) -> None:
        super().__init__(table, NO_HINTS, id_column(table.columns), {})

    def added_columns(self) -> list[str]:
        facts = list(self.layout.product)
        facts += [self.named[name] for name in ("group", "chemistry") if name in self.named]
        return [name for name in [*self._unread(), *facts] if name != "Unnamed: 0"]

    def _read_own(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> pd.DataFrame:
        own = super()._read_own(rows, chunk)
        self._mark_quarantines(rows, own)
        own["model"] = self._text(chunk, "model")
        own["written_source"] = self._text(chunk, "source")
        blank = pd.Series(np.nan, chunk.index, name="")
        for name in _NUMBERS:
            given = chunk[self.named[name]] if name in self.named else blank
            own[name] = self._amounts(given, "soh")
        own["resistance_ohm"] = self.table.numbers(chunk.get("resistance_ohm", blank))
        # As they stand, even where no cell could hold so much.
        soh = chunk[self.named["soh"]] if "soh" in self.named else blank
        capacity = chunk[self.layout.capacities[0]] if self.layout.capacities else blank
        own["written_soh"] = self._amounts(soh, "soh")
        own["written_ah"] = self._amounts(capacity, "capacity_ah")
        own["is_unreadable"] = values.is_written(soh) & own["written_soh"].isna()
        own["is_unreadable"] |= values.is_written(capacity) & own["written_ah"].isna()
        own["is_standing"] = self._text(chunk, "reason").str.startswith(STANDS)
        if CLEARED not in rows:
            own[CLEARED] = ""
        return own


def _last_digit(numbers: pd.Series) -> float:
    """The step of the last decimal that the column shows, for a spreadsheet may have rounded it."""
    known = numbers.dropna()
    for decimals in range(_FEWEST_DECIMALS, _DECIMALS):
        if np.allclose(known, known.round(decimals), rtol=0, atol=1e-9):
            return 10.0**-decimals
    return 10.0**-_DECIMALS
