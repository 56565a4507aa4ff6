"""Replay a lot of known capacities through `sort`, as an operator who tests what it asks for."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from cellgrade.models.grader import Grader
from cellgrade.models.sorting.promise import Promise
from cellgrade.pipeline.inputs.batch import Batch
from cellgrade.pipeline.sorting.lot import Lot, read_lot
from cellgrade.pipeline.sorting.lot_verdicts import sort_lot
from cellgrade.pipeline.sorting.progress import Totals
from cellgrade.readers.hints import NO_HINTS
from cellgrade.readers.sheets.columns import TEST_ORDER

PAGE = "docs/sorting-results.md"
SEEDS = 20
_USUAL = Promise()


def unlabelled_lot(sheet: pd.DataFrame, promise: Promise, grader: Grader | None = None) -> Lot:
    """The sheet without its `soh`, as `sort` reads it in a first round."""
    return read_lot(
        Batch.of(sheet.drop(columns="soh"), [], NO_HINTS, None),
        kind=None,
        grader=grader,
        progress=None,
        picked=None,
        threshold=promise.threshold,
        earlier=None,
        max_self_discharge=None,
    )


def replay(
    sheet: pd.DataFrame,
    seed: int,
    promise: Promise = _USUAL,
    grader: Grader | None = None,
    count: int | None = None,
    keeps_output: bool = True,
) -> pd.DataFrame:
    """One row a cell of the finished lot, as in `sheet`, whose `soh` is kept from `sort`.

    The seed gives the cells new ids, which say nothing of them and draw another audit. An operator
    who `keeps_output` gives every round the output of the one before, as `--out` does.
    """
    numbers = np.random.default_rng([seed, len(sheet)]).permutation(len(sheet))
    sheet = sheet.assign(cell_id=[f"S{seed}-{number:05}" for number in numbers])
    lot = unlabelled_lot(sheet, promise, grader)
    cells = lot.cells.copy()
    truth = cells["cell_id"].map(sheet.set_index("cell_id")["soh"])

    acted, rounds = pd.Series("", cells.index), 0  # each cell's first final verdict
    while True:
        grades, series = sort_lot(replace(lot, cells=cells), promise, grader, count)
        asked = grades[TEST_ORDER].notna()
        early = acted != ""
        acted = acted.mask(grades["final"] & ~early, grades["decision"])
        if not asked.any():
            break
        rounds += 1
        cells.loc[asked, "soh"] = truth
        if keeps_output:
            cells = cells.assign(earlier_decision=grades["decision"], earlier_final=grades["final"])

    good = truth >= promise.threshold
    wrong_repurposes = ((grades["decision"] == "repurpose") & ~good).sum()
    bound = Totals.of(grades, series, test_hours=1).most_wrong_repurposes
    return grades[["model", "decision"]].assign(
        good=good,
        tested=grades["basis"] == "measured",
        covered=truth.between(grades["soh_low"], grades["soh_high"]),
        acted=acted,
        early=early,
        rounds=rounds,
        bound=bound,
        bound_holds=wrong_repurposes <= bound,
        is_first=cells.index == 0,  # marks one row a run
    )


def scores(cells: pd.DataFrame) -> dict[str, str]:
    """Pooled over the runs of finished lots."""
    return {"Tested, %": _percent(cells["tested"].mean()), **_wrong(cells, "decision")}


def acting(cells: pd.DataFrame) -> dict[str, str]:
    """For an operator who acts on each verdict when it becomes final, and never takes one back."""
    estimated, runs = cells[~cells["tested"]], cells[cells["is_first"]]
    return {
        **_wrong(cells, "acted"),
        "Final early, %": _percent(estimated["early"].mean(), 0),
        "Recalled, %": _percent((cells["acted"] != cells["decision"]).mean(), 2),
        "Mean bound": f"{runs['bound'].mean():.1f}",
        "Bound holds, %": _percent(runs["bound_holds"].mean(), 0),
    }


def table(
    rows: Iterable[tuple[str, pd.DataFrame]],
    heading: str,
    figures: Callable[[pd.DataFrame], dict[str, str]] = scores,
) -> pd.DataFrame:
    return pd.DataFrame([{heading: name, **figures(cells)} for name, cells in rows])


def _wrong(cells: pd.DataFrame, verdict: str) -> dict[str, str]:
    good = cells["good"].groupby(cells[verdict]).mean()
    return {
        "Wrong repurposes, %": _percent(1 - good.get("repurpose", 1)),
        "Wrong recycles, %": _percent(good.get("recycle", 0)),
    }


def _percent(share: float, digits: int = 1) -> str:
    return "" if np.isnan(share) else f"{100 * share:.{digits}f}"
