"""Simulated Arbin workbooks, in the folders of the Stanford second-life diagnostic tests."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.pipeline.datasets.stanford.reader import CAPACITY_TESTS, LABELS, NOMINAL_AH, TESTS
from cellgrade.pipeline.simulator.cell import Cell, Current, Hold, Rest, Step, make_cell, run
from cellgrade.pipeline.simulator.exports import write_workbook
from cellgrade.readers.schema import (
    CHARGED,
    CURRENT,
    DISCHARGED,
    STEP,
    STEP_TIME,
    TEMPERATURE,
    TIME,
    VOLTAGE,
)

_LEVELS_V = (4.00, 3.63, 3.26)
_FREQUENCIES_HZ = np.logspace(4, -2, 43)
_HEADERS = {
    TIME: "Test_Time(s)",
    STEP_TIME: "Step_Time(s)",
    STEP: "Step_Index",
    VOLTAGE: "Voltage(V)",
    CURRENT: "Current(A)",
    CHARGED: "Charge_Capacity(Ah)",
    DISCHARGED: "Discharge_Capacity(Ah)",
    TEMPERATURE: "Aux_Temperature(¡æ)_1",  # as the real files mangle it
}


def write_spectrum(path: Path, cell: Cell, level_v: float, rng: np.random.Generator) -> None:
    """One sweep from 10 kHz to 10 mHz, and the rest logged around it."""
    soc = cell.soc_at(level_v)
    impedance = cell.impedance_ohm(_FREQUENCIES_HZ, soc)
    impedance += rng.normal(0, 1e-5, (len(impedance), 2)) @ [1, 1j]
    sweep = {"Freq": _FREQUENCIES_HZ, "Zmod": abs(impedance), "Zphz": np.angle(impedance, deg=True)}
    rest = run(cell, [Rest(5)], soc, rng=rng)
    _write_report(path, {"ACIM_Chan1": pd.DataFrame(sweep), "Channel_1_1": _channel(rest)})


def write_capacity_test(
    path: Path, cell: Cell, rng: np.random.Generator, ambient_c: float = 25.0, sign: int = 1
) -> None:
    """A C/20 discharge with pulses at three voltages. A `sign` of -1 logs discharge as positive."""
    slow, half_c = -cell.capacity_ah / 20, cell.capacity_ah / 2
    steps: list[Step] = [Current(1.455, until_v=4.2), Hold(4.2, 0.05, period_s=60), Rest(3600)]
    for level_v in _LEVELS_V:
        steps.append(Current(slow, until_v=level_v))
        steps += [Current(-half_c, 8, period_s=1), Rest(10, 1), Current(half_c, 8, period_s=1)]
    steps += [Current(slow, until_v=2.5), Rest(3600), Current(1.455, until_v=3.63), Rest(3600)]
    series = run(
        cell.at_temperature(ambient_c), steps, 0.9, period_s=600, ambient_c=ambient_c, rng=rng
    )
    series[CURRENT] *= sign
    _write_report(path, {"Channel_1_1": _channel(series)})


def write_spectra(folder: Path, seed: int) -> None:
    """Sweeps, the table of their capacities, a summary workbook and one that lacks its sweep."""
    rng, labels = np.random.default_rng(seed), []
    for index, (name, rpt, cell) in enumerate(_states(rng)):
        labels.append(
            {"Battery Name": name, "RPT Number": rpt, "Discharge Capacity": cell.capacity_ah}
        )
        level_v = _LEVELS_V[index % len(_LEVELS_V)]
        path = _path(folder, rpt, f"EIS_{rpt}", f"{name.upper()}_EIS{100 * level_v:.0f}V")
        write_spectrum(path, cell, level_v, rng)
    pd.DataFrame(labels).to_csv(folder / LABELS, index=False)
    summary = folder / TESTS / "RPT_1" / "20230101_EIS_1_363V_ALL.xlsx"
    _write_report(summary, {"Sheet1": pd.DataFrame({"Zreal": [0.02], "Zimag": [0.0]})})
    aborted = {"Channel_1_1": _channel(run(cell, [Rest(5)], 0.5))}
    _write_report(_path(folder, rpt, f"EIS_{rpt}", f"{name}_EIS_363V"), aborted)


def write_capacity_tests(folder: Path, seed: int) -> None:
    """Test 2 runs at 20 °C, as the real one did, and every other cell logs the opposite sign."""
    rng = np.random.default_rng(seed)
    for name, rpt, cell in _states(rng):
        path = _path(folder, rpt, CAPACITY_TESTS, f"{name}_RPT")
        is_odd = int(name.removeprefix("s")) % 2 == 1
        ambient_c = 20 if rpt == 2 else 25
        write_capacity_test(path, cell, rng, ambient_c, sign=-1 if is_odd else 1)


def _states(rng: np.random.Generator) -> Iterator[tuple[str, int, Cell]]:
    for number in range(1, 17):
        new = make_cell("NMC", NOMINAL_AH, rng=rng, series_ohm=0.016)
        for rpt, soh in enumerate(np.sort(rng.uniform(0.68, 0.97, 2))[::-1], start=1):
            yield f"s{number}", rpt, new.aged(soh)


def _path(folder: Path, rpt: int, kind: str, name: str) -> Path:
    dated = f"2023{rpt:02d}01_{name}"
    return folder / TESTS / f"RPT_{rpt}" / kind / dated / "Channel_1" / f"{dated}_Channel_1.xlsx"


def _channel(series: pd.DataFrame) -> pd.DataFrame:
    return series[list(_HEADERS)].rename(columns=_HEADERS).round(6)


def _write_report(path: Path, sheets: Mapping[str, pd.DataFrame]) -> None:
    cover = pd.DataFrame({"TEST REPORT": ["simulated"]})
    write_workbook(path, {"Global_Info": cover, **sheets})
