"""The tests that are run on simulated cells, and a lot of such cells."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from cellgrade.pipeline.simulator.cell import Cell, Current, Hold, Rest, Step, make_cell, run
from cellgrade.pipeline.simulator.chemistries import chemistry_named
from cellgrade.readers.schema import (
    CHARGED,
    CURRENT,
    DISCHARGED,
    STEP,
    TEMPERATURE,
    TIME,
    VOLTAGE,
)


def standard_test(nominal_ah: float, width_s: float = 5.0) -> list[Step]:
    """A rest, then the five pulses of the standard test, each with its rest."""
    steps: list[Step] = [Rest(30.0)]
    for c_rate in (0.5, -0.5, 1.0, -1.0, 1.5):
        steps += [Current(c_rate * nominal_ah, width_s), Rest(15 * width_s)]
    return steps


def pulse_voltages(
    cell: Cell, soc_pct: float, rng: np.random.Generator, width_s: float = 5.0
) -> dict[str, float]:
    """`u1` to `u21` of one test. `soc_pct` is the charge put in since empty, over nominal."""
    on_the_day = cell.at_temperature(rng.normal(25, 0.3))
    steps = standard_test(cell.nominal_ah, width_s)
    series = run(on_the_day, steps, soc_pct / 100 / cell.soh, period_s=1e3, rng=rng, noise_v=5e-5)
    # The last sample of every step, and the first of every step but the opening rest.
    ends = np.flatnonzero(np.diff(series[STEP].to_numpy(), append=0))
    points = np.sort(np.r_[ends, ends[:-1] + 1])
    voltages = series[VOLTAGE].to_numpy()[points].round(4)
    return {f"u{number}": float(voltage) for number, voltage in enumerate(voltages, 1)}


def retired_cells(
    chemistry: str, nominal_ah: float, count: int, rng: np.random.Generator
) -> list[Cell]:
    """Cells whose SOH is spread over 0.66 to 1, in no order."""
    healths = 0.66 + 0.34 * (rng.permutation(count) + rng.random(count)) / count
    return [make_cell(chemistry, nominal_ah, float(soh), rng) for soh in healths]


def characterisation(
    cell: Cell, rng: np.random.Generator, empty_v: float, fault: str = "", ambient_c: float = 25.0
) -> pd.DataFrame:
    """The published cycle: CC-CV charge at 0.3C, 10 minutes of rest, discharge, 10 minutes of rest.

    `fault` is "sag" or "long hold" for the two looks of a transient internal short, or "flat" for
    a cell that arrives deeply discharged.
    """
    current, full_v = 0.3 * cell.nominal_ah, chemistry_named(cell.chemistry).full_v
    cell = cell.at_temperature(ambient_c)
    protocol: list[Step] = [
        Rest(30),
        Current(current, until_v=full_v),
        Hold(full_v, until_a=0.1 * current),
        Rest(600, period_s=10),
        Current(-current, 20, period_s=1),  # x4 and x9 need a sample 1 s after the switch
        Current(-current, until_v=empty_v, period_s=20),
        Rest(20, period_s=1),
        Rest(580, period_s=10),
    ]
    stages: list[tuple[Cell, list[Step]]] = [(cell, protocol)]
    if fault == "sag":
        stages = [
            (cell, [Rest(30), Current(current, until_v=full_v - 0.1)]),
            (replace(cell, leak_a=1.25 * current), [Current(current, 2.5 * 3600)]),
            (cell, protocol[1:]),
        ]
    elif fault == "long hold":
        stages = [
            (cell, protocol[:2]),
            (replace(cell, leak_a=0.2 * current), [Hold(full_v, duration_s=5 * 3600)]),
            (cell, protocol[2:]),
        ]

    soc = cell.soc_at(1.2) if fault == "flat" else rng.uniform(0.02, 0.4)
    parts: list[pd.DataFrame] = []
    for state, steps in stages:
        part = run(state, steps, soc, period_s=60, ambient_c=ambient_c, rng=rng)
        soc = part.attrs["soc"]
        if parts:
            for running in (TIME, CHARGED, DISCHARGED):
                part[running] += parts[-1][running].iloc[-1]
        parts.append(part)
    series = pd.concat(parts, ignore_index=True)
    series[STEP] = np.sign(series[CURRENT]).diff().ne(0).cumsum()
    return series[[TIME, VOLTAGE, CURRENT, TEMPERATURE, STEP, CHARGED, DISCHARGED]]
