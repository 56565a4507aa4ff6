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
        # Beside a row of `007`, one of `7` is of a cell that has left the lot.
        is_respelt = rows["cell_id"] != self.rows["cell_id"]
        rows = rows[~(is_respelt & rows["cell_id"].isin(self.rows["cell_id"]))]
        rows = rows.dropna(subset="cell_id")
        # Two cells of one id are told apart by their products.
        ours, theirs = "lot " + cells["product"], rows["model"]
        shared = set(cells["cell_id"][cells["cell_id"].duplicated()])
        rows.index = rows["cell_id"] + ("\0" + theirs).where(rows["cell_id"].isin(shared), "")
        keys = cells["cell_id"] + ("\0" + ours).where(cells["cell_id"].isin(shared), "")
        return rows[~rows.index.duplicated()].reindex(keys).set_axis(cells.index)

    def with_added_columns(self, grades: pd.DataFrame, own: pd.DataFrame) -> pd.DataFrame:
        """`own` is what `of_cells` gave for these grades."""
        added = self.added.drop(columns=grades.columns, errors="ignore")
        return grades.join(added.reindex(own["row"]).set_axis(grades.index))

    def check_replaceable(self, cells: pd.DataFrame, own: pd.DataFrame) -> None:
        """Refuse a round that would lose what this output holds. `own` is from `of_cells`."""
        self._check_same_lot(cells, own)
        self._check_still_read(cells, own)
        self._check_nothing_typed(cells, own)
        self._check_no_verdict_typed(cells, own)

    def missing(self, own: pd.DataFrame) -> list[str]:
        """A warning of the cells that this output has, and the new one will not."""
        gone = self.rows.drop(own["row"].dropna())
        names = gone["cell_id"][gone["decision"] != "rejected"]
        if names.empty:
            return []
        return [
            f"{self.path} had cells that are in no file now, and so drop out: {listed(names)}. "
            "Keep sold cells in the files, so that they can be recalled"
        ]

    def _check_still_read(self, cells: pd.DataFrame, own: pd.DataFrame) -> None:
        """A forgotten option can reject a whole lot, and would recall every verdict."""
        decided = cells[own["decision"].isin(["repurpose", "recycle"])]
        problems = decided["problem"][(decided["problem"] != "") & decided["soh"].isna()]
        if len(problems) > max(1, len(decided) / 2):
            raise InputError(
                self.path,
                f"is left as it is, since {len(problems)} of its cells can no longer be read. The "
                f"first: {problems.iloc[0]}",
            )

    def _check_same_lot(self, cells: pd.DataFrame, own: pd.DataFrame) -> None:
        """Refuse another lot with the same ids, which would get this one's capacities."""
        both = pd.DataFrame({"now": cells["resistance_ohm"], "then": own["resistance_ohm"]})
        both = both.dropna()
        if not ((both["now"] / both["then"] - 1).abs() > _SAME_RESISTANCE).mean() > 0.5:
            return
        has_other_files = not (cells["source"] == own["written_source"]).any()
        ranks_alike = both.corr("spearman").iloc[0, 1] > _SAME_RANKS
        if has_other_files or (len(both) >= _FEWEST_RANKED and not ranks_alike):
            raise InputError(
                self.path,
                "seems the output of another lot with the same ids, as its resistances differ. Its "
                "sheets would count for this lot, so choose another output. If the same cells "
                "were read again, delete it",
            )

    def _check_no_verdict_typed(self, cells: pd.DataFrame, own: pd.DataFrame) -> None:
        """Refuse a decision that a person has turned round, until the cell has a reason for it."""
        of_side = own["p_repurpose"].where(own["decision"] == "repurpose", 1 - own["p_repurpose"])
        is_turned = own["decision"].isin(["repurpose", "recycle"]) & (of_side < 0.5)
        is_turned &= ~own["is_standing"].eq(True) & (own["hazard"].fillna("") == "")
        is_turned &= (cells["hazard"] == "") & (cells["soh"].isna() | (own["basis"] == "measured"))
        if is_turned.any():
            raise InputError(
                self.path,
                f"a decision seems to be changed here, for {listed(cells['cell_id'][is_turned])}, "
                "and would be lost. Undo it, and give the cell a capacity or a hazard",
                f"row {own['row'][is_turned].iloc[0]:.0f}",
            )

    def _check_nothing_typed(self, cells: pd.DataFrame, own: pd.DataFrame) -> None:
        """Refuse to replace a capacity or an SOH that was typed here, and that the lot lacks.

        `sort` writes each figure twice over, so an edit shows: `soh` is also the measurement's
        interval or the estimate, and `capacity_ah` is `soh` times the nominal capacity.
        """
        if "basis" not in own or (own["basis"].fillna("") == "").all():
            return
        soh, capacity = own["written_soh"], own["written_ah"]
        nominal = own["nominal_ah"].fillna(cells["nominal_ah"])
        soh_step, ah_step = _last_digit(soh), _last_digit(capacity)
        was_measured = own["basis"] == "measured"
        estimate = own["soh_estimate"].fillna(soh.clip(own["soh_low"], own["soh_high"]))
        expected = estimate.mask(was_measured, own["soh_low"]).where(own["soh_low"].notna())
        new_soh = soh.notna() & ~((soh - expected).abs() <= soh_step)
        new_ah = ~((capacity - expected * nominal).abs() <= ah_step + soh_step * nominal)
        new_ah &= capacity.notna() & nominal.notna()
        typed = soh.where(new_soh).fillna(capacity.where(new_ah) / nominal)
        is_known = np.isclose(typed, cells["soh"], atol=10**-_FEWEST_DECIMALS)
        is_known |= ~was_measured & cells["soh"].notna()
        lost = (typed.notna() & ~is_known) | own["is_unreadable"].eq(True)
        if lost.any():
            rows = own["row"][lost].astype(int)
            raise InputError(
                self.path,
                f"a capacity seems to be typed in here, for {listed(cells['cell_id'][lost])}, and "
                "would be lost. Write it in the newest sheet of next cells, or undo it",
                f"row {rows.iloc[0]}",
            )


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
    if identify(out) == "workbook" and len(names := Workbook(out).names) > 1:
        added = next(name for name in names if name != sheet.table.sheet)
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
