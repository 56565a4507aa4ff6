"""Which two pulse tests of a cell make a pair."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.features.pulse.derived import VOLTAGES
from cellgrade.readers.schema import (
    LOWEST_RESTED,
    NET_CHARGE,
    PLACE,
    REST_S,
    SECOND_VOLTAGES,
    STEP_AH,
    STEP_C_RATE,
    STORAGE_DAYS,
    STORAGE_END,
    STORAGE_START,
    add_text,
)
from cellgrade.readers.sheets.labels import LABELS
from cellgrade.readers.sheets.signs import joined_signs

#: True for a sound test that has no partner. Such a row has a `problem`, and is still a pulse test.
UNPAIRED = "unpaired"
#: Of a cell's tests, every two that are about 15 to 25 % of nominal capacity apart make a pair.
_USUAL_STEPS = (0.138, 0.27)
_MIDDLE_STEP = 0.2
#: Two tests that are less than this share of nominal capacity apart are at one charge.
_SAME_CHARGE = 0.02
#: Tests are paired only where all of these agree.
_SERIES = ["cell_id", "campaign", "nominal_ah", "pulse_width_s"]
#: What a sheet may state of a cell on any one of its rows.
_OF_THE_CELL = (*LABELS, STORAGE_START, STORAGE_END, STORAGE_DAYS, "product")

_NO_CHARGE = (
    f"two steps need {NET_CHARGE}, the net charge that the cell had been given at each test"
)
_NO_PARTNER = (
    "no second test of this cell follows at another charge, in the same campaign; grade it with a "
    "grader of single tests"
)


def paired(tests: pd.DataFrame) -> pd.DataFrame:
    """The rows of a pulse table as pairs, each in the place of its first test.

    A table does not show the order of its tests, so the one at the lower charge is the first. Rows
    that are pairs already stay as they are, and so the rows of several tables can be paired again.
    """
    tests = tests.reset_index(drop=True)
    given = tests.reindex(columns=[NET_CHARGE, STEP_AH, UNPAIRED, PLACE])
    was_unpaired = given[UNPAIRED].eq(True) & given[PLACE].notna()
    tests = tests.assign(problem=tests["problem"].mask(was_unpaired, ""))
    is_single = (tests["problem"] == "") & given[STEP_AH].isna()
    has_charge = given[NET_CHARGE].notna()
    partners = choose_partners(tests[is_single & has_charge], in_order=False)
    rows = with_partners(tests, partners, is_single)

    is_left = rows[UNPAIRED] & (rows["problem"] == "")
    place = given[PLACE].astype("str").fillna(tests["source"])
    problem = place + ": " + np.where(has_charge, _NO_PARTNER, _NO_CHARGE)
    rows.loc[is_left, "problem"] = problem[rows.index[is_left]].to_numpy()
    return rows.reset_index(drop=True)


def choose_partners(tests: pd.DataFrame, in_order: bool) -> pd.DataFrame:
    """The index of the `first` and `second` test of each pair, and the charge between them.

    A cell that has no two tests a usual step apart gets the pair that comes nearest, and the grader
    judges whether it covers that. With `in_order`, the rows are in the order of time.
    """
    known = tests.reindex(columns=[*_SERIES, NET_CHARGE])
    known = known.astype({"nominal_ah": float, NET_CHARGE: float})
    series = known.groupby(_SERIES, dropna=False, sort=False).ngroup()
    each = known[["nominal_ah", NET_CHARGE]].assign(series=series, row=known.index)
    both = each.merge(each.drop(columns="nominal_ah"), on="series", suffixes=("", "_second"))
    step_ah = both[f"{NET_CHARGE}_second"] - both[NET_CHARGE]
    pairs = pd.DataFrame(
        {"first": both["row"], "second": both["row_second"], STEP_AH: step_ah.round(9)}
    )
    # Without a nominal capacity the cell is rejected later, and says so. Any pair serves for that.
    step = step_ah / both["nominal_ah"].fillna(step_ah.abs() / _MIDDLE_STEP)
    is_later = pairs["second"] > pairs["first"] if in_order else step > 0
    is_possible = is_later & (step.abs() >= _SAME_CHARGE)

    series, step = both["series"][is_possible], step[is_possible]
    is_usual = step.between(*_USUAL_STEPS)
    nearest = (step - _MIDDLE_STEP).abs().groupby(series).idxmin()
    chosen = step.index[is_usual].union(nearest)
    return pairs.loc[chosen].sort_values(["first", STEP_AH], ignore_index=True)


def with_partners(
    tests: pd.DataFrame, partners: pd.DataFrame, is_single: pd.Series
) -> pd.DataFrame:
    """The pairs, and the rows that are no `is_single` test of a cell that has a pair.

    The index is that of each pair's first test. A pair has the safety signs of all the tests that
    it replaces.
    """
    first, second = (tests.loc[partners[end]].reset_index(drop=True) for end in ("first", "second"))
    pairs = _side_by_side(first, second).assign(**partners.drop(columns=["first", "second"]))
    pairs = pairs.set_axis(partners["first"].to_numpy())

    # The tests of a cycler's log get their id and its safety signs later, all alike.
    known = tests.reindex(columns=["cell_id", "hazard"]).astype("str").fillna("")
    cell = known["cell_id"]
    is_replaced = is_single & cell.isin(cell[pairs.index])
    is_signed = is_replaced & (known["hazard"] != "")
    if is_signed.any():
        signs = known[is_signed].groupby("cell_id")["hazard"].agg(joined_signs)
        pairs["hazard"] = pairs["cell_id"].map(signs).astype("str").fillna("")
    others = tests[~is_replaced].assign(**{UNPAIRED: is_single[~is_replaced]})
    return pd.concat([pairs.assign(**{UNPAIRED: False}), others]).sort_index(kind="stable")


def _side_by_side(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """The first tests with the second ones' voltages, and with what else only those tell."""
    voltages = second.reindex(columns=list(VOLTAGES)).set_axis(list(SECOND_VOLTAGES), axis=1)
    pairs = pd.concat([first.drop(columns=voltages.columns, errors="ignore"), voltages], axis=1)
    for name in pairs.columns.intersection(_OF_THE_CELL):
        pairs[name] = first[name].mask(first[name].isna() | first[name].eq(""), second[name])
    for name in pairs.columns.intersection([REST_S, STEP_C_RATE]):
        pairs[name] = second[name]
    rules = {"temperature_c": "mean", "sample_delay_s": "max", LOWEST_RESTED: "min"}
    for name in pairs.columns.intersection(list(rules)):
        pairs[name] = pd.concat([first[name], second[name]], axis=1).agg(rules[name], axis=1)
    pairs["note"] = add_text(first["note"], second["note"], first["note"] != second["note"])
    return pairs
