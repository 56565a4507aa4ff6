import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellgrade.features import cycle, partial_ic
from cellgrade.features.curves.incremental_capacity import (
    differential_voltage,
    incremental_capacity,
    main_peak,
    window_charges,
)
from cellgrade.pipeline.inputs.extraction import describe, find_tests
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.schema import CURRENT, TEMPERATURE, TIME, UNIX_TIME, VOLTAGE, Recording


def features(series, kind="cycle", options=None, **facts):
    recording = Recording("timeseries", series, {"nominal_ah": 2.0, **facts})
    return describe(find_tests(recording, kind, options), kind, options).squeeze()


def peaked_discharge(dt=1.0):
    """At 1 A from 4.15 V to 3 V, with dQ/dV = 0.5 + 6 sech²((V - 3.655) / 0.1)."""
    volts = np.linspace(4.15, 3.0, 20001)
    held = 0.5 * volts + 0.6 * np.tanh((volts - 3.655) / 0.1)
    seconds = 3600 * (held[0] - held)
    time = np.arange(0, seconds[-1], dt)
    return pd.DataFrame({TIME: time, VOLTAGE: np.interp(time, seconds, volts), CURRENT: -1.0})


def test_the_papers_features_match_their_closed_forms(rc_cell):
    series = rc_cell.cycle()
    series[TEMPERATURE] = np.linspace(20, 30, len(series))
    dates = {"manufactured": "2012-01-01", "characterised": "2020-01-01", "cycled": "2020-07-02"}
    row = features(series, **{name: pd.Timestamp(date) for name, date in dates.items()})

    resistance = rc_cell.resistance
    full_v = 3.3 + resistance(5760) - 0.05 * np.exp(-3)
    empty_v = full_v - 0.55 * 7800 / 3600
    energy_wh = (7800 * ((full_v + empty_v) / 2 - 0.05) + 0.02 * 20) / 3600
    charged_ah = (5760 + 600 * (1 - np.exp(-3))) / 3600
    expected = {
        "x2_v": 3.3,
        "x3_v": full_v,
        "x4_v": full_v - resistance(1),
        "x7_ah": 7800 / 3600,
        "x8_wh": energy_wh,
        "x9_v": empty_v - 0.02 * np.exp(-1 / 20),
        "x10_v": empty_v,
        "x11_degc": 25,
        "r0_ohm": resistance(1),
        "r_10s_ohm": resistance(10),
        "t0_years": 8,
        "delta_t_years": 183 / 365.25,
        "after_discharge_60s_v": empty_v - 0.02 * np.exp(-3),
        "discharge_3500_3600mv_ah": 0.1 / 0.55,
        "charge_3500_3600mv_ah": 0.1 / 0.55,
        "soh": 7800 / 7200,
        "discharge_c_rate": 0.5,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-5)
    assert row["cv_time_s"] == pytest.approx(1800, abs=2)
    assert row["charged_ah"] == pytest.approx(charged_ah, rel=1e-4)
    assert "energy_efficiency: the charge did not start from empty" in row["missing"]
    assert (row["x0_date"], row["hazard"]) == ("2012-01-01", "")


def test_efficiencies_match_their_closed_forms(rc_cell):
    row = features(rc_cell.run([(0, 60), (1, 7600), (0, 600), (-1, 7500), (0, 60)], start_v=3.0))
    full_v = 3.0 + 0.55 * 7600 / 3600
    joules_in = 7600 * (full_v - 0.55 * 3800 / 3600 + 0.05) - 0.02 * 20
    joules_out = 7500 * (full_v - 0.55 * 3750 / 3600 - 0.05) + 0.02 * 20
    assert row["coulombic_efficiency"] == pytest.approx(7500 / 7600)
    assert row["energy_efficiency"] == pytest.approx(joules_out / joules_in, rel=1e-5)
    assert row["cv_time_s"] == 0


@given(dt=st.floats(0.5, 8), offset=st.floats(0, 2e9), scale=st.sampled_from([1e-3, 1, 40]))
def test_peaks_match_their_closed_forms_at_any_sampling_offset_and_size(dt, offset, scale):
    series = peaked_discharge(dt)
    series[TIME] += offset
    series[CURRENT] *= scale
    row = features(series, nominal_ah=2 * scale)
    assert row["x5_v"] == 3.655
    assert row["x6_ah_per_v"] / scale == pytest.approx(0.5 + 120 * np.tanh(0.05), rel=1e-3)
    assert row["ic_peak_v"] == pytest.approx(3.655, abs=5e-4)
    assert row["ic_peak_ah_per_v"] / scale == pytest.approx(6.5, rel=0.012)
    half = np.arccosh(np.sqrt(6 / 2.75))  # where the curve is at half its height
    area = 0.1 * half + 1.2 * np.tanh(half)
    assert row["ic_peak_area_ah"] / scale == pytest.approx(area, rel=0.015)
    assert row["discharge_c_rate"] == 0.5


@settings(max_examples=6)
@given(dt=st.sampled_from([0.2, 0.5, 1]), offset=st.floats(0, 2e9))
def test_resampling_and_a_time_offset_change_no_input(rc_cell, dt, offset):
    # A straight discharge curve has no peak to agree on.
    names = [name for name in cycle.FEATURES.inputs if not name.startswith(("x5", "ic_"))]
    series = rc_cell.cycle(dt)
    series[TIME] += offset
    moved, plain = (features(each)[names].astype(float) for each in (series, rc_cell.cycle()))
    np.testing.assert_allclose(moved, plain, rtol=1e-3, atol=1e-6)


