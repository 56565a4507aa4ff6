"""Apply the decision policy to a task's fit; write its grader and reports, and log them."""

from __future__ import annotations

import json
import logging
from pathlib import Path

from cellgrade.models.grader import Manifest
from cellgrade.models.metrics import calibration_curve, risk_curve
from cellgrade.pipeline.outputs.safe_writing import atomic_folder
from cellgrade.pipeline.reports.card import headline
from cellgrade.pipeline.reports.figures import task_figure
from cellgrade.pipeline.stages import ARTIFACTS, FITS, REPORTS, read_plan
from cellgrade.pipeline.stages.backlog import BACKLOG
from cellgrade.pipeline.stages.fingerprint import check_as_planned
from cellgrade.pipeline.training.finishing import finish, passing, predictions
from cellgrade.pipeline.training.task_fit import Fit

_log = logging.getLogger(__name__)


def run(task: str) -> None:
    plan = read_plan(f"{task}/evaluate")
    check_as_planned(plan)
    fit, stated = Fit.load(FITS / task), plan["manifest"]
    stated["data_hashes"]["features"] = fit.record["features_sha256"]
    grader = finish(fit, reads=plan["reads"], **stated)
    with atomic_folder(ARTIFACTS / task) as artifacts, atomic_folder(REPORTS / task) as reports:
        grader.save(artifacts)
        _write_reports(reports, fit, grader.manifest)
        check_as_planned(plan)
    _log.info("%s", headline(grader.manifest))
    BACKLOG.add(task)


def _write_reports(folder: Path, fit: Fit, manifest: Manifest) -> None:
    rows = predictions(fit, manifest.policy, manifest.origin)
    above = passing(rows, manifest)
    rows.to_parquet(folder / "predictions.parquet")
    (folder / "metrics.json").write_text(json.dumps(manifest.metrics, indent=1) + "\n")
    risk_curve(rows, above).to_csv(folder / "risk.csv", index=False)
    calibration_curve(rows, above).to_csv(folder / "calibration.csv", index=False)
    fit.importance.round(4).to_csv(folder / "importance.csv", index=False)
    task_figure(folder).savefig(folder / "diagnostics.png")
