"""`cellgrade sort`: verdicts for a lot of any type, from the fewest capacity tests."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from cellgrade.features.self_discharge import check_rate
from cellgrade.models.grader import Grader
from cellgrade.models.settings import revised
from cellgrade.models.sorting.promise import Promise
from cellgrade.pipeline.catalogue import load_grader
from cellgrade.pipeline.inputs.batch import Inputs, Progress
from cellgrade.pipeline.inputs.kinds import ANY_PULSE, PULSE, TABLE
from cellgrade.pipeline.outputs.safe_writing import check_output
from cellgrade.pipeline.outputs.tables import TABLE_SUFFIXES
from cellgrade.pipeline.scoring.drift_monitor import own_bench_warning
from cellgrade.pipeline.simulator import SIMULATED_ID
from cellgrade.pipeline.sorting.doubts import estimates, with_doubts
from cellgrade.pipeline.sorting.earlier import read_earlier
from cellgrade.pipeline.sorting.lot import Lot, read_lot
from cellgrade.pipeline.sorting.lot_verdicts import Series, sort_lot
from cellgrade.pipeline.sorting.progress import Totals, summary
from cellgrade.pipeline.sorting.round_files import lot_batch, write_round
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.frames import AnyPath
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.schema import CHECKS
from cellgrade.readers.sheets.columns import LOSS, TEST_ORDER

_log = logging.getLogger(__name__)
_MOST_SHOWN = 20


@dataclass(frozen=True)
class Sorting:
    """What one round of `sort` found."""

    #: One row a cell: the columns of `grade`, then `basis`, `test_order` and a few more.
    grades: pd.DataFrame
    #: The number of cells with each decision. The lot is finished when none is `retest`.
    decisions: dict[str, int]
    #: Files and table rows that could not be used, also where their cell has a verdict.
    rejected_inputs: int
    warnings: list[str]
    #: The ids of the cells to test next, in order.
    next_cells: list[str]
    #: The sheet to fill in for them, if there is an `out`.
    next_sheet: Path | None
    #: The progress so far, as the command prints it.
    summary: str


def sort(
    inputs: Inputs,
    *,
    out: AnyPath | None = None,
    cells: Inputs | None = None,
    model: AnyPath | Grader | None = None,
    kind: str | None = None,
    next: int | None = None,
    threshold: float | None = None,
    wrong_repurpose: float = 0.02,
    wrong_recycle: float = 0.05,
    report: AnyPath | None = None,
    test_hours: float = 4.0,
    hints: Hints = NO_HINTS,
    progress: Progress | None = None,
    columns: Sequence[str] | None = None,
    max_self_discharge: float | None = None,
) -> Sorting:
    """Give every cell a verdict, and name those to test next. The same files give the same answer.

    Args:
        inputs: Short tests and any capacity tests: files, folders or DataFrames, or a list of them.
        out: A .csv, .parquet or .xlsx file. The sheet of next cells is written beside it. The
            sheets there always count, as do the quarantines and capacities of an earlier output.
        cells: A cells file or a DataFrame, or a list of them. A folder's `cells.csv` counts too.
        model: A grader that may fit these cells, or its name, folder or MLflow URI.
        kind: The feature set: by default the model's, or else whatever short test the files hold.
        next: The most cells to name; by default a start of 8, and then 4 % of the lot.
        threshold: The SOH from which to repurpose: by default 0.8.
        wrong_repurpose: The highest expected share of repurposed cells that are under the
            threshold.
        wrong_recycle: The highest expected share of recycled cells that are over it.
        report: An HTML page to write as well.
        test_hours: How long a capacity test takes, for the hours saved.
        hints: What the files do not state, or state unclearly.
        progress: Called with the steps done and their total.
        columns: The headings of a table's inputs; by default every column that can be one.
        max_self_discharge: The most that a cell may lose in storage, in mV a day.
    """
    check_rate(max_self_discharge)
    promise = revised(
        Promise(), threshold=threshold, wrong_repurpose=wrong_repurpose, wrong_recycle=wrong_recycle
    )
    if next is not None and next < 1:
        raise CellgradeError(f"next must be 1 or more, not {next}")
    if not test_hours > 0:
        raise CellgradeError(f"test_hours must be positive, not {test_hours}")
    warnings: list[str] = []
    grader, kind = _grader_and_kind(model, kind or (TABLE if columns else None), warnings)
    if grader and threshold is None and grader.manifest.threshold != promise.threshold:
        warnings.append(
            f"the threshold is {promise.threshold:g}, not the grader's "
            f"{grader.manifest.threshold:g}: give --threshold to change it"
        )
    target = None if out is None else Path(out)
    earlier = read_earlier(target) if target else None
    batch = lot_batch(inputs, cells, hints, target, earlier)
    for path, suffixes in ((out, TABLE_SUFFIXES), (report, (".html", ".htm"))):
        if path is not None:
            check_output(path, batch.paths, suffixes)

    lot = read_lot(
        batch, kind, grader, progress, columns, promise.threshold, earlier, max_self_discharge
    )
    grades, series = sort_lot(lot, promise, grader, next)
    grades = _with_record(grades, series, lot, promise, warnings)
    unchecked = (grades["decision"] == "repurpose") & grades[LOSS].isna()
    warnings += lot.leaks.warnings(grades["cell_id"][unchecked].tolist())
    if grades["cell_id"].str.match(SIMULATED_ID).any():
        warnings.append("these cells are SIMULATED: the figures say nothing about real ones")
    warnings += [*(earlier.warnings if earlier else []), *dict.fromkeys(lot.warnings)]
    shown = warnings[:_MOST_SHOWN]
    if hidden := len(warnings) - len(shown):
        shown.append(f"and {hidden} more")
    for warning in shown:
        _log.warning("%s", warning)

    asked = grades[grades[TEST_ORDER].notna()].sort_values(TEST_ORDER)
    sheet = write_round(target, grades, asked.index, lot, batch, earlier) if target else None
    totals = Totals.of(grades, series, test_hours, lot.cells)
    name = grader.manifest.name if grader else None
    if report is not None:
        from cellgrade.pipeline.reports.lot_report import write_lot_report

        write_lot_report(
            report, grades, totals, series, promise, grader=name, sheet=sheet, warnings=shown
        )
    lines = [*([] if kind else _found_kinds(lot)), lot.leaks.remark()]
    lines.append(summary(totals, series, promise, name))
    return Sorting(
        grades,
        grades["decision"].value_counts().to_dict(),
        lot.rejected_inputs,
        warnings,
        asked["cell_id"].tolist(),
        sheet,
        "\n".join(filter(None, lines)),
    )


def _grader_and_kind(
    model: AnyPath | Grader | None, kind: str | None, warnings: list[str]
) -> tuple[Grader | None, str | None]:
    """A grader of pulses leaves the kind open, since the lot may hold any pulse test."""
    grader = None if model is None else load_grader(model)
    if grader and not kind and grader.manifest.kind not in (PULSE, ANY_PULSE):
        kind = grader.manifest.kind
    if grader and kind and grader.manifest.kind != kind:
        warnings.append(f"the grader reads {grader.manifest.kind} tests, so it is not used")
        grader = None
    if grader and grader.is_own_bench:
        warnings.append(own_bench_warning(grader))
    return grader, kind


def _with_record(
    grades: pd.DataFrame, series: list[Series], lot: Lot, promise: Promise, warnings: list[str]
) -> pd.DataFrame:
    """The grades with what their verdicts rest on, which the next round reads back."""
    estimated = estimates(series, lot.cells)
    return with_doubts(grades, lot.cells, estimated, warnings).assign(
        hazard=lot.cells["hazard"],
        nominal_ah=lot.cells["nominal_ah"],
        soh_estimate=estimated["soh"].round(4),
        threshold=promise.threshold,
        **{LOSS: lot.leaks.losses(lot.cells["cell_id"]), CHECKS: lot.cells[CHECKS]},
    )


def _found_kinds(lot: Lot) -> list[str]:
    """A line on the short tests that were recognised, where they are no pulse tests."""
    others = lot.tests[~lot.tests["kind"].isin([PULSE, ANY_PULSE])]
    counts = others.groupby("kind")["cell"].nunique()
    return [f"the short tests of {n} cells are read as --kind {kind}" for kind, n in counts.items()]
