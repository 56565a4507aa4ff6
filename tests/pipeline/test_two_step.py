"""Two pulse tests and the charge between them, from tables and logs to verdicts. All simulated."""

import numpy as np
import pandas as pd
import pytest

import cellgrade
from cellgrade.features.two_step import FEATURES
from cellgrade.features.two_step.pair_bench import PairBench, pair_on_bench
from cellgrade.pipeline.inputs.extraction import extract_file
from cellgrade.pipeline.simulator.cell import Current, Rest, run
from cellgrade.pipeline.simulator.exports import write_bdf, write_step_log
from cellgrade.pipeline.simulator.protocols import pulse_voltages, retired_cells, standard_test

NOMINAL_AH = 21.0
HINTS = cellgrade.Hints(nominal_ah=NOMINAL_AH)
U = [f"u{n}" for n in range(1, 22)]


def table_of(count, seed, steps_pct):
    """Each cell is tested at a random charge, and again after each of these charges."""
    rng, rows = np.random.default_rng(seed), []
    for number, cell in enumerate(retired_cells("NMC", NOMINAL_AH, count, rng)):
        start_pct, origin_ah = rng.uniform(15, 35), rng.uniform(-50, 50)
        for step in (0, *steps_pct):
            row = {"cell_id": f"SIM-{number:03}", "nominal_ah": NOMINAL_AH, "soh": cell.soh}
            row["charge_ah"] = origin_ah + step / 100 * NOMINAL_AH
            rows.append(row | pulse_voltages(cell, start_pct + step, rng))
    return pd.DataFrame(rows)


@pytest.fixture(scope="module")
def grader(tmp_path_factory, quick_params):
    out = tmp_path_factory.mktemp("two-step") / "grader"
    return cellgrade.train(table_of(70, 1, (15, 20, 25)), out, kind="two-step", params=quick_params)


@pytest.fixture(scope="module")
def _lot():
    return table_of(24, 2, (20,))


@pytest.fixture
def lot(_lot):
    return _lot.copy()


@pytest.fixture
def graded(grader):
    return lambda inputs, **how: cellgrade.grade(inputs, model=grader, **how).grades


def pairs_of(table, tmp_path):
    table.to_csv(tmp_path / "tests.csv", index=False)
    return extract_file(tmp_path / "tests.csv", "two-step")


def log_of(cell, step_pct=20, rest_s=1500, c_rate=1.0, start=0.3, period_s=0.1):
    current = np.sign(step_pct) * c_rate * NOMINAL_AH
    between = [Current(current, 36 * abs(step_pct) / c_rate, period_s=5), Rest(rest_s, period_s=10)]
    steps = [*standard_test(NOMINAL_AH), *between, *standard_test(NOMINAL_AH)[1:]]
    return run(cell, steps, start, period_s=period_s, rng=np.random.default_rng(0), noise_v=5e-5)


@pytest.fixture(scope="module")
def cell():
    return max(retired_cells("NMC", NOMINAL_AH, 3, np.random.default_rng(3)), key=lambda c: c.soh)


def test_a_pair_has_both_responses_the_charge_and_the_incremental_capacity(lot, tmp_path):
    (pair,) = pairs_of(lot[:2], tmp_path).to_dict("records")
    assert [pair[u] for u in U] == lot.loc[0, U].tolist()
    assert [pair[f"second_{u}"] for u in U] == lot.loc[1, U].tolist()
    assert (pair["step_ah"], pair["step_pct"]) == pytest.approx((4.2, 20))
    assert np.exp(pair["log_ic_per_v"]) == pytest.approx(0.2 / (lot["u1"][1] - lot["u1"][0]))


def test_every_two_tests_15_to_25_percent_apart_are_paired(tmp_path):
    pairs = pairs_of(table_of(1, 0, (5, 15, 20, 25, 40)), tmp_path)
    assert pairs["step_pct"].round().tolist() == [15, 20, 25, 15, 20, 25, 20, 15]
    assert set(pairs["problem"]) == {""}


def test_it_beats_one_test_and_its_intervals_cover(lot, graded, small_grader):
    truth = lot["soh"][::2].to_numpy()
    two, one = graded(lot), cellgrade.grade(lot[::2], model=small_grader).grades
    assert len(two) == 24
    assert (two["soh"] - truth).abs().mean() < (one["soh"] - truth).abs().mean()
    assert ((two["soh_low"] <= truth) & (truth <= two["soh_high"])).mean() >= 0.85


def test_only_differences_of_charge_count_and_no_label_or_true_charge(lot, graded):
    other = lot.assign(charge_ah=lot["charge_ah"] + 1000, soc_pct=99.0, soh=0.5)
    other = other.sample(frac=1, random_state=0)
    again = graded(other).set_index("cell_id").sort_index()
    pd.testing.assert_frame_equal(again, graded(lot).set_index("cell_id"))
    assert not {"soc_pct", "charge_ah"} & set(FEATURES.inputs)


@pytest.mark.parametrize("response", [0.9, 1.1])
def test_the_size_of_the_response_moves_little(lot, graded, tmp_path, response):
    pairs = pairs_of(lot, tmp_path)
    warm = pair_on_bench(pairs, PairBench(response=response))
    assert (warm["u3"] - warm["u1"]).mean() == pytest.approx(
        response * (pairs["u3"] - pairs["u1"]).mean()
    )
    assert abs((graded(warm)["soh"] - graded(pairs)["soh"]).mean()) < 0.0075


def test_the_second_tests_may_come_in_another_table_and_another_unit(lot, graded):
    second = lot[1::2].assign(charge_ah=1000 * lot["charge_ah"])
    apart = graded([lot[::2], second.rename(columns={"charge_ah": "Charge (mAh)"})])
    assert apart["soh"].tolist() == graded(lot)["soh"].tolist()


