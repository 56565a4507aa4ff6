"""`cellgrade train`: a grader for the user's own labelled cells."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from cellgrade.features.self_discharge import self_discharge
from cellgrade.features.sets import Options
from cellgrade.models.baselines import Published
from cellgrade.models.grader import MANIFEST, Grader
from cellgrade.models.life.life_training import LEARNERS as LIFE_LEARNERS
from cellgrade.models.settings import Training, revised
from cellgrade.pipeline.catalogue import load_grader
from cellgrade.pipeline.inputs.batch import (
    Batch,
    Inputs,
    Progress,
    beside_usable,
    unmatched_warnings,
)
from cellgrade.pipeline.inputs.checksums import file_hash
from cellgrade.pipeline.inputs.cycling import CyclingOptions, has_cycling_tests, load_labelled
from cellgrade.pipeline.inputs.detection import in_commonest_kind
from cellgrade.pipeline.inputs.extraction import Request, describe
from cellgrade.pipeline.inputs.kinds import OF_STANDARD_PULSES, PULSE, TABLE, TWO_STEP, options_for
from cellgrade.pipeline.orphans import joblib_without_orphans
from cellgrade.pipeline.outputs.safe_writing import atomic_folder, check_output
from cellgrade.pipeline.params import Params, read_params
from cellgrade.pipeline.simulator import SIMULATED_ID
from cellgrade.pipeline.tracking import log_training
from cellgrade.pipeline.training.finishing import finish, predictions
from cellgrade.pipeline.training.task_fit import fit
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.frames import AnyPath
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.schema import complete
from cellgrade.readers.sheets.faults import LABEL_FAULT

_log = logging.getLogger(__name__)
_PREDICTIONS = "predictions.parquet"
_PUBLISHED: dict[str, Published] = {
    "pulse": "random-forest",
    "cycle": "xgboost-classifier",
    "cycle-summary": "xgboost-classifier",
    "relaxation": "xgboost",
}
_SURVIVAL_THRESHOLD = 0.6
_SHORT_INNER_FOLDS, _SHORT_ROWS, _SHORT_ROWS_A_CELL = 3, 800, 8


def train(
    inputs: Inputs,
    out: AnyPath,
    *,
    base: AnyPath | Grader | None = None,
    kind: str | None = None,
    cells: Inputs | None = None,
    hints: Hints = NO_HINTS,
    threshold: float | None = None,
    trials: int | None = None,
    horizon: int | None = None,
    params: AnyPath | None = None,
    progress: Progress | None = None,
    columns: Sequence[str] | None = None,
    life_level: float | None = None,
    own_bench: bool = False,
) -> Grader:
    """Train on labelled tests. Rows that cannot be learned from are logged, and told on the card.

    Args:
        inputs: Files, folders or DataFrames, or a list of them.
        out: The folder for the grader, its card and its held-out predictions.
        base: A grader to adapt, which needs as few as 5 cells; or its name, folder or MLflow URI.
        kind: The feature set: by default the base's, or else the one that the files hold.
        cells: A cells file or a DataFrame, or a list of them. A folder's `cells.csv` counts too.
        hints: What the files do not state, or state unclearly.
        threshold: The SOH from which to repurpose: by default 0.8, or 0.6 with a horizon.
        trials: Optuna trials a learner.
        horizon: Where the cells file names `cycling` files, the label is the SOH after so many
            cycles.
        params: A `params.yaml`, of which the shared blocks are used.
        progress: Called with the steps done and their total.
        columns: The headings of a table's inputs; by default every column that can be one.
        life_level: Learn from the `cycling` files how many cycles are left until the SOH is under
            this. The horizon is then the cycle to outlive, the kind "cycle", and the threshold this
            level.
        own_bench: Train for the bench of these tests alone: more accurate there, and wrong on
            others.
    """
    settings = read_params(params) if params else Params()
    start = None if base is None else load_grader(base)
    if start and (life_level or start.manifest.life):
        raise CellgradeError("a grader of remaining life cannot be adapted: train without a base")
    open_kind = not (kind or life_level or start or columns)
    kind = _kind(kind, start, columns, life_level)
    options = start.feature_options if start else options_for(kind, columns)
    batch, out = Batch.of(inputs, cells, hints), Path(out)
    check_output(out, batch.paths)
    _check_replaceable(out)
    for file in batch.cells_files:
        if file.is_grades and not file.has_basis:
            raise CellgradeError(
                f"{file.name} is a table of grades, whose estimates would pass for measurements. "
                "Give the output of `sort`, or a file of cell_id and capacity_ah"
            )

    cycling = _cycling(batch, horizon or (start.manifest.horizon if start else None), life_level)
    horizon = cycling.horizon if cycling else None
    if open_kind:
        kind, table = in_commonest_kind(
            batch,
            lambda own, kind: _labelled(own, kind, options_for(kind, None), settings, cycling),
        )
        options = options_for(kind, None)
    else:
        table = _labelled(batch, kind, options, settings, cycling)
    table = self_discharge(table).applied(table)
    for warning in dict.fromkeys(batch.warnings):
        _log.warning("%s", warning)
    if threshold is None and not _states_threshold(settings, horizon):
        threshold = _usual_threshold(start, horizon, life_level)
    training = _training(settings, table, kind, is_short=not params, life_level=life_level)
    if own_bench and (start or kind not in OF_STANDARD_PULSES):
        _log.warning("--own-bench changes nothing: no other benches are modelled in this training")
    training = revised(
        training,
        threshold=threshold,
        trials=trials,
        objective="verdict" if horizon else None,
        any_bench=False if own_bench else None,
    )
    widths = start.manifest.protocol.get("pulse_width_s") if start else None
    with joblib_without_orphans():
        result = fit(
            table,
            kind,
            training,
            target="life" if life_level else "future_soh" if horizon else "soh",
            published=_PUBLISHED.get(kind),
            base=start,
            width_s=widths[0] if widths else None,
            progress=progress,
            options=options,
            compare_own_bench=True,
        )
    sound = table["problem"] == ""
    result.record["rejected_inputs"] = int((~sound & ~beside_usable(table, sound)).sum())
    marked = "origin" in table and (table["origin"] == "simulated").any()
    simulated = marked or table["cell_id"].str.match(SIMULATED_ID).any()
    grader = finish(
        result,
        name=out.resolve().name,
        origin="simulated" if simulated else start.manifest.origin if start else "real",
        feature_options=options.model_dump(),
        safety=settings.ingest.safety,
        horizon=None if life_level else horizon,
        policy=start.manifest.policy
        if start and "evaluate" not in settings.model_fields_set
        else settings.evaluate,
        data_hashes={path.as_posix(): file_hash(path) for path in batch.paths if path.is_file()},
    )
    with atomic_folder(out) as folder:
        grader.save(folder)
        held_out = predictions(result, grader.manifest.policy, grader.manifest.origin)
        held_out.to_parquet(folder / _PREDICTIONS)
    log_training(out, result.record)
    return grader


def _kind(
    kind: str | None, base: Grader | None, columns: Sequence[str] | None, life_level: float | None
) -> str:
    """The kind of test that the options ask for or imply, or else the standard pulse test."""
    if not kind and life_level:
        kind = "cycle"
    elif not kind and columns:
        kind = TABLE
    elif not kind:
        kind = base.manifest.kind if base else PULSE
    if base and base.manifest.kind != kind:
        raise CellgradeError(f"the base reads {base.manifest.kind} tests, not {kind}")
    if base and columns:
        raise CellgradeError("a base reads the columns that it was trained on: pick none")
    return kind


def _states_threshold(settings: Params, horizon: int | None) -> bool:
    """In a file with tasks, the usual threshold is that of today's SOH, and not of a later one."""
    is_usual = settings.train.threshold == Params().train.threshold
    if horizon and settings.tasks and is_usual:
        return False
    return "threshold" in settings.train.model_fields_set


