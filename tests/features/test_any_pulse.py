import numpy as np
import pandas as pd
import pytest

from cellgrade.features.any_pulse import FEATURES
from cellgrade.features.any_pulse.protocol import Protocol
from cellgrade.pipeline.inputs.extraction import extract_file

HPPC = [(-2, 10), (0, 40), (1.5, 10), (0, 60)]
HPPC_WORDS = (
    "from rest: 10 s of discharge at 2 A, 40 s of rest, 10 s of charge at 1.5 A, "
    "at least 60 s of rest"
)


@pytest.fixture
def run(rc_cell, rows):
    return lambda program, dt=1.0, **facts: rows(
        rc_cell.run([(0, 30), *program], dt), "any-pulse", **facts
    )


@pytest.mark.parametrize(("dt", "seconds"), [(1, 10), (0.1, 10), (0.4, 9.5), (0.7, 10.6)])
def test_resistances_show_neither_the_sampling_nor_the_exact_length(run, rc_cell, dt, seconds):
    test = run([(-2, seconds), (0, 40)], dt).iloc[0]
    for at in (1, 5, 10):
        assert test[f"step1_{at}s_ohm"] == pytest.approx(rc_cell.resistance(at), rel=0.005)


@pytest.mark.parametrize("between", [[], [(-1, 600, 10), (0, 3600, 60)], [(0, 3600, 60)]])
def test_each_repeat_is_a_test(run, between):
    tests = run([*HPPC, *between] * 3)
    protocol = Protocol().learn(tests)
    assert (len(tests), str(protocol)) == (3, HPPC_WORDS)
    assert (protocol.differences(tests) == "").all()


@pytest.mark.parametrize(("dt", "seconds"), [(0.1, 1), (1, 1), (1, 5)])
def test_two_steps_with_no_rest_between(run, rc_cell, dt, seconds):
    tests = run([(-0.4, 10), (-2, seconds), (0, 5)], dt)
    steps = [(step.current_a, step.duration_s) for step in Protocol().learn(tests).steps]
    assert steps == [(-0.4, 10), (-2, seconds)]
    assert tests["resistance_ohm"][0] == pytest.approx(rc_cell.resistance(seconds), rel=0.03)


def test_a_pulse_out_of_a_long_load(run):
    protocol = Protocol().learn(run([(-0.4, 300), (-2, 5), (0, 5)]))
    assert str(protocol).startswith("from discharge at 0.4 A: 5 s of discharge at 2 A")


def test_jitter_is_one_protocol_and_anything_more_is_named(run):
    random = np.random.default_rng(0)
    programs = [np.array(HPPC) * random.uniform(0.96, 1.04, (4, 2)) for _ in range(8)]
    others = {
        "step 1 lasts 18 s, not": [(-2, 18), *HPPC[1:]],
        "step 3 is charge at 3 A, not": [*HPPC[:2], (3, 10), (0, 60)],
        "the last rest lasts 10 s, not 60 s": [*HPPC[:3], (0, 10)],
        "it runs 10 s of discharge at 2 A, instead of": HPPC[:2],
    }
    tests = pd.concat(
        [run(each, 0.5, cell_id=str(n)) for n, each in enumerate([*others.values(), *programs])],
        ignore_index=True,
    )
    why = Protocol().learn(tests[4:]).differences(tests)
    assert (why[4:] == "").all()
    assert [words in said for words, said in zip(others, why, strict=False)] == [True] * 4
    assert (Protocol().learn(tests).differences(tests)[4:] == "").all()


def test_a_capacity_test_in_the_file_is_the_label(rc_cell, rows):
    cycle = [(1, 5760, 10), ("hold", 1800, 600), (0, 600, 10), (-1, 7800, 10), (0, 600, 10)]
    tests = rows(rc_cell.run([(0, 30), *HPPC, *cycle], start_v=3.3), "any-pulse")
    assert tests["capacity_ah"].tolist() == pytest.approx([7800 / 3600], rel=0.002)


def test_a_cool_cells_resistances_are_lowered_and_nothing_else(run):
    tests = run(HPPC)
    warmed = FEATURES.at_temperature(tests, pd.Series([18.0]), 25, 0)
    assert tests["step1_5s_ohm"][0] / warmed["step1_5s_ohm"][0] == pytest.approx(1.09, abs=0.001)
    kept = ["step1_s", "step3_1s_ratio", "before_voltage_v"]
    pd.testing.assert_frame_equal(warmed[kept], tests[kept])


def test_the_three_leaf_files_are_one_protocol(real, tmp_path):
    bare, *headed = sorted(real("hppc_temperature").glob("NissanLeaf*.csv"))
    header = headed[0].read_bytes().splitlines(keepends=True)[0]
    (tmp_path / bare.name).write_bytes(header + bare.read_bytes())
    files = [tmp_path / bare.name, *headed]
    tests = pd.concat([extract_file(file, "any-pulse") for file in files], ignore_index=True)
    sound = tests[tests["problem"] == ""]
    protocol = Protocol().learn(sound)
    assert str(protocol) == (
        "from rest: 30 s of discharge at 30 A, 40 s of rest, 10 s of charge at 22.5 A"
    )
    why = protocol.differences(sound)
    assert sound[why == ""].groupby("source").size().tolist() == [9, 9, 9]
    # The file at 10 °C opens by emptying the cell, which takes under a minute.
    assert why[why != ""].str.contains("it runs 51.1 s of discharge").tolist() == [True]
    # In each file the full cell reaches its voltage limit in the charge pulse.
    assert tests["problem"].str.contains("cut short").sum() == 3
