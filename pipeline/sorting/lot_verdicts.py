"""A round over a whole lot: each series of tests by itself, and then one table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from cellgrade.models.decisions import band, with_intervals
from cellgrade.models.grader import Grader
from cellgrade.models.intervals import COVERAGE
from cellgrade.models.settings import Policy
from cellgrade.models.sorting.hypotheses import GraderEstimates
from cellgrade.models.sorting.promise import Promise
from cellgrade.models.sorting.rounds import Round, sort_round
from cellgrade.pipeline.scoring.estimates import estimate_tests
from cellgrade.pipeline.scoring.per_cell import by_cell
from cellgrade.pipeline.scoring.verdict_table import verdict_table
from cellgrade.pipeline.sorting.changes import standing_verdicts, with_recalls_named
from cellgrade.pipeline.sorting.estimate_reasons import STANDS, estimated_reasons
from cellgrade.pipeline.sorting.lot import Lot
from cellgrade.pipeline.sorting.series import Comparable, in_series
from cellgrade.readers.schema import add_text
from cellgrade.readers.sheets.columns import TEST_ORDER

#: Out of its distribution, a grader is taken to err this many times as much as it says.
_UNKNOWN_WIDENING = 2.0


@dataclass(frozen=True)
class Series:
    """Cells that were sorted together. The arrays are in the order of the round's."""

    name: str
    ids: pd.Index
    #: Their rows of `Lot.cells`.
    rows: np.ndarray
    #: Their measured SOH, or NaN.
    soh: np.ndarray
    round: Round


def sort_lot(
    lot: Lot, promise: Promise, grader: Grader | None, count: int | None
) -> tuple[pd.DataFrame, list[Series]]:
    """The grades, with a `test_order` on up to `count` cells; by default, as each series asks."""
    cells, limit = lot.cells, f"the {100 * promise.threshold:g} % threshold"
    standing = standing_verdicts(cells, promise.threshold)
    series = [
        sort_series(each, promise, grader, standing)
        for each in in_series(cells, lot.tests, lot.warnings)
    ]
    is_measured = cells["soh"].notna() & (cells["source"] != "")
    is_rejected = (cells["problem"] != "") & ~is_measured
    verdicts = [
        cells[["soh", "capacity_ah"]],
        _without_estimate(standing),
        *(_estimated(each, limit) for each in series),
        _rejected(cells[is_rejected]),
        _measured(cells[is_measured], promise.threshold, limit),
    ]
    model = ("lot " + cells["product"]).where(cells["product"] != "", "")
    grades = verdict_table(
        cells.assign(model=model, chemistry_estimate=""), verdicts, cells["note"]
    )
    grades["basis"] = np.select([is_measured, is_rejected], ["measured", ""], "estimated")
    grades["reason"] = with_recalls_named(grades, cells, promise.threshold)
    is_graded = ~grades["decision"].isin(["quarantine", "rejected"])
    grades["grade"] = band(grades["soh"].where(is_graded), Policy())
    grades[TEST_ORDER] = _test_order(grades, series, count)

    final = standing != ""
    for each in series:
        final[each.rows] = each.round.final
    final |= is_measured | (grades["decision"] == "quarantine")
    grades["final"] = final & ~grades["decision"].isin(["retest", "rejected"])
    return grades, series


def sort_series(
    comparable: Comparable, promise: Promise, grader: Grader | None, standing: pd.Series
) -> Series:
    """`standing` has the earlier verdicts that bind, by row of `Lot.cells`."""
    cells = comparable.cells
    result = sort_round(
        comparable.inputs,
        cells["soh"].to_numpy(float),
        promise,
        grader_estimates(comparable, grader) if grader else None,
        comparable.origins,
        standing[cells.index].to_numpy(str),
    )
    own = cells[~cells["lent"]]
    ids = pd.Index(own["cell_id"].to_numpy())
    return Series(comparable.name, ids, own.index.to_numpy(), own["soh"].to_numpy(float), result)


