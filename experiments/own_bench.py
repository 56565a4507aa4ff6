"""What does holding on other benches cost, why does LFP pay most, and can it pay less?"""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from cellgrade.experiments.tools.common import (
    PULSE_TASKS,
    STUDIES,
    SUMMARY,
    benchmark_splits,
    quick_errors,
    real_table,
)
from cellgrade.experiments.tools.publish import publish
from cellgrade.features.pulse import FEATURES as PULSE
from cellgrade.features.pulse.bench import Bench, on_bench
from cellgrade.models.hardening import BENCHES

_TASKS = ("pulse-lfp-35ah", "pulse-lfp-20ah", "pulse-lmo-25ah", "pulse-lmo-10ah")
_USUAL = BENCHES[PULSE].ranges
#: Just the ranges that a grader is to hold over, without the usual margin.
_NARROW = {
    "leads": (-0.1, 0.3),
    "offset_v": (-0.003, 0.003),
    "drift_v": (-0.003, 0.001),
    "lag": (0.0, 0.1),
}
#: What training varies, and how many altered copies of each test it gets.
_TRAININGS = {
    "Own bench": ({}, 1),
    "Leads alone": ({"leads": _USUAL["leads"]}, 1),
    "Offset alone": ({"offset_v": _USUAL["offset_v"]}, 1),
    "Rest alone": ({"drift_v": _USUAL["drift_v"]}, 1),
    "Sampling alone": ({"lag": _USUAL["lag"]}, 1),
    "All four, the default": (_USUAL, 1),
    "All four, narrower": (_NARROW, 1),
    "All four, three copies": (_USUAL, 3),
}
_OTHER_BENCH = Bench(leads=0.3, offset_v=0.003, drift_v=-0.003, lag=0.1)


def _column(table: pd.DataFrame) -> dict[str, float]:
    folds, found = benchmark_splits(table), {}
    for name, (ranges, copies) in _TRAININGS.items():
        benches = replace(BENCHES[PULSE], ranges=ranges)
        pairs = [
            (benches.perturbed(pd.concat([train] * copies, ignore_index=True), 0, 0.0), held)
            for train, held in folds
        ]
        found[f"Error: {name.lower()}"] = quick_errors(pairs, SUMMARY).abs().mean()
    elsewhere = [(train, on_bench(held, _OTHER_BENCH)) for train, held in folds]
    found["Bias of the own bench's learner on another"] = quick_errors(elsewhere, SUMMARY).mean()
    rested_v = table[table["campaign"] == "grid"].groupby("soc_pct")["u1"]
    found["Spread of rested voltages at one charge, mV"] = 1000 * rested_v.std().median()
    return found


def main() -> None:
    columns = {PULSE_TASKS[task]: _column(real_table(task)) for task in _TASKS}
    publish(STUDIES, "own-bench", pd.DataFrame(columns).reset_index(names="Figure"))


if __name__ == "__main__":
    main()
