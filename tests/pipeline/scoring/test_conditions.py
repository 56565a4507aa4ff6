"""A grader trained on simulated cells, on other benches and at other temperatures."""

import numpy as np
import pandas as pd
import pytest

import cellgrade
from cellgrade.features.pulse.bench import Bench, on_bench
from cellgrade.features.pulse.derived import VOLTAGES
from cellgrade.pipeline.simulator.cell import run
from cellgrade.pipeline.simulator.protocols import retired_cells, standard_test
from cellgrade.readers.schema import CURRENT, TEMPERATURE, TIME, VOLTAGE

# These tests count what a bench or a temperature costs by itself, as at a checked site.
pytestmark = pytest.mark.usefixtures("no_campaign_allowance")


@pytest.fixture
def graded(lot, small_grader):
    def grade(bench=None, model=small_grader, **columns):
        table = on_bench(lot, bench or Bench())[["cell_id", "nominal_ah", *VOLTAGES]]
        return cellgrade.grade(table.assign(**columns), model=model).grades

    return grade


def decided(grades):
    return grades["decision"].isin(["repurpose", "recycle"]).sum()


def width(grades):
    return (grades["soh_high"] - grades["soh_low"]).median()


@pytest.mark.parametrize(
    ("bench", "kept"),
    [
        (Bench(leads=0.3), 0.8),
        (Bench(offset_v=-0.003), 0.8),
        (Bench(drift_v=-0.003, drift_s=50), 0.8),
        (Bench(lag=0.1), 0.8),
        (Bench(resolution_v=0.001), 0.6),
        (Bench(0.3, 0.003, -0.003, 100, 0.1, resolution_v=0.001), 0.6),
    ],
)
def test_another_bench_moves_little_and_most_cells_are_still_decided(graded, bench, kept):
    home, there = graded(), graded(bench)
    assert abs((there["soh"] - home["soh"]).mean()) < 0.0075
    assert decided(there) >= kept * decided(home) > 0


def test_without_the_setting_a_grader_holds_on_its_own_bench_alone(graded, tmp_path):
    (tmp_path / "p.yaml").write_text("train: {learners: [ridge], folds: 2, any_bench: false}")
    cells = cellgrade.simulate(tmp_path, cells=120, seed=5)
    plain = cellgrade.train(cells, tmp_path / "g", params=tmp_path / "p.yaml")
    home, there = (graded(bench, plain) for bench in (None, Bench(leads=0.3, drift_v=-0.003)))
    assert decided(there) < 0.2 * decided(home)


@pytest.mark.parametrize("step_v", [0.0001, 0.001])
def test_a_1_hz_log_gets_a_verdict_with_a_wider_interval(graded, small_grader, step_v):
    rng, logs = np.random.default_rng(0), []
    cells = retired_cells("NMC", 21, 12, rng)
    for cell in cells:
        log = run(cell, standard_test(21), 0.4 / cell.soh, period_s=1, rng=rng, noise_v=5e-5)
        log = log.loc[
            log[TIME].round(3) % 1 == 0, [TIME, VOLTAGE, CURRENT]
        ]  # no sample at a switch
        logs.append(log.assign(**{VOLTAGE: (log[VOLTAGE] / step_v).round() * step_v}))
    grades = cellgrade.grade(logs, model=small_grader).grades
    assert decided(grades) >= 6
    assert (
        pd.Series([c.soh for c in cells]).between(grades["soh_low"], grades["soh_high"]).sum() >= 10
    )
    assert width(grades) > 1.05 * width(graded(Bench(resolution_v=step_v)))
    assert grades["reason"].str.contains("allows for the sampling rate").all()


def test_a_stated_temperature_is_corrected_and_widens_the_interval(graded):
    home, warm = graded(), Bench(response=0.925)
    unstated, stated = graded(warm), graded(warm, temperature_c=35)
    assert (unstated["soh"] - home["soh"]).mean() > 0.01
    assert abs((stated["soh"] - home["soh"]).mean()) < 0.002
    assert width(stated) > 1.3 * width(home)
    assert stated["reason"].str.contains("tested at 35 °C").all()
    pd.testing.assert_frame_equal(graded(temperature_c=25), home)


@pytest.mark.parametrize("celsius", [5, 45])
def test_far_from_the_trained_temperature_is_a_retest_that_says_so(graded, celsius):
    grades = graded(temperature_c=celsius)
    assert set(grades["decision"]) == {"retest"}
    assert grades["reason"].str.contains("too far from the 25 °C").all()


def test_the_temperature_comes_from_the_probe_the_option_or_the_cells_file(small_grader, tmp_path):
    log, _ = cellgrade.simulate(tmp_path, cells=1, form="bdf")
    pd.read_csv(log).assign(**{TEMPERATURE: 31.0}).to_csv(log, index=False)
    listed = pd.DataFrame({"cell_id": ["SIM-001.bdf"], "temperature_c": [33]})
    ways = {31: {}, 32: {"hints": cellgrade.Hints(temperature_c=32)}, 33: {"cells": listed}}
    for celsius, way in ways.items():
        grading = cellgrade.grade(log, model=small_grader, **way)
        assert f"tested at {celsius} °C" in grading.grades["reason"][0]
        assert not any("assumed" in warning for warning in grading.warnings)


def test_a_grader_of_any_kind_records_its_temperature(tmp_path, quick_params):
    cellgrade.simulate(logs := tmp_path / "logs", kind="cycle", cells=10)
    at = {celsius: cellgrade.Hints(temperature_c=celsius) for celsius in (20, 30, 35)}
    grader = cellgrade.train(
        logs, tmp_path / "g", kind="partial-ic", params=quick_params, hints=at[35]
    )
    assert str(grader.manifest.temperature) == "35 °C"
    far, near, same = (cellgrade.grade(logs, model=grader, hints=one).grades for one in at.values())
    assert far["reason"].str.contains("too far from the 35 °C").all()
    assert width(near) > width(same) + 0.03
