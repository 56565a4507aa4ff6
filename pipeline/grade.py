"""`cellgrade grade`: verdicts for a batch of cells."""

from __future__ import annotations

import logging
import pickle
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from cellgrade.features.self_discharge import (
    SelfDischarge,
    check_rate,
    self_discharge,
    storage_rows,
)
from cellgrade.models.grader import Grader, Manifest
from cellgrade.models.settings import revised
from cellgrade.pipeline.catalogue import load_grader
from cellgrade.pipeline.graders import shipped_graders
from cellgrade.pipeline.inputs.batch import Batch, Inputs, Progress, beside_usable
from cellgrade.pipeline.inputs.kinds import OF_STANDARD_PULSES, TABLE
from cellgrade.pipeline.outputs.safe_writing import check_output
from cellgrade.pipeline.outputs.tables import TABLE_SUFFIXES, TableWriter, output_columns
from cellgrade.pipeline.scoring.curves import (
    CURVE_COLUMNS,
    MEANING,
    curve_rows,
    require_curves,
    rested_voltages,
)
from cellgrade.pipeline.scoring.drift_monitor import DriftMonitor
from cellgrade.pipeline.scoring.estimates import estimate_tests
from cellgrade.pipeline.scoring.grades import grades_and_waiting
from cellgrade.pipeline.scoring.per_cell import by_cell, set_aside
from cellgrade.pipeline.scoring.site_check import site_remarks
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.frames import AnyPath
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.sheets.columns import LOSS

_log = logging.getLogger(__name__)
_MOST_KEPT_ROWS = 100_000
#: Marks the columns that carry a test's own voltages along with its estimate, for the report.
_POINT = "point:"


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
    #: What the verdicts allow for, and how many more cells a check of the site would likely decide.
    summary: str = ""


@dataclass
class _Results:
    """What is gathered while the grades go by, a part at a time."""

    decisions: Counter[str] = field(default_factory=Counter)
    #: By grader that was used, how many retests a check of the site would likely decide.
    waiting: Counter[str] = field(default_factory=Counter)
    #: The ids of repurposed cells that lack the check for self-discharge which others had.
    unchecked: list[str] = field(default_factory=list)
    #: The parts that are kept, and for a report their tests' voltages.
    grades: list[pd.DataFrame] = field(default_factory=list)
    points: list[pd.DataFrame] = field(default_factory=list)

    def count(self, grades: pd.DataFrame, is_waiting: pd.Series) -> None:
        self.decisions.update(grades["decision"].value_counts().to_dict())
        is_estimated = grades["soh"].notna()
        self.waiting.update(is_waiting[is_estimated].groupby(grades["model"]).sum().to_dict())
        if LOSS in grades:
            is_unchecked = (grades["decision"] == "repurpose") & grades[LOSS].isna()
            self.unchecked += grades["cell_id"][is_unchecked].unique().tolist()

    def keep(self, grades: pd.DataFrame, rows: pd.DataFrame) -> None:
        self.grades.append(grades)
        points = rows.filter(like=_POINT)
        self.points.append(points.rename(columns=lambda name: name.removeprefix(_POINT)))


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
    curves: AnyPath | None = None,
) -> Grading:
    """Grade cells. A bad file or row becomes a `rejected` row, and raises nothing.

    Args:
        inputs: Files, folders or DataFrames, or a list of them.
        model: A grader, or its name, folder or MLflow URI; by default the shipped one of each type.
        out: A .csv, .parquet or .xlsx file. With it, an interrupted run resumes where it stopped.
        per_test: One row a test, not one a cell.
        cells: A cells file or a DataFrame, or a list of them. A folder's `cells.csv` counts too.
        hints: What the files do not state, or state unclearly.
        threshold: The SOH from which to repurpose. This and the risks default to the grader's.
        repurpose_risk: The accepted chance that a repurposed cell is under the threshold.
        recycle_risk: The accepted chance that a recycled cell is over it.
        report: An HTML page to write as well.
        scheduler: The address of a Dask scheduler that reads the files.
        progress: Called with the steps done and their total.
        allow_drift: Keep the verdicts of a batch that as a whole is not the grader's product.
        max_self_discharge: The most that a cell may lose in storage, in mV a day.
        curves: A .csv, .parquet or .xlsx file for each cell's rested voltage against its charge.
    """
    check_rate(max_self_discharge)
    chosen = None if model is None else load_grader(model)
    graders = [
        _with_rule(grader, threshold, repurpose_risk=repurpose_risk, recycle_risk=recycle_risk)
        for grader in ([chosen] if chosen else shipped_graders())
    ]
    if curves is not None:
        require_curves(graders)
    manifest = graders[0].manifest
    batch = Batch.of(inputs, cells, hints, Path(out) if out and _holds_grades(out) else None)
    batch = _with_graders_nominal(_without_earlier_curves(batch, curves), manifest)
    _check_outputs(batch, out, report, curves)
    journal = Path(out).with_name(f".{Path(out).name}.resume") if out is not None else None
    tables = batch.tables(
        manifest.kind,
        graders[0].feature_options,
        manifest.safety,
        scheduler=scheduler,
        journal=journal,
        progress=progress,
    )
    monitor, results = DriftMonitor(graders), _Results()
    stored: list[pd.DataFrame] = []
    estimated: Iterable[pd.DataFrame] = _estimated(
        tables, graders, chosen is not None, monitor, stored, with_points=report is not None
    )

    with ExitStack() as stack:
        # No verdict can be given before the whole batch has been seen.
        if per_test:
            estimated = stack.enter_context(_spooled(estimated))
        else:
            estimated = [by_cell(pd.concat(estimated))]
        drifted = set() if allow_drift else monitor.drifted()
        leaks = self_discharge(pd.concat(stored), max_self_discharge)
        grades_file, curves_file = (
            None if path is None else stack.enter_context(TableWriter(path))
            for path in (out, curves)
        )
        for rows in estimated:
            grades, is_waiting = grades_and_waiting(leaks.applied(rows), graders, drifted)
            grades = _with_stated_columns(grades, rows, leaks)
            if grades_file:
                grades_file.write(grades)
            if curves_file:
                curves_file.write(curve_rows(grades, rested_voltages(grades, graders)))
            if report or out is None or results.decisions.total() < _MOST_KEPT_ROWS:
                results.keep(grades, rows)
            results.count(grades, is_waiting)

    grades = pd.concat(results.grades, ignore_index=True)
    warnings = monitor.warnings(allow_drift) + batch.warnings + leaks.warnings(results.unchecked)
    for warning in warnings:
        _log.warning("%s", warning)
    leak_remarks = [leaks.remark()] if leaks.remark() and results.decisions["repurpose"] else []
    for remark in leak_remarks:
        _log.info("%s", remark)
    used = [grader for grader in graders if grader.manifest.name in results.waiting]
    summary = site_remarks(used, results.waiting, "test" if per_test else "cell")
    if report is not None:
        points = pd.concat(results.points, ignore_index=True)
        _write_report(report, grades, points, graders, warnings + leak_remarks, summary)
    if journal:
        shutil.rmtree(journal, ignore_errors=True)
    if curves is not None:
        summary.append(MEANING)
    grades = grades if out is None else grades.head(_MOST_KEPT_ROWS)
    return Grading(grades, dict(results.decisions), monitor.rejected, warnings, "\n".join(summary))


