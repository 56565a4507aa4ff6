"""How many capacity-tested cells does a grader of another type need?"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from cellgrade.experiments.tools.common import PULSE_TASKS, STUDIES, SUMMARY, real_table
from cellgrade.experiments.tools.publish import publish
from cellgrade.features.pulse import FEATURES
from cellgrade.models.decisions import with_intervals
from cellgrade.models.estimator import Estimator
from cellgrade.models.recipe import Recipe, adapting
from cellgrade.models.representatives import representative_cells
from cellgrade.models.settings import Training
from cellgrade.models.training import fit_estimator
from cellgrade.pipeline.catalogue import load_grader
from cellgrade.pipeline.reports.markdown import percent

_RECIPE = replace(Recipe.of(FEATURES, Training(trials=1)), any_resolution=False)
_SIZES, _DRAWS = (5, 10, 20), 10
_OTHER_TYPES = (("pulse-lfp-35ah", "pulse-lfp-20ah"), ("pulse-nmc-2.1ah", "pulse-lmo-10ah"))
_WAYS = ("Base alone", "New cells alone", "Adapted")


def _trial(base: Estimator, site: pd.DataFrame, chosen: list[str]) -> pd.Series:
    few, rest = site[site["cell_id"].isin(chosen)], site[~site["cell_id"].isin(chosen)]
    recipe = adapting(_RECIPE, base, False, few)
    adapted = fit_estimator(few, recipe).estimator
    alone = fit_estimator(few, replace(recipe, base=None)).estimator
    scores = {
        way: 100 * (estimator.estimate(rest)["soh"] - rest["soh"]).abs().mean()
        for way, estimator in zip(_WAYS, (base, alone, adapted), strict=True)
    }
    rows = with_intervals(adapted.estimate(rest), adapted.conformity, _RECIPE.threshold)
    covered = rest["soh"].between(rows["soh_low"], rows["soh_high"])[~rows["stranger"]]
    return pd.Series(scores | {"Coverage": covered.mean(), "Flagged": rows["stranger"].mean()})


def _settings() -> dict[str, tuple[Estimator, pd.DataFrame]]:
    """The base, and the tests of the other type: one a cell."""
    settings = {}
    for known, new in _OTHER_TYPES:
        site = real_table(new).query("campaign == 'grid'").groupby("cell_id").sample(random_state=0)
        name = f"{PULSE_TASKS[known]} to {PULSE_TASKS[new]}"
        settings[name] = load_grader(known).estimator, site
    return settings


def main() -> None:
    rows, random = [], np.random.default_rng(0)
    for name, (base, site) in _settings().items():
        soh = base.estimate(site)["soh"]
        for size in _SIZES:
            suggested = representative_cells(site, SUMMARY, FEATURES.level, size, soh)
            draws = [random.choice(site["cell_id"], size, replace=False) for _ in range(_DRAWS)]
            *trials, guided = Parallel(-1)(
                delayed(_trial)(base, site, list(chosen))
                for chosen in (*draws, suggested["cell_id"])
            )
            means = pd.DataFrame(trials).mean()
            rows.append(
                {"Setting": name, "Cells": size, **means[list(_WAYS)]}
                | {"Adapted, suggested cells": guided["Adapted"]}
                | {key: percent(means[key]) for key in ("Coverage", "Flagged")}
            )
    publish(STUDIES, "adaptation", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
