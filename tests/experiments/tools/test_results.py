import json

import pandas as pd
import pytest

from cellgrade.experiments.notebook_features import feature_table
from cellgrade.experiments.tools import results
from cellgrade.experiments.tools.common import real_table
from cellgrade.experiments.tools.notebook_results import score_table
from cellgrade.experiments.tools.publish import publish

TASK = "{source: sdu, features: partial-ic}"


def test_simulated_figures_never_reach_the_docs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "params.yaml").write_text(f"tasks: {{real: {TASK}, simulated: {TASK}}}")
    (tmp_path / "data/features").mkdir(parents=True)
    for origin in ("real", "simulated"):
        (tmp_path / "reports" / origin).mkdir(parents=True)
        (tmp_path / "reports" / origin / "metrics.json").write_text(json.dumps({"origin": origin}))
    pd.DataFrame({"origin": ["simulated"]}).to_parquet("data/features/simulated.parquet")
    assert list(results.real_metrics()) == ["real"]
    with pytest.raises(SystemExit, match="no real features"):
        real_table("simulated")
    with pytest.raises(SystemExit, match="no real metrics"):
        results.main()


def test_publishing_replaces_its_block_and_nothing_else(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- a -->\nold\n<!-- /a -->\nafter\n")
    publish(page, "a", pd.DataFrame({"x": [1.234]}))
    assert page.read_text() == "before\n<!-- a -->\n| x |\n| --- |\n| 1.23 |\n<!-- /a -->\nafter\n"


def test_the_notebook_table_finds_the_feature_that_tells_the_class():
    table = pd.DataFrame({"future_soh": [0.5, 0.7] * 20, "group": [str(n // 4) for n in range(40)]})
    blind = ["x2_v", "r_1s_ohm", "ic_peak_v", "ic_peak_ah_per_v", "x7_ah"]
    table = table.assign(x10_v=4 - table["future_soh"], **dict.fromkeys(blind, [1, 1, 2, 2] * 10))
    found = feature_table(table, 0.6, 5).set_index("Column")
    accuracy = found[["Accuracy, %", "From", "To"]]
    assert (accuracy.loc["x10_v"] == 100).all()
    assert (accuracy.drop("x10_v") == 50).all(axis=None)
    assert found["Correlation"]["x10_v"] == pytest.approx(-1)


def test_the_notebook_results_count_a_stopped_cell_in_the_classes_alone():
    rows = pd.DataFrame({"soh_true": [0.8, 0.4, 0.5, None], "soh": [0.7, 0.5, 0.4, 0.9]})
    rows = rows.assign(soh_low=rows["soh"] - 0.2, soh_high=rows["soh"], p_repurpose=[1, 0, 0, 1])
    rows = rows.assign(group="pack", repeat=0, setting="seen", hazard=["", "", "flat", ""])
    rows = rows.assign(**{"soh:median": 0.5, "p:median": 0.3})
    rows = rows.assign(**{"soh:published": float("nan"), "p:published": 1.0})
    lines = score_table(rows, 0.6)[["Folds", "Cells", "Model", "Error", "Right", "Coverage"]]
    assert lines.to_numpy().tolist() == [
        ["Benchmark", 4, "Median", "13.3", "75.0", ""],
        ["Benchmark", 4, "Published recipe", "", "25.0", ""],
        ["Benchmark", 4, "cellgrade", "10.0", "75.0", "33.3"],
        ["Benchmark, no safety sign", 3, "cellgrade", "10.0", "66.7", "50.0"],
        ["Benchmark, with a safety sign", 1, "cellgrade", "10.0", "100.0", "0.0"],
    ]
