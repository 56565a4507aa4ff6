"""How fast do files become features, and do time and memory grow in step with their size?

Times are processor seconds over all threads, so that each ratio is per core. Every measurement is
the best of three, in a process of its own.
"""

from __future__ import annotations

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.experiments.tools.publish import publish
from cellgrade.pipeline.inputs.extraction import extract_file
from cellgrade.pipeline.simulator.exports import write_arbin, write_bdf
from cellgrade.readers.schema import CHARGED, CURRENT, DISCHARGED, TEMPERATURE, TIME, VOLTAGE

_STEP_LOGS = Path("data/raw/pulsebat_worksteps")
_PULSES = [step for a in (1, -1, 2, -2, 3, -3, 4, -4, 5, -5) for step in ((a, 5), (0, 75))]
#: By kind of features: a program of (amperes, seconds) to repeat, its sample period, the voltage
#: that it starts from, and how it is saved. Three columns are the hard case: most rows a megabyte.
_FILES: dict[str, tuple[str, list[tuple[int, int]], float, float, Callable[..., None]]] = {
    "cycle": (
        "Arbin CSV of cycles",
        [(0, 600), (1, 7500), (0, 600), (-1, 7500)],
        1.0,
        3.02,
        partial(write_arbin, start=pd.Timestamp("2024-01-01")),
    ),
    "pulse": (
        "Three-column CSV of pulses at 100 Hz",
        [(0, 10), *_PULSES],
        0.01,
        3.6,
        lambda path, series: write_bdf(path, series[[TIME, VOLTAGE, CURRENT]]),
    ),
}


def _write(kind: str, path: Path, megabytes: int) -> None:
    _, program, period, start_v, save = _FILES[kind]
    once = np.concatenate([np.full(round(s / period), float(a)) for a, s in program])
    random, rows = np.random.default_rng(0), 100_000
    for _ in range(2):  # the first pass finds the size of a row
        current = np.resize(once, rows)
        passed = current * period / 3600
        voltage = start_v + 0.55 * np.cumsum(passed) + 0.05 * current
        series = {
            TIME: np.arange(rows) * period,
            VOLTAGE: voltage + random.normal(0, 2e-4, rows),
            CURRENT: current * random.normal(1, 2e-4, rows),
            CHARGED: np.cumsum(passed.clip(min=0)),
            DISCHARGED: -np.cumsum(passed.clip(max=0)),
            TEMPERATURE: random.normal(25, 0.1, rows),
        }
        save(path, pd.DataFrame(series))
        rows = int(rows * megabytes * 1e6 / path.stat().st_size)


def _features(kind: str, path: Path) -> None:
    table = extract_file(path, kind)
    if (table["problem"] != "").all():
        raise RuntimeError(table["problem"].iloc[0])


def _peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _measure(load: Callable[[Path], Any], paths: list[Path]) -> tuple[float, float]:
    """Seconds, and the megabytes by which loading raises the process's peak memory."""
    idle, seconds, memory = _peak_megabytes(), [], []
    for _ in range(3):
        start = time.process_time()
        for path in paths:
            load(path)
        seconds.append(time.process_time() - start)
        memory.append(_peak_megabytes() - idle)
    return min(seconds), memory[0]


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _compare(
    name: str, kind: str, paths: list[Path], load: Callable[[Path], Any]
) -> dict[str, str]:
    seconds, memory = _apart(_measure, partial(_features, kind), paths)
    plain, _ = _apart(_measure, load, paths)
    return {
        "Input": name,
        "MB": f"{sum(path.stat().st_size for path in paths) / 1e6:.1f}",
        "To features, s": f"{seconds:.2f}",
        "pandas only loading it, s": f"{plain:.2f}",
        "Time over pandas": f"{seconds / plain:.2f}",
        "Added peak memory, MB": f"{memory:.0f}",
    }


def main() -> None:
    rows = []
    if logs := sorted(_STEP_LOGS.glob("*.xlsx")):
        name = f"{len(logs)} real step logs (pandas with openpyxl)"
        rows.append(_compare(name, "pulse", logs, partial(pd.read_excel, engine="openpyxl")))
    else:
        print("The step logs are left out: run `cellgrade fetch` to get them.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "simulated.csv")
        for kind, (name, *_) in _FILES.items():
            for megabytes in (10, 100):
                _apart(_write, kind, path, megabytes)
                rows.append(_compare(f"{name}, simulated", kind, [path], pd.read_csv))
    publish("docs/performance.md", "reading-speed", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