def grader_estimates(comparable: Comparable, grader: Grader) -> GraderEstimates | None:
    """None if the grader can read few of the cells' tests."""
    if comparable.tests.empty:
        return None
    cells = by_cell(estimate_tests(comparable.tests_by_place, [grader], chosen=True))
    cells = cells.drop_duplicates("cell_id").set_index("cell_id")
    read = cells[(cells["problem"] == "") & cells["soh"].notna()]
    if 2 * len(read) < len(cells):
        return None
    places = pd.Index(comparable.places)
    known = (read["out_of_distribution"] == "").reindex(places, fill_value=False)
    own = with_intervals(read.assign(out_of_distribution=""), grader.estimator.conformity, 0)
    half = np.maximum(own["soh"] - own["soh_low"], own["soh_high"] - own["soh"])
    deviation = half / special.ndtri((1 + COVERAGE) / 2)
    deviation = deviation.reindex(places, fill_value=max(deviation.max(), own["soh"].std()))
    return GraderEstimates(
        own["soh"].reindex(places, fill_value=own["soh"].median()).clip(0, 1.3).to_numpy(),
        deviation.where(known, _UNKNOWN_WIDENING * deviation).to_numpy(),
        known.to_numpy(),
    )


def _without_estimate(standing: pd.Series) -> pd.DataFrame:
    """What holds for a cell that is in no series: its earlier verdict, or else a capacity test."""
    stands = standing != ""
    reason = np.where(stands, STANDS, "it has no usable short test: test fully")
    return pd.DataFrame({"decision": standing.where(stands, "retest"), "reason": reason})


def _estimated(series: Series, limit: str) -> pd.DataFrame:
    """The verdicts of a series' cells that are not measured."""
    result = series.round
    verdicts = {
        "soh": result.soh,
        "soh_low": result.soh_low,
        "soh_high": result.soh_high,
        "p_repurpose": result.chance,
        "decision": result.decision,
        "reason": estimated_reasons(result, limit),
    }
    return pd.DataFrame(verdicts).set_axis(series.rows)[np.isnan(series.soh)]


def _rejected(cells: pd.DataFrame) -> pd.DataFrame:
    advice = "without a usable short test, the cell needs a capacity test"
    reason = add_text(cells["problem"], advice, cells["lacks_only_a_test"])
    return pd.DataFrame({"decision": "rejected", "reason": reason})


def _measured(cells: pd.DataFrame, threshold: float, limit: str) -> pd.DataFrame:
    """A measurement overrules an estimate, and a faulty short test."""
    soh = cells["soh"]
    is_good = soh >= threshold
    side = is_good.map({True: f"measured at or above {limit}", False: f"measured below {limit}"})
    verdicts = {
        "soh_low": soh,
        "soh_high": soh,
        "p_repurpose": is_good.astype(float),
        "decision": np.where(is_good, "repurpose", "recycle"),
        "reason": add_text(side.astype("str"), cells["problem"]),
    }
    return pd.DataFrame(verdicts)


def _test_order(grades: pd.DataFrame, series: list[Series], count: int | None) -> pd.Series:
    """The series' queues, merged so that each moves at its own pace."""
    # Counted in rounds. Cells of no series need a test in any case and teach nothing: they wait.
    turn = pd.Series(np.inf, grades.index)
    for each in series:
        turn[each.rows] = np.nan
        own = each.round.queue[: each.round.most]
        turn[each.rows[own]] = np.arange(1, len(own) + 1) / each.round.batch
    waiting = grades.assign(turn=turn)[(grades["decision"] == "retest") & turn.notna()]
    queue = waiting.sort_values(["turn", "cell_id", "model"]).index
    queue = queue[: count or (waiting["turn"] <= 1).sum() or len(queue)]
    return pd.Series(range(1, len(queue) + 1), queue, dtype="Int64")