def _without_earlier_curves(batch: Batch, curves: AnyPath | None) -> Batch:
    """The curves of an earlier run are no input, though they lie in the folder of tests."""
    if curves is None or _columns_of(curves) != set(CURVE_COLUMNS):
        return batch
    earlier = Path(curves).resolve()
    inputs = [one for one in batch.inputs if not isinstance(one, Path) or one.resolve() != earlier]
    return replace(batch, inputs=inputs) if inputs else batch


def _with_graders_nominal(batch: Batch, manifest: Manifest) -> Batch:
    """Where nothing else can tell the cells' nominal capacity, they are taken for the grader's."""
    sizes = manifest.cell_type.nominal_ah
    has_column = manifest.kind in (*OF_STANDARD_PULSES, TABLE)
    if has_column or len(sizes) != 1 or batch.hints.nominal_ah or batch.cells:
        return batch
    batch.warnings.append(f"no nominal capacity was given: the grader's {sizes[0]:g} Ah is used")
    return replace(batch, hints=replace(batch.hints, nominal_ah=sizes[0]))


def _check_outputs(
    batch: Batch, out: AnyPath | None, report: AnyPath | None, curves: AnyPath | None
) -> None:
    outputs = ((out, TABLE_SUFFIXES), (report, (".html", ".htm")), (curves, TABLE_SUFFIXES))
    for path, suffixes in outputs:
        if path is not None:
            check_output(path, batch.paths, suffixes)
    if out is not None and curves is not None and Path(out).resolve() == Path(curves).resolve():
        raise CellgradeError(f"cannot write both the grades and the curves to {out}")


def _with_stated_columns(
    grades: pd.DataFrame, rows: pd.DataFrame, leaks: SelfDischarge
) -> pd.DataFrame:
    """The grades with the columns that only some batches have."""
    if "product" in rows:  # so that `match` keeps products apart
        grades["product"] = rows["product"]
    if len(leaks.loss_mv):
        grades[LOSS] = leaks.losses(grades["cell_id"])
    return grades


def _write_report(
    path: AnyPath,
    grades: pd.DataFrame,
    points: pd.DataFrame,
    graders: Sequence[Grader],
    warnings: list[str],
    remarks: list[str],
) -> None:
    from cellgrade.pipeline.reports.batch_report import write_batch_report

    used = [grader for grader in graders if (grades["model"] == grader.manifest.name).any()]
    write_batch_report(
        path,
        grades,
        curves=points,
        rested=rested_voltages(grades, used),
        cards={grader.manifest.name: grader.card for grader in used},
        threshold=graders[0].manifest.threshold,
        warnings=warnings,
        remarks=remarks,
        life=graders[0].manifest.life,
    )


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


def _columns_of(path: AnyPath) -> set[str]:
    """The columns of an earlier output; none if there is no such table."""
    try:
        return set(output_columns(path))
    except CellgradeError:
        return set()


def _holds_grades(path: AnyPath) -> bool:
    return {"p_repurpose", "decision"} <= _columns_of(path)


def _estimated(
    tables: Iterator[pd.DataFrame],
    graders: Sequence[Grader],
    chosen: bool,
    monitor: DriftMonitor,
    stored: list[pd.DataFrame],
    with_points: bool,
) -> Iterator[pd.DataFrame]:
    """The estimates of each table's tests. What they say of storage is added to `stored`."""
    features = graders[0].feature_set
    for table in tables:
        tests = estimate_tests(table, graders, chosen, life=True)
        if "product" in table:
            tests["product"] = table["product"].to_numpy()
        stored.append(_storage(table, tests, graders))
        if with_points:
            points = table.reindex(columns=list(features.curve)).add_prefix(_POINT)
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