def test_its_feature_table_gives_the_same_grades(lot, graded, tmp_path):
    assert cellgrade.write_features(lot, "two-step", tmp_path / "pairs.csv") == (24, 0)
    assert graded(tmp_path / "pairs.csv")["soh"].tolist() == graded(lot)["soh"].tolist()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda lot: lot.drop(index=1), "no second test of this cell"),
        (lambda lot: lot.assign(campaign=["may", "june", *[""] * 46]), "in the same campaign"),
        (lambda lot: lot.assign(charge_ah=[np.nan, np.nan, *lot["charge_ah"][2:]]), "charge_ah"),
    ],
)
def test_a_cell_without_a_pair_is_rejected_and_told_why(lot, graded, change, words):
    grades = graded(change(lot))
    assert grades["decision"][0] == "rejected"
    assert words in grades["reason"][0]
    assert "DataFrame, row 1: " in grades["reason"][0]
    assert len(grades) == 24
    assert (grades["decision"][1:] != "rejected").all()


@pytest.mark.parametrize("row", [0, 1])
def test_a_safety_sign_on_either_test_quarantines_the_cell(lot, graded, row):
    lot.loc[row, "hazard"] = "swollen"
    lot.loc[2 + row, "temperature_c"] = 75
    assert graded(lot)["decision"][:2].tolist() == ["quarantine"] * 2


@pytest.mark.parametrize("factor", [0.4, 2, 1000])
def test_another_charge_is_out_of_distribution_and_spoils_no_other_cell(lot, graded, factor):
    before = graded(lot)
    lot.loc[:27, "charge_ah"] *= factor
    grades = graded(lot)
    assert set(grades["decision"][:14]) == {"retest"}
    assert grades["reason"][:14].str.contains("charge between the tests must be 13.8 to 27").all()
    assert grades["decision"][14:].equals(before["decision"][14:])


@pytest.mark.parametrize(("name", "write"), [("a.csv", write_bdf), ("a.xlsx", write_step_log)])
def test_a_log_shows_its_charge_and_rest_and_is_graded(cell, graded, tmp_path, name, write):
    write(tmp_path / name, log_of(cell))
    (pair,) = extract_file(tmp_path / name, "two-step").to_dict("records")
    assert pair["step_pct"] == pytest.approx(20.2, abs=0.1)  # the first test's pulses count too
    assert (pair["rest_s"], pair["step_c_rate"]) == pytest.approx((1500, 1), rel=0.01)
    grades = graded(tmp_path / name)
    assert grades["decision"][0] == "repurpose"
    assert grades["soh"][0] == pytest.approx(cell.soh, abs=0.04)


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ({"rest_s": 120}, "must last 15 to 40 minutes"),
        ({"rest_s": 7200}, "must last 15 to 40 minutes"),
        ({"c_rate": 2}, "at most 1.2C"),
        ({"step_pct": -20, "start": 0.6}, "charge between the tests"),
        ({"start": 0.7}, "needs a discharge first"),
    ],
)
def test_a_log_outside_the_protocol_is_a_retest_that_says_why(cell, graded, how, words):
    grades = graded(log_of(cell, **how), hints=HINTS)
    assert grades["decision"][0] == "retest"
    assert words in grades["reason"][0]


def test_the_tests_of_two_logs_are_never_paired(cell, graded, tmp_path):
    for day, start in enumerate((0.3, 0.5)):
        write_bdf(
            tmp_path / f"{day}.csv", run(cell, standard_test(NOMINAL_AH), start, period_s=0.1)
        )
    cells = pd.DataFrame({"file": ["0.csv", "1.csv"], "cell_id": "SIM-1"})
    grades = graded(tmp_path, cells=cells, hints=HINTS)
    assert grades["decision"].tolist() == ["rejected"]
    assert "in one file" in grades["reason"][0]


def test_real_step_logs_give_the_pairs_of_the_published_table(real):
    log = next(real("pulsebat_worksteps").glob("LMO_C_10_*"))
    pairs = extract_file(log, "two-step").query("problem == '' and pulse_width_s == 5")
    assert set(pairs["step_pct"].round()) == {15, 20, 25}
    assert pairs["rest_s"].between(1500, 1560).all()
    singles = extract_file(log, "pulse").query("problem == '' and pulse_width_s == 5")
    first = pairs[pairs["step_pct"].round() == 20].iloc[0]
    assert [first["u1"], first["second_u1"]] == singles["u1"].iloc[[0, 4]].tolist()


def test_sort_takes_pairs_and_sorts_a_cell_without_one_by_its_single_test(lot, grader):
    lot.loc[20:, "soh"] = np.nan
    sorting = cellgrade.sort(lot.drop(index=47), model=grader)
    assert sorting.rejected_inputs == 0
    estimated = sorting.grades[10:23]
    assert (
        estimated["soh"] - table_of(24, 2, (20,))["soh"][20:46:2].to_numpy()
    ).abs().mean() < 0.02
    assert sorting.grades["decision"].iloc[-1] == "retest"


def test_the_card_states_the_protocol_and_the_full_allowance(grader):
    assert grader.campaign_allowance == 0.024
    for words in ("13.8 to 27.0 %", "15 to 40 minutes", "A fuller one", "in full"):
        assert words in grader.card


def test_a_grader_of_single_tests_says_that_it_leaves_the_charge_unused(lot, small_grader):
    warnings = cellgrade.grade(lot, model=small_grader).warnings
    assert any("charge_ah is not used" in warning for warning in warnings)
