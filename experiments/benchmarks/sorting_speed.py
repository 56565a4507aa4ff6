"""How long does one round of `cellgrade sort` take, from a cold start, and in how much memory?"""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.experiments.benchmarks.stopwatch import run_timed
from cellgrade.experiments.tools.common import real_table
from cellgrade.experiments.tools.publish import publish
from cellgrade.experiments.tools.replay import PAGE
from cellgrade.experiments.tools.salvage import salinas_lot, simulated_lot
from cellgrade.features.pulse import FEATURES

_TASK = "pulse-lmo-10ah"
_SORT = [sys.executable, "-c", "from cellgrade.pipeline.cli import main; main()", "sort"]
_LARGE, _GROUPS = 10_000, 1_500
#: The noise on a repeated pulse test, in volts.
_NOISE_V = 1e-4


def _pulse_lot(count: int) -> pd.DataFrame:
    """SIMULATED: real tests, repeated with noise. A group holds cells of similar health."""
    random = np.random.default_rng(0)
    drawn = real_table(_TASK).sample(count, replace=True, random_state=random, ignore_index=True)
    volts = drawn[list(FEATURES.published)]
    volts = (volts + random.normal(0, _NOISE_V, volts.shape)).round(4)
    rank = drawn["soh"].rank(method="first").astype(int) - 1
    return volts.assign(nominal_ah=10, group=rank * _GROUPS // _LARGE, soh=drawn["soh"])


def _lots() -> Iterator[tuple[str, pd.DataFrame, tuple[int, ...]]]:
    """Each lot, and how many of its cells are measured in each round that is timed."""
    yield "Salinas", salinas_lot(), (0, 250)
    yield "SIMULATED, a voltage a cell", simulated_lot(_LARGE, _GROUPS, seed=0), (0, 3000, 6000)
    yield "SIMULATED, a pulse test a cell", _pulse_lot(_LARGE), (0, 3000)


def _timed_round(lot: pd.DataFrame, measured: int) -> tuple[float, float]:
    """The timed round is the second, so that it has an earlier output to read."""
    with tempfile.TemporaryDirectory() as name:
        tests, cells, out, report = (Path(name, n) for n in ("t.csv", "c.csv", "s.csv", "r.html"))
        lot.drop(columns="soh").to_csv(tests, index_label="cell_id")
        lot["soh"].dropna().sample(measured, random_state=0).to_csv(cells, index_label="cell_id")
        command: list[str | Path] = [*_SORT, tests, "--out", out, "--report", report]
        run_timed(*command)
        return run_timed(*command, "--cells", cells)


def main() -> None:
    rows = []
    for name, lot, rounds in _lots():
        for measured in rounds:
            seconds, peak = _timed_round(lot, measured)
            size = {"Cells": len(lot), "Groups": lot["group"].nunique(), "Measured": measured}
            rows.append({"Lot": name, **size, "Seconds": seconds, "Peak MB": round(peak)})
    publish(PAGE, "sorting-speed", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
