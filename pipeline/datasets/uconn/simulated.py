"""Simulated reference tests, in the layout of the UConn-ILCC raw CSVs."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.pipeline.datasets.uconn.reader import NOMINAL_AH
from cellgrade.pipeline.simulator.cell import Cell, Current, Hold, Rest, Step, make_cell, run
from cellgrade.readers.schema import CHARGED, CURRENT, DISCHARGED, STEP, TIME, VOLTAGE

_SLOW_S = 300.0  # the logging period outside the pulses
_HALF_A_WEEK_S = 302_400  # between reference tests


def slow_pulse(direction: int) -> list[Step]:
    """30 s at C/5, 10 s at 1C and 60 s of rest; on charge for a `direction` of 1, else -1."""
    one_c = direction * NOMINAL_AH
    return [Current(one_c / 5, 30), Current(one_c, 10), Rest(60)]


def write_parts(folder: Path, seed: int, cells: int = 16, tests: int = 2, parts: int = 2) -> None:
    """Each cell's tests, cut into `parts` files wherever the rows happen to fall."""
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(1, cells + 1):
        new = make_cell("NMC", NOMINAL_AH, rng=rng, series_ohm=0.03)
        health = np.sort(rng.uniform(0.62, 0.96, tests))[::-1]
        log = pd.concat(
            [_reference_test(new.aged(soh), index, rng) for index, soh in enumerate(health)],
            ignore_index=True,
        )
        for part, rows in enumerate(np.array_split(log.index, parts)):
            log.loc[rows].to_csv(folder / f"rpt_cell_{number:02d}_part{part}.csv")


def _reference_test(cell: Cell, index: int, rng: np.random.Generator) -> pd.DataFrame:
    third_c, rest = NOMINAL_AH / 3, Rest(3600, _SLOW_S)
    charge: list[Step] = [Current(third_c, until_v=4.2, period_s=_SLOW_S)]
    charge += [Hold(4.2, NOMINAL_AH / 50, period_s=_SLOW_S), rest]
    discharge: list[Step] = [Current(-third_c, until_v=2.75, period_s=_SLOW_S), rest]
    segments: list[tuple[str, str, float, list[Step]]] = [
        ("ref_chg", "-", np.nan, charge),
        ("ref_dchg", "-", np.nan, discharge),
    ]
    # Each level is reached by a share of the nominal capacity, so true SOC drifts as the cell ages.
    for soc in (20, 50):
        seconds = 3 * 3600 * (0.2 if soc == 20 else 0.3)
        segments.append(("-", "-", np.nan, [Current(third_c, seconds, period_s=_SLOW_S), rest]))
        for name, sign in (("chg", 1), ("dchg", -1)):
            fast: list[Step] = [Current(sign * NOMINAL_AH, 3), rest]
            segments.append(("slowpulse", name, soc, [*slow_pulse(sign), rest]))
            segments.append(("fastpulse", name, soc, fast))

    series = run(cell, [step for *_, steps in segments for step in steps], soc=0.8, rng=rng)
    labels = [label for *label, steps in segments for _ in steps]
    step = series[STEP].to_numpy()
    segment, pulse_type, pulse_soc = np.array(labels, dtype=object)[step - 1].T
    moved = (series[CHARGED] + series[DISCHARGED]).to_numpy()
    moved_before_step = np.append(0, moved)[np.searchsorted(step, step)]
    current = series[CURRENT]
    state = np.select([current < 0, current > 0], ["CCCV DChg", "CCCV Chg"], "Rest")
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(
        series[TIME] + index * _HALF_A_WEEK_S, "s"
    )
    return pd.DataFrame(
        {
            "Week Number": index / 2,
            "Life": "1st",
            "Date (yyyy.mm.dd hh.mm.ss)": stamps.dt.strftime("%Y.%m.%d %H.%M.%S"),
            "Cycle Number": 1,
            "State": state,
            "Time (s)": series[TIME].round(2),
            "Voltage (V)": series[VOLTAGE].round(4),
            "Current (A)": series[CURRENT].round(4),
            "Capacity (Ah)": (moved - moved_before_step).round(5),
            "Step Number": step,
            "Segment Key": segment,
            "Pulse Type": pulse_type,
            "Pulse SOC": pulse_soc,
            "Num Cycles": 50 * min(index, 1),
            "RPT Number": index,
        }
    )
