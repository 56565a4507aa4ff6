"""How well do two steps grade: on other folds and benches, when warm, and off the grid's levels?"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from cellgrade.experiments.tools.common import (
    PULSE_TASKS,
    RESULTS,
    SHUFFLE_SEED,
    STUDIES,
    SUMMARY,
    TWO_STEP_TASKS,
    benchmark_splits,
    quick_errors,
    real_table,
)
from cellgrade.experiments.tools.held_out import HeldOut, figures
from cellgrade.experiments.tools.publish import publish
from cellgrade.features.pulse import FEATURES as PULSE
from cellgrade.features.pulse.derived import VOLTAGES, with_features
from cellgrade.features.two_step import FEATURES as TWO_STEP
from cellgrade.features.two_step.pair_bench import PairBench, pair_on_bench
from cellgrade.features.two_step.pair_features import STEP_PCT, with_pair_features
from cellgrade.features.two_step.pairing import paired
from cellgrade.models.campaigns import PULSEBAT_SHIFT
from cellgrade.models.evaluation import Plan, cross_validate
from cellgrade.models.hardening import BENCHES
from cellgrade.models.metrics import bootstrap_mean
from cellgrade.models.recipe import Recipe
from cellgrade.pipeline.params import read_tasks
from cellgrade.pipeline.reports.markdown import percent
from cellgrade.readers.schema import NET_CHARGE

_USUAL_STEP_PCT = 20
_EFFECTS = {
    "Response × 0.9, as when warm": PairBench(response=0.9),
    "Response × 1.1, as when cool": PairBench(response=1.1),
    "Leads, offset, rest and 10 Hz": PairBench(leads=0.3, offset_v=0.003, drift_v=-0.003, lag=0.1),
    "1 mV steps": PairBench(resolution_v=0.001),
    "Voltage rises 5 mV more": PairBench(unrelaxed_v=0.005),
    "Voltage rises 15 mV more": PairBench(unrelaxed_v=0.015),
}
#: The distance between the grid's levels, and between those that are kept for training off it.
_SPACING_PCT, _ODD_SPACING_PCT = 5, 10
_FACTS = [
    "cell_id",
    "group",
    "campaign",
    "soh",
    "nominal_ah",
    "chemistry",
    "source",
    "problem",
    "note",
    "hazard",
    *PULSE.protocol,
]


def _usual(pairs: pd.DataFrame) -> pd.DataFrame:
    return pairs[pairs[STEP_PCT] == _USUAL_STEP_PCT]


def _shuffled_error(name: str, table: pd.DataFrame) -> float:
    training = read_tasks()[name].training
    recipe = replace(Recipe.of(TWO_STEP, training), any_resolution=False)
    plan = Plan(training.folds, (SHUFFLE_SEED,), importance=False)
    rows = _usual(cross_validate(table, recipe, plan, final=False).held_out)
    return float(100 * (rows["soh"] - rows["soh_true"]).abs().mean())


def _result(name: str, task: HeldOut) -> dict[str, object]:
    pairs = _usual(task.table)
    grades = task.grade(pairs)
    checked, new = figures(grades), figures(task.grade(pairs, PULSEBAT_SHIFT))
    low, high = bootstrap_mean(100 * (grades["soh"] - pairs["soh"]).abs(), pairs["group"])
    first_tests = HeldOut.of(name.replace("two-step", "pulse")).grade(pairs)
    return {
        "Type": TWO_STEP_TASKS[name],
        "First test alone": figures(first_tests)["error"],
        "Two steps": f"**{checked['error']:.2f}**",
        "From": low,
        "To": high,
        "Shuffled folds": _shuffled_error(name, task.table),
        "Decided, new site": percent(new["decided"]),
        "Decided, checked site": percent(checked["decided"]),
        "Coverage, checked site": percent(checked["coverage"]),
        "Wrong repurposes, checked site": percent(checked["wrong repurpose"], 1),
    }


def _shifts(task: HeldOut) -> dict[str, str]:
    pairs = _usual(task.table)
    home = task.grade(pairs)["soh"]
    return {
        effect: f"{100 * (task.grade(pair_on_bench(pairs, bench))['soh'] - home).mean():+.2f}"
        for effect, bench in _EFFECTS.items()
    }


def _pairs(tests: pd.DataFrame) -> pd.DataFrame:
    """The pairs of the usual step among grid tests."""
    tests = tests[[*_FACTS, "soc_pct", *VOLTAGES]]
    rows = paired(tests.assign(**{NET_CHARGE: tests["soc_pct"] / 100 * tests["nominal_ah"]}))
    return _usual(with_pair_features(rows))


def _interpolated(own: pd.DataFrame, start_pct: float) -> pd.DataFrame:
    """One cell's tests, interpolated to the grid's spacing from so far above its lowest level."""
    own = own.sort_values("soc_pct")
    levels = own["soc_pct"].to_numpy()
    between = np.arange(levels[0] + start_pct, levels[-1], _SPACING_PCT)
    rested = own[["u1"]].to_numpy()
    response = PchipInterpolator(levels, own[list(VOLTAGES)] - rested)(between)
    voltages = response + PchipInterpolator(levels, rested)(between)
    return pd.DataFrame(voltages, columns=VOLTAGES).assign(soc_pct=between, **own[_FACTS].iloc[0])


def _between_odd_levels(tests: pd.DataFrame) -> pd.DataFrame:
    """Each cell's tests at 5, 15, 25 %..., interpolated to every 5 % from a random start."""
    random = np.random.default_rng(0)
    odd = tests[tests["soc_pct"] % _ODD_SPACING_PCT != 0]
    cells = [
        _interpolated(own, random.uniform(0, _SPACING_PCT)) for _, own in odd.groupby("cell_id")
    ]
    return with_features(pd.concat(cells, ignore_index=True))


