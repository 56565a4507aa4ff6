"""`cellgrade grade`: verdicts for a batch of cells."""

from __future__ import annotations

import logging
import pickle
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from cellgrade.features.self_discharge import check_rate, self_discharge, storage_rows
from cellgrade.models.grader import Grader
from cellgrade.models.settings import revised
from cellgrade.pipeline.catalogue import load_grader
from cellgrade.pipeline.graders import shipped_graders
from cellgrade.pipeline.inputs.batch import Batch, Inputs, Progress, beside_usable
from cellgrade.pipeline.inputs.kinds import PULSE, TABLE
from cellgrade.pipeline.outputs.safe_writing import check_output
from cellgrade.pipeline.outputs.tables import TABLE_SUFFIXES, TableWriter, output_columns
from cellgrade.pipeline.scoring.drift_monitor import DriftMonitor
from cellgrade.pipeline.scoring.estimates import estimate_tests
from cellgrade.pipeline.scoring.grades import grade_rows
from cellgrade.pipeline.scoring.per_cell import by_cell, set_aside
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.frames import AnyPath
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.sheets.columns import LOSS

_log = logging.getLogger(__name__)
_MOST_KEPT_ROWS = 100_000


@dataclass(frozen=True)
class Grading:
    """What `grade` found."""

    #: The grades. With `out`, only the first 100,000 rows are kept here: the file has them all.
    grades: pd.DataFrame
    #: The number of rows with each decision.
    decisions: dict[str, int]
    #: Files and table rows that could not be used, also where their cell has a verdict.
    rejected_inputs: int
    #: What concerns the whole batch: drift, a simulated grader, disputed chemistry.
    warnings: list[str]


def grade(
    inputs: Inputs,
    *,
    model: AnyPath | Grader | None = None,
    out: AnyPath | None = None,
    per_test: bool = False,
    cells: Inputs | None = None,
    hints: Hints = NO_HINTS,
    threshold: float | None = None,
    repurpose_risk: float | None = None,
    recycle_risk: float | None = None,
    report: AnyPath | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    allow_drift: bool = False,
    max_self_discharge: float | None = None,
) -> Grading:
    """Grade cells. A bad file or row becomes a `rejected` row, and raises nothing.

    inputs: files, folders or DataFrames, or a list of them.
    model: a grader, or its name, folder or MLflow URI; by default the shipped one of each type.
    out: a .csv, .parquet or .xlsx file. With it, an interrupted run resumes where it stopped.
    per_test: one row a test, not one a cell.
    cells: a cells file or a DataFrame, or a list of them. A folder's `cells.csv` counts too.
    hints: what the files do not state, or state unclearly.
    threshold: the SOH from which to repurpose. This and the risks default to the grader's.
    repurpose_risk, recycle_risk: the accepted chance that one cell's decision is wrong.
    report: an HTML page to write as well.
    scheduler: the address of a Dask scheduler that reads the files.
    progress: called with the steps done and their total.
    allow_drift: keep the verdicts of a batch that as a whole is not the grader's product.
    max_self_discharge: the most that a cell may lose in storage, in mV a day.
    """
    check_rate(max_self_discharge)
    chosen = None if model is None else load_grader(model)
    graders = [
        _with_rule(grader, threshold, repurpose_risk=repurpose_risk, recycle_risk=recycle_risk)
        for grader in ([chosen] if chosen else shipped_graders())
    ]
    batch = Batch.of(inputs, cells, hints, Path(out) if out and _holds_grades(out) else None)
    for path, suffixes in ((out, TABLE_SUFFIXES), (report, (".html", ".htm"))):
        if path is not None:
            check_output(path, batch.paths, suffixes)
    first, monitor = graders[0], DriftMonitor(graders)
    sizes = first.manifest.cell_type.nominal_ah
    unstated = first.manifest.kind not in (PULSE, TABLE)  # a table has a column for it
    if unstated and len(sizes) == 1 and not (hints.nominal_ah or batch.cells):
        batch = replace(batch, hints=replace(hints, nominal_ah=sizes[0]))
        batch.warnings.append(
            f"no nominal capacity was given: the grader's {sizes[0]:g} Ah is used"
        )
    journal = Path(out).with_name(f".{Path(out).name}.resume") if out is not None else None
    tables = batch.tables(
        first.manifest.kind,
        first.feature_options,
        first.manifest.safety,
        scheduler=scheduler,
        journal=journal,
        progress=progress,
    )
    stored: list[pd.DataFrame] = []
    estimated: Iterable[pd.DataFrame] = _estimated(
        tables, graders, chosen is not None, monitor, stored, curves=report is not None
    )

    kept, curves, decisions, unchecked = [], [], Counter[str](), []
    with ExitStack() as stack:
        # No verdict can be given before the whole batch has been seen.
        estimated = (
            stack.enter_context(_spooled(estimated))
            if per_test
            else [by_cell(pd.concat(estimated))]
        )
        drifted = set() if allow_drift else monitor.drifted()
        leaks = self_discharge(pd.concat(stored), max_self_discharge)
        writer = stack.enter_context(TableWriter(out)) if out is not None else None
        for rows in estimated:
            grades = grade_rows(leaks.applied(rows), graders, drifted)
            if "product" in rows:  # so that `match` keeps products apart
                grades["product"] = rows["product"]
            if len(leaks.loss_mv):
                grades[LOSS] = leaks.losses(grades["cell_id"])
                passed = (grades["decision"] == "repurpose") & grades[LOSS].isna()
                unchecked += grades["cell_id"][passed].unique().tolist()
            if writer:
                writer.write(grades)
            if report or not writer or decisions.total() < _MOST_KEPT_ROWS:
                kept.append(grades)
                curves.append(rows.filter(like="curve:").rename(columns=lambda name: name[6:]))
            decisions.update(grades["decision"].value_counts().to_dict())
    grades = pd.concat(kept, ignore_index=True)
    warnings = monitor.warnings(allow_drift) + batch.warnings + leaks.warnings(unchecked)
    for warning in warnings:
        _log.warning("%s", warning)
    remarks = [leaks.remark()] if leaks.remark() and decisions["repurpose"] else []
    for remark in remarks:
        _log.info("%s", remark)
    if report is not None:
        from cellgrade.pipeline.reports.batch_report import write_batch_report

        used = [grader for grader in graders if (grades["model"] == grader.manifest.name).any()]
        write_batch_report(
            report,
            grades,
            curves=pd.concat(curves, ignore_index=True),
            cards={grader.manifest.name: grader.card for grader in used},
            threshold=first.manifest.threshold,
            warnings=warnings + remarks,
            life=first.manifest.life,
        )
    if journal:
        shutil.rmtree(journal, ignore_errors=True)
    grades = grades if out is None else grades.head(_MOST_KEPT_ROWS)
    return Grading(grades, dict(decisions), monitor.rejected, warnings)


