"""From estimates to the grades table."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from cellgrade.models.campaigns import CHECK_TESTS, offset_error
from cellgrade.models.decisions import band, decide, with_intervals
from cellgrade.models.grader import Grader
from cellgrade.models.life.forecast import LIFE_COLUMNS, forecast
from cellgrade.pipeline.scoring.reasons import (
    AWAITS_CHECK,
    DRIFT,
    NONE_BELOW,
    OTHER_TYPE,
    explain,
)
from cellgrade.pipeline.scoring.verdict_table import COLUMNS, SOH_DIGITS, verdict_table
from cellgrade.readers.schema import add_text


def columns_of(graders: Sequence[Grader]) -> list[str]:
    """The columns of these graders' grades."""
    has_life = any(grader.manifest.life for grader in graders)
    return COLUMNS + LIFE_COLUMNS if has_life else COLUMNS


def chemistry_disputed(rows: pd.DataFrame) -> pd.Series:
    declared, estimate = rows["chemistry"].str.upper(), rows["chemistry_estimate"]
    return (declared != "") & (estimate != "") & (declared != estimate)


def grade_rows(
    rows: pd.DataFrame, graders: Sequence[Grader], drifted: Collection[str] = ()
) -> pd.DataFrame:
    """The grades of tests or cells, row for row, by each grader's threshold and policy.

    `drifted` names the graders whose batch is not their product.
    """
    return grades_and_waiting(rows, graders, drifted)[0]


def grades_and_waiting(
    rows: pd.DataFrame, graders: Sequence[Grader], drifted: Collection[str]
) -> tuple[pd.DataFrame, pd.Series]:
    """`grade_rows`, and which of its retests a check of the site would likely decide."""
    is_usable = rows["problem"] == ""
    verdicts, awaits_check = [], pd.Series(False, rows.index)
    for grader in graders:
        own = rows[is_usable & (rows["model"] == grader.manifest.name)]
        if len(own):
            judged = _verdicts(own, grader, grader.manifest.name in drifted)
            awaits_check[own.index] = judged.pop(AWAITS_CHECK)
            verdicts.append(judged)
    columns = columns_of(graders)
    if "dead" in rows:
        verdicts.append(_dead(rows.index[rows["dead"].astype(bool)]).filter(columns))
    notes = add_text(_disputes(rows), rows["note"].where(is_usable, ""))
    grades = verdict_table(rows.assign(soc_estimate_pct=rows["soc_pct"]), verdicts, notes, columns)
    return grades, awaits_check & (grades["decision"] == "retest")


def _verdicts(rows: pd.DataFrame, grader: Grader, has_drifted: bool) -> pd.DataFrame:
    """The interval, odds, decision, grade and reason of rows that this grader has estimated."""
    manifest = grader.manifest
    cause = rows["out_of_distribution"]
    if (manifest.lowest_soh or 0) >= manifest.threshold:
        cause = cause.where(cause == OTHER_TYPE, NONE_BELOW)
    rows = rows.assign(out_of_distribution=cause)
    if has_drifted:
        cause = cause.replace("", DRIFT)
        if manifest.temperature:  # drift never widened the intervals of format 1
            rows = rows.assign(out_of_distribution=cause)

    graded = _intervals(rows, grader, grader.campaign_allowance).assign(stranger=cause != "")
    graded["decision"] = decide(graded, manifest.policy)
    is_known = ~graded.pop("stranger")
    graded["grade"] = band(graded["soh"].round(SOH_DIGITS).where(is_known), manifest.policy)
    graded[AWAITS_CHECK] = _awaits_check(rows, is_known & (graded["decision"] == "retest"), grader)
    graded["reason"] = explain(graded.assign(out_of_distribution=cause), grader)
    return graded


def _intervals(rows: pd.DataFrame, grader: Grader, allowance: float) -> pd.DataFrame:
    manifest, conformity = grader.manifest, grader.estimator.conformity
    if manifest.life is None:
        return with_intervals(rows, conformity, manifest.threshold, allowance=allowance)
    soh = rows["measured_soh"].to_numpy()
    graded = forecast(rows, soh, conformity, manifest.life, manifest.threshold)
    graded.loc[graded["stranger"] | (rows["hazard"] != ""), LIFE_COLUMNS] = np.nan
    return graded


def _awaits_check(rows: pd.DataFrame, is_open: pd.Series, grader: Grader) -> pd.Series:
    """The open rows that would be decided if the site's shift were measured, and found to be 0."""
    if grader.is_site_checked or not grader.campaign_allowance or not is_open.any():
        return pd.Series(False, rows.index)
    after_check = offset_error(grader.estimator.typical_error, CHECK_TESTS)
    decision = decide(_intervals(rows[is_open], grader, after_check), grader.manifest.policy)
    return (decision != "retest").reindex(rows.index, fill_value=False)


def _dead(rows: pd.Index) -> pd.DataFrame:
    verdict = {
        **dict.fromkeys(["soh", "soh_low", "soh_high", "p_repurpose"], 0.0),
        **dict.fromkeys(LIFE_COLUMNS, np.nan),
        "decision": "recycle",
        "grade": "",
        "reason": "it is entered as dead",
    }
    return pd.DataFrame(verdict, rows)


def _disputes(rows: pd.DataFrame) -> pd.Series:
    """Where the pulse looks like another chemistry than the declared one, the words for that."""
    disputed = rows[chemistry_disputed(rows)]
    words = "declared chemistry is " + disputed["chemistry"] + ", but the pulse looks like "
    return (words + disputed["chemistry_estimate"]).reindex(rows.index, fill_value="")
