"""The same unsafe and bad rows get the same grades by every way in."""

import numpy as np
import pandas as pd
import pytest

import cellgrade
from cellgrade.pipeline.inputs import extraction
from cellgrade.pipeline.serving import model_arguments

U = [f"u{n}" for n in range(1, 22)]
COMPARED = ["cell_id", "decision", "grade", "soh", "soh_low", "p_repurpose"]
EXPECTED = ["quarantine"] * 4 + ["rejected"] * 2 + ["repurpose"] * 2


@pytest.fixture
def table(new_tests):
    """The healthiest cells, so that any sign that is lost shows as a repurpose."""
    table = new_tests.nlargest(12, "soh").drop(columns="soh").iloc[4:].reset_index(drop=True)
    table = table.assign(nominal_ah=21, hazard="", temperature_c=25.0, series_count=1)
    table.loc[0, "hazard"] = "overheated: 75 °C (limit 60 °C)"
    table.loc[1, "temperature_c"] = 75
    table.loc[2, U] -= 2.2
    table.loc[3, ["hazard", "u9"]] = "swollen", np.nan
    table.loc[4, "u7"] = np.nan
    table.loc[5, U] *= 1000
    table.loc[6, [*U, "series_count"]] *= 2
    return table


def served(grader, folder):
    import mlflow

    mlflow.pyfunc.save_model(folder / "m", **model_arguments(cellgrade.load_grader(grader), grader))
    return mlflow.pyfunc.load_model(folder / "m")


def test_every_route_gives_the_same_grades(table, small_grader, tmp_path, monkeypatch, shell):
    def graded(inputs, **options):
        return cellgrade.grade(inputs, model=small_grader, **options).grades

    table.to_csv(tmp_path / "t.csv", index=False)
    table.to_parquet(tmp_path / "t.parquet")
    table.rename(columns=str.title).to_excel(tmp_path / "t.xlsx", index=False)
    routes = {suffix: graded(tmp_path / f"t.{suffix}") for suffix in ("csv", "parquet", "xlsx")}
    routes |= {"frame": graded(table), "per test": graded(table, per_test=True)}
    facts = ["hazard", "temperature_c"]
    routes["cells file"] = graded(table.drop(columns=facts), cells=table[["cell_id", *facts]])
    for suffix in ("csv", "parquet", "xlsx"):
        cellgrade.write_features(table, "pulse", tmp_path / f"f.{suffix}")
        routes[f"features as {suffix}"] = graded(tmp_path / f"f.{suffix}")
    routes["edited"] = graded(pd.read_csv(tmp_path / "f.csv").drop(columns=["note", "problem"]))
    routes["mlflow"] = served(small_grader, tmp_path).predict(table)
    command = ("cellgrade", "grade", "t.csv", "--model", small_grader, "--out", "g.parquet")
    shell(*command, cwd=tmp_path, status=1)
    routes["command"] = pd.read_parquet(tmp_path / "g.parquet")
    monkeypatch.setattr(extraction, "_STREAM_FROM_BYTES", 0)
    routes["streamed"] = graded(tmp_path / "t.csv")

    assert routes["csv"]["decision"].tolist() == EXPECTED
    for name, grades in routes.items():
        pd.testing.assert_frame_equal(grades[COMPARED], routes["csv"][COMPARED], obj=name)


def test_a_hot_log_is_quarantined_from_its_feature_rows_too(small_grader, tmp_path):
    *logs, cells = cellgrade.simulate(tmp_path / "logs", cells=4, form="bdf")
    for log in logs:
        pd.read_csv(log).assign(**{"Temperature T2 / degC": 75.0}).to_csv(log, index=False)
    cellgrade.write_features(logs, "pulse", tmp_path / "f.parquet", cells=cells)
    rows = pd.read_parquet(tmp_path / "f.parquet")
    for grades in (
        cellgrade.grade(logs, model=small_grader).grades,
        served(small_grader, tmp_path).predict(rows),
    ):
        assert grades["decision"].tolist() == ["quarantine"] * 4


def test_a_served_grader_of_another_kind_keeps_hazards(tmp_path, quick_params):
    cellgrade.simulate(tmp_path / "logs", kind="cycle", cells=8)
    cellgrade.train(tmp_path / "logs", tmp_path / "g", kind="partial-ic", params=quick_params)
    cellgrade.write_features(tmp_path / "logs", "partial-ic", tmp_path / "f.parquet")
    rows = pd.read_parquet(tmp_path / "f.parquet").drop(columns="hazard")[:4]
    rows = rows.assign(Hazard=["leaking", "no", None, ""], temperature_c=[25, 25, 25, 75])
    decisions = served(tmp_path / "g", tmp_path).predict(rows)["decision"]
    assert decisions.eq("quarantine").tolist() == [True, False, False, True]