@contextmanager
def _spooled(frames: Iterable[pd.DataFrame]) -> Iterator[Iterable[pd.DataFrame]]:
    """All of the frames, made at once. They wait on disk, so that memory stays level."""
    with tempfile.TemporaryFile() as spool:
        count = 0
        for frame in frames:
            pickle.dump(frame, spool)
            count += 1
        spool.seek(0)
        yield (pickle.load(spool) for _ in range(count))


def _holds_grades(path: AnyPath) -> bool:
    try:
        return {"p_repurpose", "decision"} <= set(output_columns(path))
    except CellgradeError:
        return False


def _estimated(
    tables: Iterator[pd.DataFrame],
    graders: Sequence[Grader],
    chosen: bool,
    monitor: DriftMonitor,
    stored: list[pd.DataFrame],
    curves: bool,
) -> Iterator[pd.DataFrame]:
    """The estimates of each table's tests. What they say of storage is added to `stored`."""
    features = graders[0].feature_set
    for table in tables:
        tests = estimate_tests(table, graders, chosen, life=True)
        if "product" in table:
            tests["product"] = table["product"].to_numpy()
        stored.append(_storage(table, tests, graders))
        if curves:
            points = table.reindex(columns=list(features.curve)).add_prefix("curve:")
            tests = pd.concat([tests, points.set_axis(tests.index)], axis=1)
        unused = beside_usable(table, tests["problem"] == "")
        tests = set_aside(tests, unused, tests["source"])
        monitor.see(table, tests)
        yield tests


def _storage(table: pd.DataFrame, tests: pd.DataFrame, graders: Sequence[Grader]) -> pd.DataFrame:
    """The voltages of storage. A cell that declares no chemistry has that of its grader."""
    rows = storage_rows(table.reset_index(drop=True))
    of_grader = {g.manifest.name: "/".join(g.manifest.cell_type.chemistry) for g in graders}
    assumed = tests["model"][rows.index].map(of_grader).astype("str").fillna("")
    return rows.assign(chemistry=rows["chemistry"].mask(rows["chemistry"] == "", assumed))


def _with_rule(grader: Grader, threshold: float | None, **risks: float | None) -> Grader:
    policy = revised(grader.manifest.policy, **risks)
    return replace(grader, manifest=revised(grader.manifest, threshold=threshold, policy=policy))