def _usual_threshold(
    base: Grader | None, horizon: int | None, life_level: float | None
) -> float | None:
    if base:
        return base.manifest.threshold
    return (life_level or _SURVIVAL_THRESHOLD) if horizon else None


def _training(
    settings: Params, table: pd.DataFrame, kind: str, is_short: bool, life_level: float | None
) -> Training:
    """A short search is a minute's wait, where that of the pipeline can take several."""
    training = settings.train
    if is_short:
        rows = max(_SHORT_ROWS, _SHORT_ROWS_A_CELL * table["cell_id"].nunique())
        if kind == TWO_STEP:  # it has three lengths of step to learn
            rows *= 2
        training = revised(training, inner_folds=_SHORT_INNER_FOLDS, most_rows=rows)
    if life_level and "learners" not in settings.train.model_fields_set:
        training = revised(training, learners=LIFE_LEARNERS)
    return training


def _check_replaceable(out: Path) -> None:
    """The folder is replaced whole, so it may hold nothing but an earlier grader."""
    if out.is_dir() and (names := {path.name for path in out.iterdir()}):
        others = names - {*Grader.FILES, _PREDICTIONS} if MANIFEST in names else names
        if others:
            raise CellgradeError(
                f"cannot write {out}: it holds {min(others)}, which is no part of a grader and "
                "would be lost. Choose a new or empty folder"
            )


def _cycling(batch: Batch, horizon: int | None, life_level: float | None) -> CyclingOptions | None:
    """How cycling tests give the labels, if the batch has any."""
    if batch.cells and has_cycling_tests(batch.files, batch.cells):
        return revised(CyclingOptions(), horizon=horizon, life_level=life_level)
    if horizon or life_level is not None:
        asked = "a horizon" if life_level is None else "a life"
        raise CellgradeError(f"{asked} needs a cells file that gives files the role `cycling`")
    return None


def _labelled(
    batch: Batch, kind: str, options: Options, settings: Params, cycling: CyclingOptions | None
) -> pd.DataFrame:
    """The feature table."""
    safety = settings.ingest.safety
    if batch.cells and cycling:
        request = Request(cycling, kind, options, safety)
        tests = load_labelled(batch.files, batch.cells, request, batch.hints)
        ids = tests.table["cell_id"]
        batch.warnings.extend(unmatched_warnings(batch.cells_name, batch.cells, ids, batch.files))
        return describe(tests, kind, options)
    table = complete(pd.concat(batch.tables(kind, options, safety)))
    if LABEL_FAULT in table:
        batch.warnings.extend(filter(None, table[LABEL_FAULT].dropna()))
    return table
