"""How fast is `cellgrade grade`, from a cold start to written verdicts, and in how much memory?

Each figure is the wall time and peak memory of a command in a process of its own.
"""

from __future__ import annotations

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.experiments.benchmarks.stopwatch import run_timed
from cellgrade.experiments.tools.common import real_table
from cellgrade.experiments.tools.publish import publish
from cellgrade.features.pulse import FEATURES
from cellgrade.pipeline.outputs.tables import TableWriter
from cellgrade.pipeline.stages import FEATURES as FEATURE_TABLES
from cellgrade.pipeline.stages import RAW

_TASK, _LOGS, _CHUNK = "pulse-lmo-10ah", 100, 100_000
_GRADE = [sys.executable, "-c", "from cellgrade.pipeline.cli.commands import main; main()", "grade"]
#: What a user would write instead: load each log, pick the pulses by their rows, ask a forest.
_PLAIN = """
import sys, pathlib, numpy as np, pandas as pd
from sklearn.ensemble import RandomForestRegressor
known = pd.read_parquet(sys.argv[2])
forest = RandomForestRegressor(20).fit(known[[f"u{n}" for n in range(1, 22)]].values, known["soh"])
verdicts = {}
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    log = pd.read_excel(path, engine="openpyxl")
    volts = log[["起始电压(V)", "结束电压(V)"]].to_numpy(float)
    tests = [np.r_[volts[at - 1, 1], volts[at : at + 10].ravel()] for at in range(187, 2100, 202)]
    verdicts[path.stem] = forest.predict(np.array(tests)).mean() >= 0.8
pd.Series(verdicts).to_csv(sys.argv[3])
"""


def _write_tests(path: Path, count: int) -> None:
    """Real tests, repeated with a little noise, each under an id of its own."""
    real, random = real_table(_TASK)[list(FEATURES.published)], np.random.default_rng(0)
    with TableWriter(path) as writer:
        for start in range(0, count, _CHUNK):
            rows = real.sample(min(_CHUNK, count), replace=True, random_state=random)
            rows = (rows + random.normal(0, 3e-5, rows.shape)).round(4)
            ids = np.arange(start, start + len(rows)).astype(str)
            writer.write(rows.assign(cell_id=ids, nominal_ah=10.0))


def main() -> None:
    measured = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tests, out = folder / "tests.parquet", folder / "grades.parquet"
        _write_tests(tests, 1)
        measured["One cell"] = sorted(run_timed(*_GRADE, tests, "--out", out) for _ in range(5))[2]
        for count in (100_000, 1_000_000):
            _write_tests(tests, count)
            measured[f"{count:,} tests, --per-test"] = run_timed(
                *_GRADE, tests, "--per-test", "--out", out
            )
        measured[f"{count:,} tests of as many cells"] = run_timed(*_GRADE, tests, "--out", out)
        logs, log = folder / "logs", next((RAW / "pulsebat_worksteps").glob("LMO_C_10_*"))
        logs.mkdir()
        for number in range(_LOGS):
            shutil.copy(log, logs / f"{log.stem}{number}.xlsx")
        ours = measured[f"{_LOGS} step logs"] = run_timed(*_GRADE, logs, "--out", out)
        known = FEATURE_TABLES / f"{_TASK}.parquet"
        plain = run_timed(sys.executable, "-c", _PLAIN, logs, known, folder / "plain.csv")
        measured[f"The same by a plain script: {plain[0] / ours[0]:.1f} times as long"] = plain
    rows = [{"Input": n, "Seconds": s, "Peak MB": round(mb)} for n, (s, mb) in measured.items()]
    publish("docs/performance.md", "grading-speed", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
