"""Each graded cell's rested voltage against its charge."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cellgrade.models.grader import Grader
from cellgrade.models.rested_curve import CHARGES_PCT
from cellgrade.readers.errors import CellgradeError

CURVE_COLUMNS = ("cell_id", "soc_pct", "voltage_v")
#: What a user should know of any such curve.
MEANING = (
    "The curves give the rested voltage as in the grader's training tests. For the shipped "
    "graders that is the charging side, about 25 minutes after a charge"
)
_VOLTAGE_DIGITS = 4


def require_curves(graders: Sequence[Grader]) -> None:
    for grader in graders:
        if not grader.estimator.rested_curve:
            raise CellgradeError(
                f"{grader.manifest.name} has no rested-voltage curve. A grader learns one from 40 "
                "or more pulse tests that state soc_pct. One of format 1 or 2 must be trained again"
            )


def rested_voltages(grades: pd.DataFrame, graders: Sequence[Grader]) -> pd.DataFrame:
    """Row for row with the grades, the voltage at each of `CHARGES_PCT`.

    A row without a grade has none: its estimate is absent or not to be trusted, or the cell unsafe.
    """
    voltages = np.full((len(grades), len(CHARGES_PCT)), np.nan)
    is_trusted = (grades["grade"] != "") & (grades["decision"] != "quarantine")
    for grader in graders:
        own = (is_trusted & (grades["model"] == grader.manifest.name)).to_numpy()
        if own.any() and (curve := grader.estimator.rested_curve):
            voltages[own] = curve.voltages(grades["soh"].to_numpy()[own])
    return pd.DataFrame(voltages.round(_VOLTAGE_DIGITS), grades.index, CHARGES_PCT)


def curve_rows(grades: pd.DataFrame, voltages: pd.DataFrame) -> pd.DataFrame:
    """The `CURVE_COLUMNS`, one row a point. A cell without a curve has one row, with blanks."""
    is_listed = voltages.notna().to_numpy(copy=True)
    has_curve = is_listed.any(axis=1)
    is_listed[~has_curve, 0] = True
    row, column = np.nonzero(is_listed)
    ids = grades["cell_id"].array.take(row)
    soc_pct = pd.Series(CHARGES_PCT[column], dtype="Int64").where(has_curve[row])
    columns = (ids, soc_pct, voltages.to_numpy()[row, column])
    return pd.DataFrame(dict(zip(CURVE_COLUMNS, columns, strict=True)))
