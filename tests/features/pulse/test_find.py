import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgrade.features.pulse.find import find_pulse_tests
from cellgrade.features.pulse.sequence import WIDTHS_S
from cellgrade.features.pulse_response import pulse_responses
from cellgrade.pipeline.inputs.extraction import extract_file
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.files import read_file
from cellgrade.readers.schema import CURRENT, TIME, VOLTAGE, Recording

U = [f"u{number}" for number in range(1, 42)]
AMPERES = [1, -1, 2, -2, 3, -3, 4, -4, 5, -5]


def train(width=5.0, pulses=10):
    return [step for amperes in AMPERES[:pulses] for step in ((amperes, width), (0, 15 * width))]


def found(series, **facts):
    return find_pulse_tests(Recording("timeseries", series, facts)).table


def closed_form(cell, dt, width=5.0):
    """u1 to u41, as the sum of the responses to each change of current."""
    program = train(width)
    starts = np.cumsum([0] + [seconds for _, seconds in program])
    changes = np.diff([0] + [amperes for amperes, _ in program])
    return [3.6] + [
        3.6 + changes[: step + 1] @ cell.resistance(moment - starts[: step + 1])
        for step in range(len(program))
        for moment in (starts[step] + dt, starts[step + 1])
    ]


def test_every_width_gives_the_closed_form_voltages(rc_cell):
    for width in WIDTHS_S:
        row = found(rc_cell.run([(0, 10), *train(width)], 0.01), nominal_ah=2).squeeze()
        assert (row["pulse_width_s"], row["problem"], row["note"]) == (width, "", "")
        np.testing.assert_allclose(
            row[U].astype(float), closed_form(rc_cell, 0.01, width), atol=1e-9
        )


@given(
    seed=st.integers(0, 10**6),
    dt=st.sampled_from([0.01, 0.05, 0.1]),
    offset=st.floats(0, 2e9),
    scale=st.sampled_from([1e-3, 1, 50]),
)
def test_resampling_a_time_offset_and_the_size_of_the_cell_change_nothing(
    rc_cell, seed, dt, offset, scale
):
    random = np.random.default_rng(seed)
    series = rc_cell.run([(0, 10), *train()], dt)
    edges = (series[CURRENT].diff() != 0) | (series[CURRENT].diff(-1) != 0)
    series = series[edges | (random.random(len(series)) < 0.5)]
    series[TIME] += offset
    series[CURRENT] = scale * (series[CURRENT] + random.normal(0, 0.002, len(series)))
    row = found(series, nominal_ah=2 * scale).squeeze()
    assert (row["pulse_width_s"], row["problem"]) == (5, "")
    np.testing.assert_allclose(row[U].astype(float), closed_form(rc_cell, 0.01), atol=7e-4)


def test_capacity_and_charge_level_come_from_the_capacity_test(rc_cell):
    level = [(2, 180, 1), (0, 600, 1), *train(1), *train(5)]
    program = [(2, 1800, 1), (0, 600, 1), (-2, 3800, 1), (0, 600, 1), *level, *level]
    table = found(rc_cell.run(program, 0.1), nominal_ah=2)
    assert table["pulse_width_s"].tolist() == [1, 5, 1, 5]
    np.testing.assert_allclose(table["soc_pct"], [5, 5, 10, 10], atol=1e-6)
    np.testing.assert_allclose(table["capacity_ah"], 2 * 3800 / 3600)


def test_the_standard_test_alone_with_a_long_last_rest(rc_cell):
    row = found(rc_cell.run([(0, 10), *train(pulses=5), (0, 600)], 0.1)).squeeze()
    assert (row["problem"], row["note"], row["one_c_current_a"]) == ("", "", 2)
    np.testing.assert_allclose(row[U[:21]].astype(float), closed_form(rc_cell, 0.1)[:21])
    assert row[U[21:]].isna().all()
    assert "capacity_ah" not in row


@pytest.mark.parametrize("dt", [0.1, 1])
@pytest.mark.parametrize(
    ("position", "step", "cause"),
    [
        (8, (3, 4), "+1.5C pulse was cut short, at 4 s of 5 s"),
        (0, (1, 2), "+0.5C pulse was cut short"),
        (7, (0, 30), "rest after the -1C pulse lasts 30 s, not 75 s"),
        (1, (0, 300), "rest after the +0.5C pulse lasts 300 s"),
        (8, (2.4, 5), "stops before its +1.5C pulse"),
    ],
)
def test_a_fault_in_the_standard_test_is_a_problem(rc_cell, dt, position, step, cause):
    program = train()
    program[position] = step
    assert cause in found(rc_cell.run([(0, 10), *program], dt))["problem"][0]


@pytest.mark.parametrize("replacement", [[(4, 1), (0, 75)], [(4, 1)], []])
def test_a_later_cut_loses_only_the_voltages_from_there_on(rc_cell, replacement):
    program = train()
    program[12:14] = replacement
    row = found(rc_cell.run([(0, 10), *program], 0.1)).squeeze()
    assert (row["problem"], row["cut_pulses"]) == ("", 1)
    assert "+2C pulse" in row["note"]
    assert row[U].notna().tolist() == [True] * 25 + [False] * 16


def test_a_file_that_ends_in_the_last_rest_or_starts_in_a_pulse(rc_cell):
    series = rc_cell.run([(0, 10), *train(pulses=5)], 0.1)
    assert "lasts 45 s, not 75 s" in found(series[:-300])["problem"][0]
    assert "no u1" in found(series[100:])["problem"][0]