def test_noise_and_a_coarse_voltmeter_leave_the_curves_in_place():
    series = peaked_discharge()
    noisy = (series[VOLTAGE] + np.random.default_rng(0).normal(0, 0.002, len(series))).round(3)
    volts, passed = noisy.to_numpy(), series[TIME].to_numpy() / 3600
    assert main_peak(*incremental_capacity(volts, passed))[:2] == pytest.approx(
        (3.655, 6.5), rel=0.02
    )
    window = 0.05 + 0.6 * (np.tanh(0.45) - np.tanh(-0.55))
    assert window_charges(volts, passed, [3.6, 3.7, 4.3]) == pytest.approx(
        [window, np.nan], rel=5e-3, nan_ok=True
    )


def test_differential_voltage_finds_a_step_in_the_curve():
    passed = np.linspace(0, 2, 2000)
    volts = 4.1 - 0.3 * passed - 0.1 * np.tanh((passed - 1.2) / 0.2)
    assert main_peak(*differential_voltage(volts, passed))[:2] == pytest.approx(
        (1.2, 0.8), rel=0.02
    )
    assert np.isnan(main_peak(passed, passed)).all()


def test_what_the_samples_cannot_show_is_missing_with_its_reason(rc_cell):
    row = features(rc_cell.cycle(10), charge_time_known=False)
    assert row[["x4_v", "x9_v", "r0_ohm", "cv_time_s", "coulombic_efficiency"]].isna().all()
    assert "x9_v, x4_v, r0_ohm, r_1s_ohm: samples are 10 s apart" in row["missing"]
    assert "logged without its times" in row["missing"]
    assert row["r_10s_ohm"] == pytest.approx(rc_cell.resistance(10))
    unexplained = [name for name in row.index[row.isna()] if name not in row["missing"]]
    assert unexplained == ["soc_pct"]
    assert (
        "x10_v, recovery_late_v: the step lasts only 300 s"
        in features(rc_cell.cycle()[:-300])["missing"]
    )


def test_a_partial_curve_gives_its_windows_and_no_label(rc_cell):
    series = rc_cell.cycle()
    row = features(series[(series[CURRENT] < 0) & series[VOLTAGE].between(3.45, 3.85)])
    assert row["discharge_3500_3600mv_ah"] == pytest.approx(0.1 / 0.55)
    assert row[["discharge_3400_3500mv_ah", "x7_ah", "capacity_ah", "soh"]].isna().all()
    assert row["full_discharge"] == 0
    assert features(series[:5000])["charge_3500_3600mv_ah"] == pytest.approx(0.1 / 0.55)


def test_the_first_cycle_is_described_unless_all_are_asked_for(rc_cell):
    program = [(0, 60), (1, 7600), (0, 600), (-1, 7500), (0, 600), (1, 7500), (-1, 7400), (0, 60)]
    series = rc_cell.run(program, 10, start_v=3.0)
    series[UNIX_TIME] = series[TIME] + 1_600_000_000
    assert features(series)[["x7_ah", "x1_date"]].tolist() == [
        pytest.approx(7500 / 3600),
        "2020-09-13",
    ]
    every = features(series, options=cycle.CycleOptions(every_cycle=True))
    assert (3600 * every["x7_ah"]).tolist() == pytest.approx([7500, 7400])


@given(dt=st.floats(1, 15))
def test_partial_ic_matches_its_closed_form(dt):
    row = features(peaked_discharge(dt), "partial-ic")
    edges = np.linspace(3.8, 3.55, 11)
    parts = -np.diff(0.5 * edges + 0.6 * np.tanh((edges - 3.655) / 0.1))
    measured = row[[f"part_{number}_of_nominal" for number in range(1, 11)]].astype(float)
    np.testing.assert_allclose(measured, parts / 2, rtol=0.02)
    assert row["window_ah"] == pytest.approx(parts.sum(), rel=2e-3)


def test_nothing_outside_the_window_reaches_the_partial_features():
    whole = peaked_discharge(5)
    part = whole[whole[VOLTAGE].between(3.55, 3.8)]
    part[TIME] += 12345
    signals = find_tests(Recording("timeseries", whole), "partial-ic").signals
    assert signals[TIME][0] == 0
    assert signals[VOLTAGE].between(3.55, 3.8).all()
    inputs = list(partial_ic.FEATURES.inputs)
    rows = [features(series, "partial-ic") for series in (whole, part)]
    np.testing.assert_allclose(*(row[inputs].astype(float) for row in rows), rtol=1e-9)
    assert [np.isnan(row["soh"]) for row in rows] == [False, True]


def test_partial_ic_needs_the_whole_window():
    series = peaked_discharge(5)
    with pytest.raises(NoTestError, match=r"from 3\.8 V down to 3\.55 V"):
        features(series[series[VOLTAGE] > 3.6], "partial-ic")
    with pytest.raises(ValueError, match="under upper_v"):
        partial_ic.PartialIcOptions(upper_v=3.5)
