"""From a labelled feature table to a cross-validated fit: for the stage and for `train` alike."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from cellgrade.features.sets import Learned, Options, feature_set
from cellgrade.models.applicability import is_of_type, learn_test, scope, with_groups
from cellgrade.models.baselines import Published
from cellgrade.models.campaigns import campaign_allowance, held_out_shifts
from cellgrade.models.conditions import at_reference, trained_temperature
from cellgrade.models.estimator import Estimator
from cellgrade.models.evaluation import Evaluation, Plan, chance_at_new_site, cross_validate
from cellgrade.models.grader import Grader, Manifest, Temperature
from cellgrade.models.hardening import BENCHES
from cellgrade.models.life.life_training import TARGET as ENDURANCE
from cellgrade.models.metrics import CHANCE_AT_NEW_SITE, unseen_campaigns
from cellgrade.models.recipe import Recipe, adapting, brief
from cellgrade.models.settings import Training, revised
from cellgrade.pipeline.libraries import training_versions
from cellgrade.pipeline.training.life_fit import evaluate_life, life_of, life_table
from cellgrade.readers.errors import CellgradeError

_log = logging.getLogger(__name__)
#: Groups of cells. Fewer cannot be split into outer and inner folds that leave any to learn from.
_FEWEST, _FEWEST_WITH_BASE = 6, 5
_LEAST_SPREAD = 0.001


@dataclass(frozen=True)
class Fit:
    """A grader that has no name, policy or metrics yet, and the evidence about it."""

    grader: Grader
    held_out: pd.DataFrame
    importance: pd.DataFrame
    #: `settings`, each learner's `trials`, and the number of rows `left_out` for each reason.
    record: dict[str, Any]
    #: The estimator of each benchmark fold, with which studies grade held-out cells. Not loaded.
    by_fold: list[Estimator] = field(default_factory=list)
    #: Where they were asked for, the held-out rows of a search for the own bench alone. Not saved.
    own_bench: pd.DataFrame | None = None

    def save(self, folder: Path) -> None:
        self.grader.save(folder)
        for number, estimator in enumerate(self.by_fold):
            (own := folder / f"fold-{number}").mkdir()
            manifest = self.grader.manifest.model_copy(update={"features": tuple(estimator.inputs)})
            Grader(manifest, estimator).save(own)
        self.held_out.to_parquet(folder / "held_out.parquet")
        self.importance.to_parquet(folder / "importance.parquet")
        (folder / "record.json").write_text(json.dumps(self.record, indent=1), encoding="utf-8")

    @classmethod
    def load(cls, folder: Path) -> Fit:
        return cls(
            Grader.load(folder),
            pd.read_parquet(folder / "held_out.parquet"),
            pd.read_parquet(folder / "importance.parquet"),
            json.loads((folder / "record.json").read_text(encoding="utf-8")),
        )


def training_rows(
    table: pd.DataFrame, kind: str, target: str, with_hazards: bool = False
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The rows that can be learned from, grouped; and how many were left out for each reason."""
    features = feature_set(kind)
    why = learn_test(table, features, features.options(), target, with_hazards=with_hazards)[2]
    return _usable(table, why)


def _usable(table: pd.DataFrame, why: pd.Series) -> tuple[pd.DataFrame, dict[str, int]]:
    faulty = table["problem"] != ""
    for problem in table["problem"][faulty].head(10):
        _log.warning("left out: %s", problem)
    left_out = why[why != ""].mask(faulty, "unreadable or faulty").value_counts().to_dict()
    for reason, count in left_out.items():
        _log.warning("left out %d of %d tests: %s", count, len(table), reason)
    rows = table[why == ""].reset_index(drop=True)
    return (with_groups(rows) if len(rows) else rows), left_out


def _check_count(rows: pd.DataFrame, fewest: int, left_out: dict[str, int]) -> None:
    count = rows["group"].nunique()
    if count < fewest:
        raise CellgradeError(
            f"too few labelled cells: {count} usable, and at least {fewest} are needed, so "
            f"{fewest - count} more (cells of one group count once; 20 or more give useful "
            "intervals)" + "".join(f". Left out {n} tests: {why}" for why, n in left_out.items())
        )


def _temperature(rows: pd.DataFrame, base: Grader | None) -> Temperature:
    """That of the training tests. A base reads tests as referred to its own temperature."""
    temperature = trained_temperature(rows)
    if base and base.manifest.temperature and temperature.stated:
        return revised(temperature, reference_c=base.manifest.temperature.reference_c)
    return temperature


