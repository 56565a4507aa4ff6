"""Grading a task's tests as `grade` would, each by the grader of the fold that never saw it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd

from cellgrade.experiments.tools.common import real_table
from cellgrade.models.grader import Grader
from cellgrade.models.splits import assign_folds
from cellgrade.pipeline.params import read_tasks
from cellgrade.pipeline.scoring.drift_monitor import Lot
from cellgrade.pipeline.scoring.estimates import estimate_tests
from cellgrade.pipeline.scoring.grades import grades_and_waiting
from cellgrade.pipeline.stages import FITS


@dataclass(frozen=True)
class _WithAllowance(Grader):
    """A grader whose campaign allowance is set by the study."""

    allowance: float = 0.0

    @property
    def campaign_allowance(self) -> float:
        return self.allowance


@dataclass(frozen=True)
class HeldOut:
    """The tests of a task, and a grader for each fold of their groups."""

    table: pd.DataFrame
    graders: list[Grader]
    #: Of the shuffle that dealt the folds; None for the benchmark folds.
    seed: int | None = None

    @classmethod
    def of(cls, task: str) -> HeldOut:
        """With the graders of the benchmark folds, as `dvc repro` left them."""
        stated = {"name": task, "policy": read_tasks()[task].policy}
        graders = map(Grader.load, sorted((FITS / task).glob("fold-*")))
        return cls(
            real_table(task),
            [replace(one, manifest=one.manifest.model_copy(update=stated)) for one in graders],
        )

    def fold_of(self, table: pd.DataFrame) -> pd.Series:
        groups = self.table["group"]
        folds = assign_folds(groups.to_numpy(str), len(self.graders), self.seed)
        return table["group"].map(dict(zip(groups, folds, strict=True)))

    def grade(self, table: pd.DataFrame, allowance: float = 0.0) -> pd.DataFrame:
        """The grades of any tests of these cells, as one batch, with this campaign allowance.

        Beside them stand `group`, `soh_true`, whether the batch has `drifted`, and whether each
        test `awaits_check`.
        """
        lot, parts = Lot(self.graders[0]), []
        for fold, own in table.groupby(self.fold_of(table)):
            grader = self.graders[fold]
            lot.grader = _WithAllowance(grader.manifest, grader.estimator, allowance=allowance)
            tests = estimate_tests(own, [lot.grader], chosen=True)
            lot.add(own, tests)
            parts.append((lot.grader, tests.set_axis(own.index)))
        drifted = [lot.grader.manifest.name] if lot.has_drifted() else []
        graded = (grades_and_waiting(tests, [grader], drifted) for grader, tests in parts)
        grades = pd.concat(own.assign(awaits_check=waiting) for own, waiting in graded)
        return grades.loc[table.index].assign(
            group=table["group"], soh_true=table["soh"], drifted=bool(drifted)
        )


def figures(grades: pd.DataFrame, threshold: float = 0.8) -> dict[str, float]:
    """The error in points, and the shares that tell whether the verdicts can be trusted."""
    truth, decision = grades["soh_true"], grades["decision"]
    bad = truth < threshold
    return {
        "error": 100 * (grades["soh"] - truth).abs().mean(),
        "bias": 100 * (grades["soh"] - truth).mean(),
        "width": 100 * (grades["soh_high"] - grades["soh_low"]).median(),
        "coverage": truth.between(grades["soh_low"], grades["soh_high"]).mean(),
        "decided": decision.isin(["repurpose", "recycle"]).mean(),
        "wrong repurpose": bad[decision == "repurpose"].mean(),
        "wrong recycle": (~bad)[decision == "recycle"].mean(),
        "bad passed": (decision[bad] == "repurpose").mean(),
        "good scrapped": (decision[~bad] == "recycle").mean(),
    }
