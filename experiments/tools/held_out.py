"""Grading a task's tests as `grade` would, each by the grader of the fold that never saw it."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from cellgrade.experiments.tools.common import real_table
from cellgrade.models.grader import Grader
from cellgrade.models.splits import assign_folds
from cellgrade.pipeline.params import read_tasks
from cellgrade.pipeline.scoring.drift_monitor import Lot
from cellgrade.pipeline.scoring.estimates import estimate_tests
from cellgrade.pipeline.scoring.grades import grade_rows
from cellgrade.pipeline.stages import FITS


class HeldOut:
    """The tests of a task, and the graders of its benchmark folds."""

    def __init__(self, task: str) -> None:
        self.table = real_table(task)
        stated = {"name": task, "policy": read_tasks()[task].policy}
        graders = map(Grader.load, sorted((FITS / task).glob("fold-*")))
        self.graders = [
            replace(one, manifest=one.manifest.model_copy(update=stated)) for one in graders
        ]
        folds = assign_folds(self.table["group"].to_numpy(str), len(self.graders))
        self.fold = dict(zip(self.table["group"], folds, strict=True))

    def grade(self, table: pd.DataFrame) -> pd.DataFrame:
        """The grades of any tests of these cells, as one batch, with `soh_true` and `drifted`."""
        lot, parts = Lot(self.graders[0]), []
        for fold, own in table.groupby(table["group"].map(self.fold)):
            lot.grader = self.graders[fold]
            parts.append((lot.grader, own, tests := estimate_tests(own, [lot.grader], chosen=True)))
            lot.add(own, tests)
        drifted = [lot.grader.manifest.name] if lot.has_drifted() else []
        grades = pd.concat(
            grade_rows(tests, [grader], drifted).set_axis(own.index) for grader, own, tests in parts
        )
        return grades.loc[table.index].assign(soh_true=table["soh"], drifted=bool(drifted))


def figures(grades: pd.DataFrame, threshold: float = 0.8) -> dict[str, float]:
    """The error in points, and the shares that tell whether the verdicts can be trusted."""
    truth, decision = grades["soh_true"], grades["decision"]
    bad = truth < threshold
    return {
        "error": 100 * (grades["soh"] - truth).abs().mean(),
        "width": 100 * (grades["soh_high"] - grades["soh_low"]).median(),
        "coverage": truth.between(grades["soh_low"], grades["soh_high"]).mean(),
        "decided": decision.isin(["repurpose", "recycle"]).mean(),
        "wrong repurpose": bad[decision == "repurpose"].mean(),
        "bad passed": (decision[bad] == "repurpose").mean(),
        "good scrapped": (decision[~bad] == "recycle").mean(),
    }
