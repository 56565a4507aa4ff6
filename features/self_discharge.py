"""Self-discharge: the voltage that a cell loses in storage, judged over a whole batch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellgrade.features.chemistry import family_of
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.schema import RESTED, STORAGE_DAYS, STORAGE_END, STORAGE_START, add_text
from cellgrade.readers.sheets.faults import listed, text_column
from cellgrade.readers.sheets.product_names import one_spelling

NOT_CHECKED = "self-discharge was not checked"
_HOW = f"give rested voltages before and after storage as {STORAGE_START} and {STORAGE_END}"

#: Sound cells relax by up to 60 mV after a full charge, and then lose under 1 mV a day. This limit
#: needs no other cell, so it holds in a small lot and in one where most cells leak.
_RELAXATION_MV, _DAILY_MV = 80.0, 1.5
#: Where the time is not given, it is taken as a salvager's usual two weeks.
_USUAL_DAYS = 14.0
#: A product's usual loss is the lower quartile, which stays sound until most of its cells leak.
_USUAL_QUANTILE = 0.25
#: A cell loses far more than that if it loses both this much more, and this many times as much.
_EXCESS_MV, _EXCESS_RATIO = 60.0, 2.0
#: LFP relaxes from its charging voltage to the top of its plateau, and loses no charge in that.
_LFP_PLATEAU_V = 3.35
#: A cell that rose by more than this was charged between its readings.
_MOST_RECOVERY_MV = 250.0
_NEEDED = [STORAGE_START, STORAGE_END, STORAGE_DAYS, RESTED]


@dataclass(frozen=True)
class SelfDischarge:
    """What storage showed of a batch, by `cell_id`. Only cells that were checked are listed."""

    loss_mv: pd.Series
    hazard: pd.Series
    is_lfp: pd.Series
    #: Whether a stated rate could not be applied to some of them, for lack of their days.
    lacks_days: bool = False

    def applied(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Rows of tests or cells, with any leak added to their `hazard`."""
        if self.hazard.empty:
            return rows
        leaks = rows["cell_id"].map(self.hazard).astype("str").fillna("")
        return rows.assign(hazard=add_text(rows["hazard"], leaks))

    def losses(self, ids: pd.Series) -> pd.Series:
        return ids.map(self.loss_mv).astype(float)

    def warnings(self, unchecked: list[str]) -> list[str]:
        """What the check does not show. `unchecked` are the cells that passed without it."""
        found = []
        if unchecked and len(self.loss_mv):
            found.append(f"{NOT_CHECKED} for {listed(unchecked)}: {_HOW}")
        if self.is_lfp.any():
            found.append(
                "LFP's plateau hides a leak: such a cell can lose most of its charge with almost "
                "no fall in voltage, so the check of self-discharge finds only the worst"
            )
        if self.lacks_days:
            found.append(f"the rate of self-discharge cannot be applied without {STORAGE_DAYS}")
        return found

    def remark(self) -> str:
        """What to tell where no cell at all was checked; otherwise empty."""
        return "" if len(self.loss_mv) else f"{NOT_CHECKED}: {_HOW}"


def check_rate(max_mv_a_day: float | None) -> None:
    if max_mv_a_day is not None and not max_mv_a_day > 0:
        raise CellgradeError(f"max_self_discharge must be positive, not {max_mv_a_day}")


def storage_rows(tests: pd.DataFrame) -> pd.DataFrame:
    """All that `self_discharge` needs of a table of tests, so that a large one need not be kept."""
    has_storage = STORAGE_START in tests or STORAGE_END in tests
    tests = tests if has_storage else tests.iloc[:0]
    rows = tests.reindex(columns=["nominal_ah", *_NEEDED]).astype(float)
    names = {name: text_column(tests, name) for name in ("cell_id", "product", "chemistry")}
    return rows.assign(**names).drop_duplicates()


def self_discharge(tests: pd.DataFrame, max_mv_a_day: float | None = None) -> SelfDischarge:
    """A cell leaks if it loses far more than its product does, or more than any sound cell.

    A stated rate takes the place of the second limit. Of a cell's several rows, the worst counts.
    """
    rows = storage_rows(tests).reset_index(drop=True)
    # The two voltages may stand in different sheets, and a meter's reading may be the first.
    rows[_NEEDED] = rows[_NEEDED].fillna(rows.groupby("cell_id")[_NEEDED].transform("first"))
    start = rows[STORAGE_START].fillna(rows[RESTED])
    named = rows["chemistry"] + " " + rows["product"]
    lfp = [name for name in named.unique() if family_of({"chemistry": name}) == "phosphate"]
    rows["is_lfp"] = named.isin(lfp)
    start = start.mask(rows["is_lfp"], start.clip(upper=_LFP_PLATEAU_V))
    rows["loss"] = (1000 * (start - rows[STORAGE_END])).round(1)
    rows = rows[rows["loss"] > -_MOST_RECOVERY_MV]

    days = rows[STORAGE_DAYS].fillna(_USUAL_DAYS)
    limit = _RELAXATION_MV + _DAILY_MV * days
    if max_mv_a_day is not None:
        limit = (max_mv_a_day * rows[STORAGE_DAYS]).fillna(limit)
    usual = _usual_loss(rows, days)
    far_more = np.maximum(usual + _EXCESS_MV, _EXCESS_RATIO * usual)
    leaking = rows.assign(limit=limit, usual=usual)[rows["loss"] > np.minimum(limit, far_more)]
    leaking = leaking.sort_values("loss", ascending=False).drop_duplicates("cell_id")
    by_cell = rows.groupby("cell_id")
    return SelfDischarge(
        by_cell["loss"].max(),
        pd.Series(map(_sign, leaking.to_dict("records")), leaking["cell_id"], dtype="str"),
        by_cell["is_lfp"].any(),
        max_mv_a_day is not None and bool(rows[STORAGE_DAYS].isna().any()),
    )


def _usual_loss(rows: pd.DataFrame, days: pd.Series) -> pd.Series:
    """Among the cells of each one's product that stood about as long: within a factor of two."""
    alike = [one_spelling(rows["product"]), rows["chemistry"], rows["nominal_ah"].fillna(0)]
    losses = rows["loss"].groupby([*alike, np.log2(days).round()])
    return losses.transform("quantile", _USUAL_QUANTILE, interpolation="lower").clip(lower=0)


def _sign(row: dict) -> str:
    days = row[STORAGE_DAYS]
    lost = f"lost {row['loss']:.0f} mV " + (f"in {days:g} days" if days > 0 else "in storage")
    if row["loss"] <= row["limit"]:
        return f"self-discharge: {lost}, where the rest of its product lost {row['usual']:.0f} mV"
    unless = "" if days > 0 else f" without {STORAGE_DAYS}"
    return f"self-discharge: {lost} (limit {row['limit']:.0f} mV{unless})"
