"""Each cell's rested voltage against its charge, from one test. All simulated."""

import numpy as np
import pandas as pd
import pytest

import cellgrade
from cellgrade.models.rested_curve import CHARGES_PCT, RestedCurve
from cellgrade.pipeline.simulator.protocols import pulse_voltages, retired_cells


def grid_of(count, seed):
    rng, rows = np.random.default_rng(seed), []
    for number, cell in enumerate(retired_cells("NMC", 21, count, rng)):
        for soc_pct in (20, 30, 40, 50, 60):
            row = {"cell_id": f"SIM-{number:03}", "nominal_ah": 21, "soh": cell.soh}
            rows.append(row | {"soc_pct": soc_pct} | pulse_voltages(cell, soc_pct, rng))
    return pd.DataFrame(rows)


@pytest.fixture(scope="module")
def grader(tmp_path_factory, quick_params):
    out = tmp_path_factory.mktemp("curves") / "grader"
    cellgrade.train(grid_of(30, 1), out, params=quick_params, own_bench=True)
    return cellgrade.load_grader(out)


@pytest.fixture(scope="module")
def grid():
    return grid_of(12, 2)


@pytest.fixture
def single(grid):
    return grid[grid["soc_pct"] == 40].drop(columns=["soh", "soc_pct"]).reset_index(drop=True)


def test_a_known_curve_is_recovered_and_ends_where_the_cell_is_full():
    rng = np.random.default_rng(0)
    soh, share = rng.uniform(0.6, 1, 400), rng.uniform(0.05, 0.95, 400)
    voltages = RestedCurve.fit(100 * share * soh, soh, 3.3 + share).voltages(np.array([0.72]))[0]
    assert np.allclose(voltages[:14], 3.3 + CHARGES_PCT[:14] / 72, atol=1e-3)
    assert np.isnan(voltages[14:]).all()


def test_one_test_gives_a_curve_nearer_than_the_median_one(grader, grid, single, tmp_path):
    grading = cellgrade.grade(single, model=grader, curves=tmp_path / "curves.csv")
    curves = pd.read_csv(tmp_path / "curves.csv")
    assert list(curves) == ["cell_id", "soc_pct", "voltage_v"]
    assert set(curves["soc_pct"].dropna() % 5) == {0}
    both = grid.merge(curves)
    assert len(both) >= 0.8 * len(grid)
    median = both["u1"].groupby(both["soc_pct"]).transform("median")
    assert (both["voltage_v"] - both["u1"]).abs().mean() < 0.5 * (median - both["u1"]).abs().mean()
    assert "charging side" in grading.summary
    metrics = grader.manifest.metrics
    assert metrics["curve_error_mv"] < 0.5 * metrics["median_curve_error_mv"]


def test_a_cell_that_is_not_trusted_is_listed_without_a_curve(grader, single, tmp_path):
    single.loc[0, "hazard"], single.loc[1, "u5"], single.loc[2, "u3"] = "dented", np.nan, 4.2
    cellgrade.grade(single, model=grader, curves=tmp_path / "curves.parquet")
    points = pd.read_parquet(tmp_path / "curves.parquet").groupby("cell_id")["voltage_v"].count()
    assert points.index.tolist() == single["cell_id"].tolist()
    assert points[:3].tolist() == [0, 0, 0]
    assert points[3:].median() > 8


def test_the_curves_of_an_earlier_run_are_no_input(grader, single, tmp_path):
    single.to_csv(tmp_path / "tests.csv", index=False)
    for _ in range(2):
        grading = cellgrade.grade(tmp_path, model=grader, curves=tmp_path / "curves.csv")
        assert (len(grading.grades), grading.rejected_inputs) == (12, 0)
    for out, curves in (("grades.csv", "tests.csv"), ("same.csv", "same.csv")):
        with pytest.raises(cellgrade.CellgradeError, match="cannot write"):
            cellgrade.grade(tmp_path, model=grader, out=tmp_path / out, curves=tmp_path / curves)


def test_a_grader_that_never_learned_the_charge_says_so(single, small_grader, tmp_path):
    with pytest.raises(
        cellgrade.CellgradeError, match=r"small has no rested-voltage curve.*soc_pct"
    ):
        cellgrade.grade(single, model=small_grader, curves=tmp_path / "curves.csv")
