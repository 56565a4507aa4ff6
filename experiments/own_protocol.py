"""UConn's pulses as a user's plain files, under protocols that no feature set knows."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.experiments.tools.publish import publish
from cellgrade.pipeline.datasets.uconn import reader as uconn
from cellgrade.pipeline.grade import grade
from cellgrade.pipeline.reports.markdown import percent
from cellgrade.pipeline.stages import RAW
from cellgrade.pipeline.train import train

_TRAINING_TESTS, _DRAWS = 180, 3
#: The factors on every duration and on every current, one pair a draw of the cells.
_PROTOCOLS = ((0.5, 2.0), (1.5, 0.6), (2.0, 1.3))
_C_RATES = np.repeat([0, 0, 0.2, 1, 0], [9, 1, 30, 10, 60])
#: The table holds only changes of voltage. A constant start tells the grader nothing.
_RESTED_V = 3.7
_CURRENT_NOISE_A = 0.001
_RESAMPLES = 2000


def _write(folder: Path, tests: pd.DataFrame, volts: np.ndarray, protocol: tuple) -> pd.DataFrame:
    """One file a test; returns the cells file."""
    folder.mkdir()
    (stretch, gain), random = protocol, np.random.default_rng(0)
    for test, change_v in zip(tests.itertuples(), volts[tests.index], strict=True):
        amperes = _C_RATES * uconn.NOMINAL_AH * gain * test.direction
        samples = {
            "Time (s)": stretch * np.arange(len(amperes)),
            "Voltage (V)": _RESTED_V + np.r_[np.zeros(9), change_v],
            "Current (A)": amperes + random.normal(0, _CURRENT_NOISE_A, len(amperes)),
        }
        pd.DataFrame(samples).round(4).to_csv(folder / f"{test.cell_id}.csv", index=False)
    return tests[["cell_id", "group", "capacity_ah"]].assign(nominal_ah=uconn.NOMINAL_AH)


def trial(
    tests: pd.DataFrame, volts: np.ndarray, draw: int, params: Path | None = None
) -> dict[str, object]:
    """Train with no `--kind` on tests of half the cells, and grade every test of the others."""
    tests = tests.assign(group=tests["cell"].map("{:02d}".format))
    tests = tests.assign(cell_id=tests["group"] + "-rpt" + tests["rpt"].astype(str))
    random, groups = np.random.default_rng(draw), np.unique(tests["group"])
    seen = tests["group"].isin(random.permutation(groups)[: len(groups) // 2])
    taught, held = tests[seen].sample(_TRAINING_TESTS, random_state=draw), tests[~seen]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cells = _write(folder / "taught", taught, volts, _PROTOCOLS[draw])
        grader = train(folder / "taught", folder / "grader", cells=cells, params=params)
        cells = _write(folder / "held", held, volts, _PROTOCOLS[draw])
        grades = grade(
            folder / "held", model=grader, cells=cells.drop(columns="capacity_ah")
        ).grades
    rows = held.merge(grades.drop(columns="capacity_ah"), on="cell_id", validate="1:1")
    true = rows["capacity_ah"] / uconn.NOMINAL_AH
    errors = 100 * (rows["soh"] - true).abs()
    sums = errors.groupby(rows["group"]).agg(["sum", "count"]).to_numpy()
    drawn = sums[random.integers(len(sums), size=(_RESAMPLES, len(sums)))].sum(axis=1)
    low, high = np.quantile(drawn[:, 0] / drawn[:, 1], [0.025, 0.975])
    median = taught["capacity_ah"].median() / uconn.NOMINAL_AH
    return {
        "Protocol, as learned": str(grader.feature_options),
        "Tests": len(held),
        "Graded": errors.count(),
        "Mean error": errors.mean(),
        "95 % interval, from": low,
        "95 % interval, to": high,
        "Guessing the median": 100 * (true - median).abs().mean(),
        "90 % interval covers": percent(true.between(rows["soh_low"], rows["soh_high"]).mean()),
    }


def main(root: Path = RAW) -> None:
    tests, volts = uconn.read_prepared(root / uconn.FOLDER / uconn.PREPARED)
    tests = tests.reset_index(drop=True).query("soc_pct == 50 and direction < 0")
    rows = [trial(tests, volts, draw) for draw in range(_DRAWS)]
    publish("docs/more-results.md", "own-protocol", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
