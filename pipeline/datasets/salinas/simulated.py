"""Simulated laptop cells, in the layout of the characterisation and cycling tables."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.features.cycle.measures import measure_cycle
from cellgrade.pipeline.datasets.salinas.published_tables import (
    CHARACTERISATION,
    CYCLES,
    CYCLING,
    LAYOUTS,
    PACK,
    POSITION,
)
from cellgrade.pipeline.datasets.salinas.reader import CURRENT_A, MEANINGS, NOMINAL_AH
from cellgrade.pipeline.simulator.cell import Cell, Current, Hold, Rest, Step, make_cell, run

_PACKS, _CELLS_PER_PACK = 12, 3
_PACK_SOH, _SCATTER_IN_PACK = (0.5, 0.95), 0.015
_FADE_OVER_LOSS = 0.5  # by its last cycle, a cell loses this share again of what it had lost
#: The odd cells, by number from 0, and the cycles that the last of them completes.
_FLAT, _SHORTED, _STOPPED, _CYCLES_TO_STOP = 4, 11, 19, 40
_PROTOCOL: list[Step] = [
    Rest(30),
    Current(CURRENT_A, until_v=4.2),
    Hold(4.2, until_a=0.1),
    Rest(600),
    Current(-CURRENT_A, 20, period_s=1),  # the resistance needs a sample 1 s after the switch
    Current(-CURRENT_A, until_v=3.0, period_s=20),
    Rest(600),
]


def characterise(cell: Cell, rng: np.random.Generator) -> pd.DataFrame:
    """The time series of the test that the characterisation table sums up."""
    return run(cell, _PROTOCOL, soc=0.3, period_s=60, rng=rng)


def write_salinas(root: Path, seed: int) -> None:
    """Both tables, with semicolons and decimal commas. Columns that are never read stay empty."""
    rng = np.random.default_rng(seed)
    of_packs = rng.permutation(np.linspace(*_PACK_SOH, _PACKS))
    soh = rng.normal(np.repeat(of_packs, _CELLS_PER_PACK), _SCATTER_IN_PACK)
    pack, position = np.divmod(np.arange(len(soh)), _CELLS_PER_PACK)
    ids = pd.DataFrame({PACK: [f"SIM-{one + 1:02d}" for one in pack], POSITION: position + 1})

    cells = pd.DataFrame([_summary(one, rng) for one in soh])
    cells.loc[_FLAT, "arrival_v"] = 0.8
    cells.loc[_SHORTED, "second_short"] = 1
    cells.loc[_SHORTED, "recharged_ah"] *= 2
    cells = cells.rename(columns={meaning: heading for heading, meaning in MEANINGS.items()})

    cycles = np.arange(1, CYCLES + 1)
    fade = _FADE_OVER_LOSS * (1 - soh) * rng.lognormal(0, 0.2, len(soh))
    cycling = pd.DataFrame(soh[:, None] - np.outer(fade, cycles / CYCLES), columns=map(str, cycles))
    cycling.iloc[_STOPPED, _CYCLES_TO_STOP:] = np.nan

    for name, table in ((CHARACTERISATION, cells), (CYCLING, cycling)):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        layout = LAYOUTS[name]
        published = ids.join(table.round(4)).reindex(columns=layout.headings)
        published.to_csv(root / name, sep=layout.delimiter, decimal=",", index=False)


def _summary(soh: float, rng: np.random.Generator) -> dict[str, float]:
    """One sound cell's row, under the reader's names."""
    cell = make_cell("NMC", NOMINAL_AH, soh, rng, series_ohm=0.03)
    measured = measure_cycle(characterise(cell, rng), full=True, charge_timed=True)[0]
    return {
        "arrival_v": measured["x2_v"],
        "first_short": 0,
        "charged_rest_v": measured["x3_v"],
        "loaded_v": measured["x4_v"],
        "peak_v": measured["ic_peak_v"],
        "peak_ah_per_v": measured["ic_peak_ah_per_v"],
        "discharged_ah": measured["x7_ah"],
        "discharged_wh": measured["x8_wh"],
        "discharged_rest_v": measured["x10_v"],
        "recharged_ah": measured["x7_ah"],
        "second_short": 0,
    }
