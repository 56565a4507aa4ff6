"""How does the error depend on the length of the test: widths, amplitudes, known charge?"""

from __future__ import annotations

import pandas as pd

from cellgrade.experiments.tools.common import (
    GRID,
    PULSE_TASKS,
    RETESTED,
    STUDIES,
    benchmark_splits,
    quick_errors,
    real_table,
)
from cellgrade.experiments.tools.publish import publish
from cellgrade.features.safety import SafetyLimits
from cellgrade.pipeline.datasets.sources import source
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.pipeline.params import read_tasks
from cellgrade.pipeline.stages import RAW

#: Name, then the pulse widths, the number of pulses at each, and whether the charge is known.
_PROTOCOLS = {
    "+0.5C only": ((5,), 1, False),
    "±0.5C": ((5,), 2, False),
    "Standard: ±0.5C, ±1C, +1.5C": ((5,), 5, False),
    "Standard, charge known": ((5,), 5, True),
    "All ten pulses, to ±2.5C": ((5,), 10, False),
    "Standard at 0.1 s": ((0.1,), 5, False),
    "Standard at 1 s": ((1,), 5, False),
    "Standard at 0.1, 1 and 5 s": ((0.1, 1, 5), 5, False),
}


def _steps(task: str, width_s: float, pulses: int) -> pd.DataFrame:
    """The voltage steps of the grid tests, by cell and charge."""
    options = read_tasks()[task].source_options.model_copy(update={"pulse_width_s": width_s})
    table = source("pulsebat").load(RAW, Request(options, "pulse", None, SafetyLimits())).table
    table = table.query(GRID)
    # Ids differ between the published copies; the capacity tells the cells apart in all.
    voltages = table.set_index([table["capacity_ah"].round(4), "soc_pct"])
    steps = voltages[[f"u{n}" for n in range(1, 4 * pulses + 2)]].diff(axis=1).iloc[:, 1:]
    return steps.add_suffix(f"_at_{width_s}")


def main() -> None:
    rows = []
    for name, (widths, pulses, charge_known) in _PROTOCOLS.items():
        row = {"Test": name, "Minutes": sum(widths) * 16 * pulses / 60}
        for task, label in PULSE_TASKS.items():
            if task not in RETESTED and (widths != (5,) or pulses > 5):  # not published
                continue
            table = real_table(task).query(GRID).reset_index(drop=True)
            if task in RETESTED:
                steps = pd.concat([_steps(task, width, pulses) for width in widths], axis=1)
                key = pd.MultiIndex.from_arrays([table["capacity_ah"].round(4), table["soc_pct"]])
                steps = steps.loc[key].reset_index(drop=True)
            else:
                steps = table[[f"step_{n}_v" for n in range(2, 4 * pulses + 2)]]
            inputs = ["u1", *steps, *(["soc_pct"] if charge_known else [])]
            errors = quick_errors(benchmark_splits(table.assign(**steps)), inputs)
            row[label] = errors.abs().mean()
        rows.append(row)
    publish(STUDIES, "protocol-length", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
