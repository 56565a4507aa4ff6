"""What do another bench and another temperature do to each grader? The effects are modelled."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.experiments.tools.common import PULSE_TASKS, STUDIES
from cellgrade.experiments.tools.held_out import HeldOut, figures
from cellgrade.experiments.tools.publish import publish
from cellgrade.features.pulse.bench import Bench, on_bench
from cellgrade.pipeline.reports.markdown import percent


def _lags(of_pulses: float) -> np.ndarray:
    """In the real 0.1 s and 1 s tests, a rest's lag is up to a tenth more than its pulse's."""
    return np.tile([[of_pulses], [of_pulses + 0.05]], (5, 1))


_ALL = Bench(leads=0.3, offset_v=0.003, drift_v=-0.003, lag=0.1)
#: Each effect, and what a cycler's log would show of it.
_EFFECTS: dict[str, tuple[Bench, dict[str, Any]]] = {
    "Own bench": (Bench(), {}),
    "Leads +30 %": (Bench(leads=0.3), {}),
    "Leads −10 %": (Bench(leads=-0.1), {}),
    "Offset +3 mV": (Bench(offset_v=0.003), {}),
    "Offset −3 mV": (Bench(offset_v=-0.003), {}),
    "From rest: −3 mV, τ 50 s": (Bench(drift_v=-0.003, drift_s=50), {}),
    "From rest: −3 mV, τ 300 s": (Bench(drift_v=-0.003, drift_s=300), {}),
    "10 Hz table, lag 0.1": (Bench(lag=0.1), {}),
    "Leads, offset, rest and 10 Hz": (_ALL, {}),
    "1 mV steps": (Bench(resolution_v=0.001), {}),
    "All at once": (replace(_ALL, resolution_v=0.001), {}),
    "10 Hz log, lag 0.1": (Bench(lag=0.1), {"sample_delay_s": 0.1}),
    "10 Hz log, lag 0.25": (Bench(lag=_lags(0.25)), {"sample_delay_s": 0.1}),
    "1 Hz log, lag 0.4": (Bench(lag=_lags(0.4)), {"sample_delay_s": 1.0}),
    "1 Hz log, lag 0.4, 1 mV": (Bench(lag=_lags(0.4), resolution_v=0.001), {"sample_delay_s": 1.0}),
    "1 Hz log, lag 0.6, 1 mV": (Bench(lag=_lags(0.6), resolution_v=0.001), {"sample_delay_s": 1.0}),
}
#: The stated temperature, and the response over that at 25 °C, at both ends of the known range.
_TEMPERATURES = [
    (35, 0.97),
    (35, 0.88),
    (30, 0.985),
    (30, 0.94),
    (18, 1.09),
    (18, 1.23),
    (None, 0.9),
]


def _graded(tasks: dict[str, HeldOut], bench: Bench, shown: dict[str, Any]) -> dict[str, Any]:
    return {
        name: one.grade(on_bench(one.table, bench).assign(**shown)) for name, one in tasks.items()
    }


def _pooled(grades: dict[str, pd.DataFrame]) -> dict[str, float]:
    return figures(pd.concat(grades.values(), ignore_index=True))


def bench_tables(tasks: dict[str, HeldOut]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each type's shift of the mean estimate; and the verdicts, pooled and of the worst type."""
    shifts, verdicts, home = [], [], _graded(tasks, Bench(), {})
    for effect, (bench, shown) in _EFFECTS.items():
        grades = _graded(tasks, bench, shown)
        moved = {
            name: 100 * (own["soh"] - home[name]["soh"]).mean() for name, own in grades.items()
        }
        shifts.append({"Modelled effect": effect} | {n: f"{by:+.2f}" for n, by in moved.items()})
        pooled, by_type = _pooled(grades), pd.DataFrame(map(figures, grades.values()))
        verdicts.append(
            {
                "Modelled effect": effect,
                "Mean error": pooled["error"],
                "Mean error, worst type": by_type["error"].max(),
                "Coverage": percent(pooled["coverage"]),
                "Width": f"{pooled['width']:.1f}",
                "Decided": percent(pooled["decided"]),
                "Decided, worst type": percent(by_type["decided"].min()),
                "Wrong repurposes": percent(pooled["wrong repurpose"], 1),
            }
        )
    return pd.DataFrame(shifts[1:]), pd.DataFrame(verdicts)


def temperature_table(tasks: dict[str, HeldOut]) -> pd.DataFrame:
    rows = []
    for celsius, response in _TEMPERATURES:
        grades = _graded(tasks, Bench(response=response), {"temperature_c": celsius})
        wrong, pooled = "bad passed" if response < 1 else "good scrapped", _pooled(grades)
        rows.append(
            {"Stated, °C": str(celsius or "none"), "Response": f"{response:g}", "Wrong": wrong}
            | {name: percent(figures(own)[wrong], 1) for name, own in grades.items()}
            | {"All": percent(pooled[wrong], 1), "Decided": percent(pooled["decided"])}
        )
    return pd.DataFrame(rows)


def main() -> None:
    tasks = {label: HeldOut.of(task) for task, label in PULSE_TASKS.items()}
    shifts, verdicts = bench_tables(tasks)
    publish(STUDIES, "bench-shifts", shifts)
    publish(STUDIES, "bench-verdicts", verdicts)
    publish(STUDIES, "temperatures", temperature_table(tasks))


if __name__ == "__main__":
    main()