def _with_new_site(evaluation: Evaluation, recipe: Recipe) -> pd.DataFrame:
    """The held-out rows, with their odds under the allowance that the grader will have."""
    shifts = held_out_shifts(unseen_campaigns(evaluation.held_out))
    allowance = campaign_allowance(shifts, recipe.base_is_same_type)
    chance = chance_at_new_site(evaluation, recipe.threshold, allowance)
    return evaluation.held_out.assign(**{CHANCE_AT_NEW_SITE: chance})


def _on_own_bench(rows: pd.DataFrame, recipe: Recipe, folds: int) -> pd.DataFrame:
    """The held-out rows of a brief search without other benches, on the benchmark folds."""
    plan = Plan(folds, unseen_campaigns=False, importance=False)
    return cross_validate(rows, brief(replace(recipe, benches=None)), plan, final=False).held_out


def _check_labels(soh: pd.Series, threshold: float) -> None:
    if soh.std() < _LEAST_SPREAD:
        raise CellgradeError(
            f"every label is about {soh.mean():.3f}, so there is nothing to learn: check "
            "that soh or capacity_ah is the measured value, not the nominal one"
        )
    if soh.min() >= threshold:
        _log.warning("no labelled cell is under the threshold: add some that are")


def fit(
    table: pd.DataFrame,
    kind: str,
    training: Training,
    *,
    target: str = "soh",
    published: Published | None = None,
    base: Grader | None = None,
    width_s: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    options: Options | None = None,
    compare_own_bench: bool = False,
) -> Fit:
    """Cross-validate the whole search on the table's usable rows, then fit it on all of them.

    With `compare_own_bench`, a search for the tests' own bench alone is run on the same folds.
    """
    features = feature_set(kind)
    table, label = (life_table(table, features), ENDURANCE) if target == "life" else (table, target)
    features, options, why = learn_test(
        table, features, options or features.options(), label, width_s, training.with_hazards
    )
    rows, left_out = _usable(table, why)
    _check_count(rows, _FEWEST_WITH_BASE if base else _FEWEST, left_out)
    warnings = options.warnings(rows, rows[target]) if isinstance(options, Learned) else []
    for warning in warnings:
        _log.warning("%s", warning)
    temperature = _temperature(rows, base)
    rows = at_reference(rows, features, temperature)
    life = life_of(rows) if target == "life" else None
    same_type = base is not None and bool(is_of_type(rows, base.manifest.cell_type).all())
    if base and same_type and len(chemistry := base.manifest.cell_type.chemistry) == 1:
        rows = rows.assign(chemistry=chemistry[0])
    own_bench = None
    if life:
        evaluation = evaluate_life(rows, training, life, progress=progress)
        held_out = evaluation.held_out
    else:
        _check_labels(rows[target], training.threshold)
        recipe = Recipe.of(features, training, target)
        if base:
            recipe = adapting(recipe, base.estimator, same_type, rows)
            training = revised(training, learners=recipe.search.learners)
        plan = Plan(training.folds, tuple(range(training.repeats)), published, features.published)
        evaluation = cross_validate(rows, recipe, plan, progress=progress)
        held_out = _with_new_site(evaluation, recipe)
        if compare_own_bench and recipe.benches:
            own_bench = _on_own_bench(rows, recipe, training.folds)
    assert evaluation.final is not None
    estimator = evaluation.final.estimator
    manifest = Manifest(
        name="",
        origin="real",
        kind=kind,
        feature_options=options.model_dump(mode="json") if isinstance(options, Learned) else {},
        threshold=training.threshold,
        temperature=temperature,
        life=life,
        base=base.manifest.name if base else None,
        lowest_soh=rows[target].min() if base and not same_type else None,
        own_bench=features in BENCHES and (base.is_own_bench if base else not training.any_bench),
        libraries=training_versions(),
        **scope(rows, features, estimator),
    )
    record = {
        "settings": training.model_dump(),
        "trials": {n: list(map(asdict, done)) for n, done in evaluation.final.trials.items()},
        "left_out": left_out,
        "target": target,
        "warnings": warnings,
    }
    grader = Grader(manifest, estimator)
    return Fit(grader, held_out, evaluation.importance, record, evaluation.by_fold, own_bench)
