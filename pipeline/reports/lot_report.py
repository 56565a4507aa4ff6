"""The sorting report: one self-contained page about how far a lot has come."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.models.sorting.bound import BOUND_PROBABILITY
from cellgrade.models.sorting.promise import Promise
from cellgrade.pipeline.reports.batch_summary import histogram
from cellgrade.pipeline.reports.cell_table import table_values, tidy
from cellgrade.pipeline.reports.lot_buyer import buyers_list
from cellgrade.pipeline.reports.page import DECISION_COLOURS, write_page
from cellgrade.pipeline.sorting.lot_verdicts import Series
from cellgrade.pipeline.sorting.progress import (
    Totals,
    findings,
    hold_up,
    is_estimated,
    what_changed,
)
from cellgrade.readers.sheets.columns import TEST_ORDER

#: The quarantined or rejected cells that the page lists apart, and the points that a plot draws.
_MOST_ROWS = 500


def write_lot_report(
    path: str | os.PathLike[str],
    grades: pd.DataFrame,
    totals: Totals,
    series: Sequence[Series],
    promise: Promise,
    *,
    grader: str | None,
    sheet: Path | None,
    warnings: Sequence[str],
) -> None:
    """Write the page. It works offline, and prints as a buyer's list."""
    grades = grades.assign(model=grades["model"].str.removeprefix("lot "))
    parts = {name: grades[grades["decision"] == name] for name in DECISION_COLOURS}
    write_page(
        path,
        "lot.html",
        totals=totals,
        promise=promise,
        warnings=warnings,
        sheet=sheet,
        asked=grades[grades[TEST_ORDER].notna()].sort_values(TEST_ORDER).to_dict("records"),
        counts={
            name: (len(part), int((part["basis"] == "measured").sum()))
            for name, part in parts.items()
        },
        listed={
            name: parts[name].head(_MOST_ROWS).to_dict("records")
            for name in ("quarantine", "rejected")
        },
        threshold=f"{100 * promise.threshold:g}",
        bound_probability=BOUND_PROBABILITY,
        changed=what_changed(totals),
        buyer=buyers_list(grades),
        **_table(grades, promise.threshold),
        series=[
            {
                "name": each.name,
                "cells": len(each.ids),
                "hold_up": hold_up(each),
                "findings": findings(each, grader),
                "plot": _parity(each, promise.threshold),
            }
            for each in filter(is_estimated, series)
        ],
        written=datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
    )


def _table(grades: pd.DataFrame, threshold: float) -> dict[str, Any]:
    """Every cell is in it, however many there are, so that a scan always finds its cell."""
    shown = tidy(grades)
    more = {name: grades[name].tolist() for name in ("basis", "final")}
    more[TEST_ORDER] = grades[TEST_ORDER].fillna(0).tolist()
    return table_values(
        shown,
        pd.DataFrame(index=shown.index),
        more,
        threshold=threshold,
        unit="cell",
        range=histogram(shown, threshold)["range"],
        life=False,
    )


def _parity(series: Series, threshold: float) -> dict[str, Any] | None:
    """The measured cells against their estimates, in points of SOH."""
    result = series.round
    values = {"measured": series.soh, "soh": result.soh, "low": result.soh_low}
    points = 100 * pd.DataFrame(values | {"high": result.soh_high})
    points = points.assign(cell_id=series.ids, audited=result.audited).dropna()
    if points.empty:
        return None
    points = points.sort_values("audited", kind="stable").tail(_MOST_ROWS)
    shown = np.r_[points["measured"], points["soh"], 100 * threshold]
    step = 5 if np.ptp(shown) < 40 else 10
    low, high = (
        max(0, step * math.floor((shown.min() - 1) / step)),
        step * math.ceil((shown.max() + 1) / step),
    )
    points[["low", "high"]] = points[["low", "high"]].clip(low, high)
    return {"points": points.to_dict("records"), "ticks": list(range(low, high + 1, step))}
