"""The batch report: one self-contained page about a table of grades."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from datetime import datetime

import numpy as np
import pandas as pd

from cellgrade.models.life.forecast import Life
from cellgrade.pipeline.reports import batch_summary
from cellgrade.pipeline.reports.cell_table import json_numbers, table_values, tidy
from cellgrade.pipeline.reports.page import write_page
from cellgrade.pipeline.scoring.curves import MEANING

_TABLE_ROWS = 20_000
_LISTED_ROWS = 200


def write_batch_report(
    path: str | os.PathLike[str],
    grades: pd.DataFrame,
    *,
    curves: pd.DataFrame,
    cards: Mapping[str, str],
    threshold: float,
    warnings: Iterable[str] = (),
    life: Life | None = None,
    rested: pd.DataFrame | None = None,
    remarks: Iterable[str] = (),
) -> None:
    """Write the page. It works offline, and nothing in the data can run in it.

    Args:
        grades: One row a cell, or a test. The totals count every row; the table holds 20,000 at
            most, and the rare decisions keep all of theirs.
        curves: Row for row with `grades`; its numeric columns are the points of a curve, in volts.
        cards: Each grader's Markdown card, by name.
        warnings: Messages about the whole batch, shown first.
        life: What the grades' lives mean, if they have any.
        rested: Row for row with `grades`, the rested voltage at each charge that heads a column.
        remarks: What the verdicts allow for.
    """
    if curves.shape[1] and len(curves) != len(grades):
        raise ValueError(f"{len(curves)} curves do not match {len(grades)} grades")
    grades = tidy(grades)
    shown = _rows_to_show(grades["decision"])
    points = curves.select_dtypes("number")
    points = points.iloc[shown] if points.shape[1] else pd.DataFrame(index=shown)
    histogram = batch_summary.histogram(grades, threshold)
    summary = batch_summary.summarise(grades)
    rested = pd.DataFrame(index=grades.index) if rested is None else rested
    rested = rested.iloc[shown].dropna(axis=1, how="all")
    table = table_values(
        grades.iloc[shown],
        points,
        {"rested": json_numbers(rested, 4)},
        charges=rested.columns.tolist(),
        restedMeaning=MEANING,
        threshold=float(threshold),
        unit=summary["unit"],
        range=histogram["range"],
        life=life is not None,
    )
    write_page(
        path,
        "batch.html",
        **summary,
        histogram=histogram,
        threshold=float(threshold),
        life=life,
        median_life=float(grades.loc[grades["decision"] == "repurpose", "life_cycles"].median()),
        warnings=list(dict.fromkeys(warnings)),
        remarks=list(remarks),
        listed={
            decision: grades[grades["decision"] == decision].head(_LISTED_ROWS).to_dict("records")
            for decision in ("quarantine", "rejected")
        },
        shown=len(shown),
        **table,
        cards={name: _card_html(card) for name, card in cards.items()},
        written=datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
    )


def _rows_to_show(decisions: pd.Series) -> np.ndarray:
    """All rows if they fit; otherwise the rare decisions whole, and the others evenly thinned."""
    groups = sorted((np.flatnonzero(decisions == name) for name in decisions.unique()), key=len)
    chosen, room = [np.empty(0, int)], _TABLE_ROWS
    for place, rows in enumerate(groups):
        count = min(len(rows), room // (len(groups) - place))
        chosen.append(rows[np.arange(count) * len(rows) // count])
        room -= count
    return np.sort(np.concatenate(chosen))


def _card_html(card: str) -> str:
    """Raw HTML and images are off, as a card may come with someone else's grader."""
    from markdown_it import MarkdownIt

    markdown = MarkdownIt("commonmark", {"html": False}).enable("table").disable("image")
    tokens = markdown.parse(card)
    for token in tokens:
        if token.type in ("heading_open", "heading_close"):
            token.tag = f"h{min(int(token.tag[1]) + 2, 6)}"  # under the page's own headings
    return markdown.renderer.render(tokens, markdown.options, {})