def _halfway(name: str, task: HeldOut) -> dict[str, object]:
    """The task's own graders, on held-out pairs that are interpolated halfway between levels."""
    grid = real_table(name.replace("two-step", "pulse")).query("campaign == 'grid'")
    cells = [_interpolated(own, _SPACING_PCT / 2) for _, own in grid.groupby("cell_id")]
    found = figures(task.grade(_pairs(with_features(pd.concat(cells, ignore_index=True)))))
    return {
        "Mean error": f"{found['error']:.2f}",
        "Coverage": percent(found["coverage"]),
        "Wrong repurposes": percent(found["wrong repurpose"], 1),
    }


def _on_and_off_grid(task: str) -> dict[str, float]:
    """The quick learner's errors on the real pairs at even levels, and on their first tests."""
    grid = real_table(task).query("campaign == 'grid'")
    folds = benchmark_splits(grid)
    held = [_pairs(own[own["soc_pct"] % _ODD_SPACING_PCT == 0]) for _, own in folds]
    trainings = {
        "on the grid": [train for train, _ in folds],
        "off the grid": [_between_odd_levels(train) for train, _ in folds],
    }
    found = {}
    for where, tests in trainings.items():
        singles = [BENCHES[PULSE].perturbed(each, 0, 0.0) for each in tests]
        pairs = [BENCHES[TWO_STEP].perturbed(_pairs(each), 0, 0.0) for each in tests]
        one = quick_errors(list(zip(singles, held, strict=True)), SUMMARY)
        two = quick_errors(list(zip(pairs, held, strict=True)), TWO_STEP.inputs)
        found[f"One test, {where}"] = one.abs().mean()
        found[f"Two steps, {where}"] = two.abs().mean()
    return found


def main() -> None:
    tasks = {name: HeldOut.of(name) for name in TWO_STEP_TASKS}
    publish(RESULTS, "two-steps", pd.DataFrame([_result(*each) for each in tasks.items()]))
    shifts = {TWO_STEP_TASKS[name]: _shifts(task) for name, task in tasks.items()}
    publish(STUDIES, "two-step-shifts", pd.DataFrame(shifts).reset_index(names="Modelled effect"))
    halfway = {TWO_STEP_TASKS[name]: _halfway(name, task) for name, task in tasks.items()}
    publish(STUDIES, "between-levels", pd.DataFrame(halfway).reset_index(names="Figure"))
    errors = {label: _on_and_off_grid(task) for task, label in PULSE_TASKS.items()}
    publish(STUDIES, "off-the-grid", pd.DataFrame(errors).reset_index(names="Mean error"))


if __name__ == "__main__":
    main()