def test_currents_are_checked_against_the_nominal_capacity(rc_cell):
    problem = found(rc_cell.run([(0, 10), *train()], 0.1), nominal_ah=4)["problem"][0]
    assert "0.25C" in problem
    assert "2 Ah would fit" in problem


def test_slow_sampling_is_noted(rc_cell):
    assert "up to 1 s into" in found(rc_cell.run([(0, 10), *train()], 1))["note"][0]


def test_any_other_pulse_gives_its_closed_form_response(rc_cell):
    series = rc_cell.run([(0, 10), (-3, 10), (0, 60)], 0.5)
    row = found(series).squeeze()
    assert row["problem"] == ""
    assert row[U].isna().all()
    for name, seconds in {"r_1s_ohm": 1, "r_5s_ohm": 5, "r_10s_ohm": 10, "r_end_ohm": 10}.items():
        assert row[name] == pytest.approx(rc_cell.resistance(seconds))
    resistance = rc_cell.resistance
    assert row["polarisation_v"] == pytest.approx(-3 * (resistance(10) - resistance(0.5)))
    recovered = 3 * (resistance(10) + resistance(10) - resistance(20))
    assert row["recovery_10s_v"] == pytest.approx(recovered)
    assert row[["r_100ms_ohm", "r_30s_ohm"]].isna().all()
    assert "r_100ms_ohm: the samples are too far apart" in row["missing"]
    assert "r_30s_ohm: the pulse is shorter" in row["missing"]


def test_a_pulse_on_top_of_a_load_and_one_cut_short(rc_cell):
    program = [(-0.1, 600), (-2, 10), (0, 600), (2, 10), (0, 600), (2, 4), (0, 60)]
    responses = pulse_responses(rc_cell.run(program, 0.5))
    assert responses["r_1s_ohm"].tolist() == pytest.approx([rc_cell.resistance(1)] * 3, rel=1e-3)
    assert responses["cut_short"].tolist() == [False, False, True]


def test_the_right_currents_with_other_rests_are_other_pulses(rc_cell):
    program = [step for amperes in AMPERES[:5] for step in ((amperes, 10), (0, 40))]
    table = found(rc_cell.run([(0, 10), *program], 0.1))
    assert table["u1"].isna().tolist() == [True] * 5
    assert "not the standard test" in table["note"][0]


def test_no_pulse_is_no_test(rc_cell):
    with pytest.raises(NoTestError, match="no current pulse"):
        found(rc_cell.cycle(10))


def test_two_samples_a_step_are_enough(rc_cell):
    series = rc_cell.run([(0, 10), *train()], 0.01)
    edges = (series[CURRENT].diff() != 0) | (series[CURRENT].diff(-1) != 0)
    pd.testing.assert_frame_equal(found(series[edges])[U], found(series)[U])
    assert series[VOLTAGE][edges].size == 42


@pytest.mark.parametrize(
    ("log", "workbook", "cut"), [("NMC_C_21", "NMC_21Ah", []), ("LMO_C_10", "LMO_10Ah", [9])]
)
def test_real_step_logs_give_their_published_rows(real, log, workbook, cut):
    table = extract_file(next(real("pulsebat_worksteps").glob(f"{log}*")), "pulse")
    assert set(table.groupby("pulse_width_s").size().items()) == {
        (width, len(table) // 10) for width in WIDTHS_S
    }
    table = table[table["pulse_width_s"] == 5].reset_index()[:10]
    published = pd.read_excel(
        real(f"pulsebat/{workbook}_W_5000.xlsx"), "SOC ALL", engine="calamine"
    )
    published = published[published["ID"] == table["cell_id"][0]].sort_values("SOC")
    np.testing.assert_array_equal(table[U[:21]], published[[name.upper() for name in U[:21]]])
    np.testing.assert_array_equal(table["capacity_ah"], published["Q"])
    np.testing.assert_allclose(table["soc_pct"], 100 * published["SOCR"], atol=0.01)
    # The published row of LMO at 50 % holds a pulse that protection cut at 3.84 s.
    assert table.index[table["problem"].str.contains("cut short")].tolist() == cut
    assert (table["hazard"] == "").all()


def test_real_logs_need_no_mending_and_a_rest_may_be_split(real, tmp_path):
    path = next(real("pulsebat_worksteps").glob("LMO_C_25_B_28*"))
    mended = extract_file(path, "pulse").drop(columns=["source", "note"])
    assert len(mended) == 100
    assert mended["cut_pulses"].sum() == 50

    raw = pd.read_excel(path, engine="calamine").dropna(subset="状态")
    duration = "持续时间(h:min:s:ms)"
    rest = raw.index[raw[duration] == "00:01:15.000"][2]
    halves = raw.loc[[rest, rest]].assign(**{duration: ["00:00:30.000", "00:00:45.000"]})
    halves.iloc[0, raw.columns.get_loc("结束电压(V)")] = 3.5
    halves.iloc[1, raw.columns.get_loc("起始电压(V)")] = 3.5
    edited = tmp_path / path.with_suffix(".csv").name
    pd.concat([raw.loc[: rest - 1], halves, raw.loc[rest + 1 :]]).to_csv(edited, index=False)
    assert len(read_file(edited).data) >= len(raw)
    pd.testing.assert_frame_equal(extract_file(edited, "pulse")[mended.columns], mended)
