"""How does `grade` do on a campaign that it never saw, before and after ten capacity tests?

Graders learn from PulseBat's grid alone, and grade the retests of cells that they never saw.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from cellgrade.experiments.tools.common import PULSE_TASKS, README, RESULTS, SHUFFLE_SEED
from cellgrade.experiments.tools.held_out import HeldOut, figures
from cellgrade.experiments.tools.publish import publish
from cellgrade.features.pulse import FEATURES as PULSE
from cellgrade.models.campaigns import CHECK_TESTS, root_mean_square
from cellgrade.models.grader import Grader, read_manifest
from cellgrade.models.metrics import bootstrap_mean
from cellgrade.models.recipe import Recipe, adapting
from cellgrade.models.settings import Training
from cellgrade.models.training import fit_estimator
from cellgrade.pipeline.reports.markdown import percent
from cellgrade.pipeline.stages import ARTIFACTS

#: The real tests are fine, so the estimator for a coarse voltmeter would not be used.
_RECIPE = replace(Recipe.of(PULSE, Training()), any_resolution=False)
#: How often the ten cells of the check are drawn.
_DRAWS = 20
_THRESHOLD = _RECIPE.threshold
_ALL = "**All**"

Grades = dict[str, pd.DataFrame]


def _retests(task: HeldOut) -> pd.DataFrame:
    return task.table[task.table["campaign"] == "retest"]


def _trained_on_grid(task: HeldOut) -> HeldOut:
    grid = task.table[task.table["campaign"] == "grid"]
    fold = task.fold_of(grid)
    trained = Parallel(-1)(
        delayed(fit_estimator)(grid[fold != number], _RECIPE) for number in range(len(task.graders))
    )
    graders = [
        replace(g, estimator=t.estimator) for g, t in zip(task.graders, trained, strict=True)
    ]
    return replace(task, graders=graders)


def _at_new_site(tasks: dict[str, HeldOut], plain: Grades) -> Grades:
    """Each type is graded with the allowance that the shifts of the other types give."""
    shifts = {name: figures(grades)["bias"] / 100 for name, grades in plain.items()}
    graded = {}
    for name, task in tasks.items():
        allowance = root_mean_square([shift for other, shift in shifts.items() if other != name])
        graded[name] = task.grade(_retests(task), allowance).assign(allowance=allowance)
    return graded


def _checked(task: HeldOut, errors: pd.Series, draw: int) -> pd.DataFrame:
    """The grades of the other cells, once some have had a capacity test.

    Each fold has too few cells for a check of its own, so the check draws from all of them. A
    grader has seen most of those in the grid, and would err too little on them. So their labels are
    moved, until it makes the `errors` that the graders which never saw them made.
    """
    retests = _retests(task)
    check = retests.sample(CHECK_TESTS, random_state=draw)

    def adapted(base: Grader) -> Grader:
        site = check.assign(soh=base.estimator.estimate(check)["soh"] - errors)
        recipe = adapting(_RECIPE, base.estimator, True, site)
        return replace(base, estimator=fit_estimator(site, recipe).estimator)

    return replace(task, graders=list(map(adapted, task.graders))).grade(retests.drop(check.index))


def _after_check(task: HeldOut, plain: pd.DataFrame) -> pd.DataFrame:
    errors = plain["soh"] - plain["soh_true"]
    return pd.concat(
        Parallel(-1)(delayed(_checked)(task, errors, draw) for draw in range(_DRAWS)),
        ignore_index=True,
    )


def _pooled(graded: Grades) -> pd.DataFrame:
    own_groups = (grades.assign(group=name + grades["group"]) for name, grades in graded.items())
    return pd.concat(own_groups, ignore_index=True)


def _verdicts(grades: pd.DataFrame) -> dict[str, str]:
    found = figures(grades, _THRESHOLD)
    return {
        "Coverage": percent(found["coverage"]),
        "Decided": percent(found["decided"], 1),
        "Wrong repurposes": percent(found["wrong repurpose"], 1),
        "Wrong recycles": percent(found["wrong recycle"], 1),
    }


def _new_site_row(name: str, grades: pd.DataFrame) -> dict[str, object]:
    found = figures(grades)
    low, high = bootstrap_mean(100 * (grades["soh"] - grades["soh_true"]).abs(), grades["group"])
    is_repurposed = grades["decision"] == "repurpose"
    return {
        "Type": name,
        "Cells": len(grades),
        "Mean error": found["error"],
        "From": low,
        "To": high,
        "Bias": f"{found['bias']:+.2f}",
        "Allowance": np.nan if name == _ALL else 100 * grades["allowance"].iloc[0],
        **_verdicts(grades),
        "Repurposed": int(is_repurposed.sum()),
        "Of them bad": int((is_repurposed & (grades["soh_true"] < _THRESHOLD)).sum()),
    }


def _checked_row(name: str, before: pd.DataFrame, after: pd.DataFrame) -> dict[str, object]:
    found = figures(after)
    forecast = figures(before)["decided"] + before["awaits_check"].mean()
    return {
        "Type": name,
        "Mean error": found["error"],
        "Bias": f"{found['bias']:+.2f}",
        **_verdicts(after),
        "Decided, as forecast": percent(forecast, 1),
    }


def _readme_table(new: Grades) -> pd.DataFrame:
    """The errors at a new site beside their baselines, and then those at a known one."""
    rows: dict[str, dict[str, object]] = {}
    for task, name in PULSE_TASKS.items():
        if name in new:
            metrics = read_manifest(ARTIFACTS / task).metrics
            baselines = metrics["unseen_campaigns"]["retest"]["baselines"]
            rows[name] = {
                "**cellgrade, at a new site**": f"**{figures(new[name])['error']:.2f}**",
                "Published regressor, at a new site": baselines["published"]["mae_points"],
                "Guessing the median": baselines["median"]["mae_points"],
                "cellgrade, trained at the site": metrics["campaigns"]["retest"]["mae_points"],
            }
    return pd.DataFrame(rows).reset_index(names="Mean error, points")


def _graded(seed: int | None) -> tuple[Grades, Grades, Grades]:
    """By type, the grades without any allowance, with it, and after a check of the site."""
    held_out = {name: replace(HeldOut.of(task), seed=seed) for task, name in PULSE_TASKS.items()}
    tasks = {name: _trained_on_grid(one) for name, one in held_out.items() if len(_retests(one))}
    plain = {name: task.grade(_retests(task)) for name, task in tasks.items()}
    checked = {name: _after_check(task, plain[name]) for name, task in tasks.items()}
    return plain, _at_new_site(tasks, plain), checked


def main() -> None:
    plain, new, checked = _graded(None)
    settings = {
        "At a new site": _pooled(new),
        f"After {CHECK_TESTS} capacity tests there": _pooled(checked),
    }
    verdicts = [{"Verdicts": name, **_verdicts(grades)} for name, grades in settings.items()]
    publish(README, "errors", _readme_table(new))
    publish(README, "verdicts", pd.DataFrame(verdicts))

    new[_ALL], checked[_ALL] = settings.values()
    publish(RESULTS, "new-site", pd.DataFrame([_new_site_row(*each) for each in new.items()]))
    rows = [_checked_row(name, new[name], grades) for name, grades in checked.items()]
    publish(RESULTS, "checked-site", pd.DataFrame(rows))

    _, shuffled_new, shuffled_checked = _graded(SHUFFLE_SEED)
    others = {
        "A new site without the allowance": plain,
        "A new site, shuffled folds": shuffled_new,
        "A checked site, shuffled folds": shuffled_checked,
    }
    rows = [{"All types": name, **_verdicts(_pooled(grades))} for name, grades in others.items()]
    publish(RESULTS, "new-site-variants", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
