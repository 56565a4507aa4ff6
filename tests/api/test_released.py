"""What the release of format 1 named in its manual, and what its users stored."""

import os
import re
import sqlite3
import zipfile
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
from typer.main import get_command

import cellgrade
from cellgrade.pipeline.cli.commands import app
from cellgrade.pipeline.params import read_tasks

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1"
TESTS = FORMAT_1 / "simulated_tests.csv"
PATHS = [
    "readers.files.read_file",
    "readers.hints.Hints",
    "readers.schema.Recording",
    "readers.schema.Tests",
    "features.pulse.FEATURES",
    "features.sets.FeatureSet",
    "features.steps.find_steps",
    "features.safety.SafetyLimits",
    "models.grader.Grader",
    "models.learners.LEARNERS",
    "pipeline.cli.main",
    "pipeline.grade.grade",
    "pipeline.train.train",
    "pipeline.suggest.suggest",
    "pipeline.match.match",
    "pipeline.convert.convert",
    "pipeline.fetch.fetch",
    "pipeline.simulate.simulate",
    "pipeline.features.write_features",
    "pipeline.catalogue.list_graders",
    "pipeline.catalogue.load_grader",
    "pipeline.project.init_project",
    "pipeline.extract.extract_file",
    "pipeline.fitting.fit",
    "pipeline.judging.finish",
    "pipeline.assess.assess",
    "pipeline.verdicts.verdicts",
    "pipeline.serving._load_pyfunc",
    "experiments.pack_matching.main",
    "experiments.pack_fade.main",
]
READING = """nominal-ah series-count time-column voltage-column current-column time-unit
voltage-unit current-unit current-sign encoding decimal day-first sheet"""
OPTIONS = {
    "grade": "model out per-test cells threshold repurpose-risk recycle-risk report scheduler "
    + READING,
    "train": f"out base kind cells threshold trials horizon params {READING}",
    "suggest": f"count model out cells {READING}",
    "features": f"out kind cells {READING}",
    "convert": f"out {READING}",
    "match": "series parallel out",
    "fetch": "from",
    "simulate": "out kind form cells chemistry nominal-ah seed",
    **dict.fromkeys(["models", "init", "stage"], ""),
}


def assert_same(grades, name):
    """The estimates are the release's. The campaign allowance widens every interval."""
    released = pd.read_csv(FORMAT_1 / name)
    estimates = released.drop(columns=["soh_low", "soh_high", "p_repurpose", "decision"])
    pd.testing.assert_frame_equal(grades[estimates.columns], estimates, atol=2e-4, rtol=0)
    assert (released["soh_low"] - grades["soh_low"]).between(0.03, 0.05).all()
    assert (grades["soh_high"] - released["soh_high"]).between(0.03, 0.05).all()
    assert ((grades["decision"] == released["decision"]) | (grades["decision"] == "retest")).all()


@pytest.mark.parametrize("path", PATHS)
def test_an_import_path_still_works(path):
    module, _, name = path.rpartition(".")
    assert hasattr(import_module(f"cellgrade.{module}"), name)


@pytest.mark.parametrize("command", OPTIONS)
def test_a_command_keeps_its_options(command):
    has = {flag for option in get_command(app).commands[command].params for flag in option.opts}
    assert {f"--{name}" for name in OPTIONS[command].split()} <= has


@pytest.mark.parametrize("tests", [TESTS, FORMAT_1 / "simulated_features.parquet"])
def test_its_grader_gives_the_same_estimates_of_its_tests_and_its_feature_table(tests):
    assert_same(cellgrade.grade(tests, model=FORMAT_1 / "grader").grades, "simulated_grades.csv")


def test_the_steps_of_its_flow_diagram_still_chain():
    from cellgrade.pipeline.assess import assess
    from cellgrade.pipeline.verdicts import verdicts

    graders = [cellgrade.load_grader(FORMAT_1 / "grader")]
    table = pd.read_parquet(FORMAT_1 / "simulated_features.parquet")
    assert_same(verdicts(assess(table, graders, chosen=True), graders), "simulated_grades.csv")


def test_its_params_are_read():
    tasks = read_tasks(FORMAT_1 / "params.yaml")
    assert tasks["pulse-lmo-10ah"].source_options.nominal_ah == 10
    assert tasks["sdu-survival"].training.threshold == 0.6


@pytest.fixture
def store(tmp_path, monkeypatch):
    """Its MLflow store. The archive has the database as SQL, with @ROOT@ for the project."""
    with zipfile.ZipFile(FORMAT_1 / "simulated_mlflow_store.zip") as archive:
        archive.extractall(tmp_path)
    for path in (tmp_path / "mlflow.sql", *tmp_path.rglob("MLmodel")):
        path.write_text(path.read_text("utf-8").replace("@ROOT@", tmp_path.as_posix()), "utf-8")
    database = sqlite3.connect(tmp_path / "mlflow.db")
    database.executescript((tmp_path / "mlflow.sql").read_text("utf-8"))
    database.close()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path.as_posix()}/mlflow.db")


def test_its_mlflow_store_opens_after_a_move(store, tmp_path, monkeypatch):
    (moved := tmp_path / "moved here").mkdir()
    for name in ("mlflow.db", "mlruns"):
        (tmp_path / name).rename(moved / name)
    monkeypatch.chdir(moved)
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    grades = cellgrade.grade(TESTS, model="models:/stored@champion").grades
    assert_same(grades, "simulated_store_grades.csv")
    assert "MLFLOW_TRACKING_URI" not in os.environ


def test_its_mlflow_store_gives_the_same_estimates(store, caplog):
    uri = "models:/stored@champion"
    assert_same(cellgrade.grade(TESTS, model=uri).grades, "simulated_store_grades.csv")
    import mlflow

    assert_same(
        mlflow.pyfunc.load_model(uri).predict(pd.read_csv(TESTS)), "simulated_store_grades.csv"
    )
    assert re.search("signature hides .*hazard", caplog.text)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (FORMAT_1 / "grader", "simulated_grades.csv"),
        ("models:/stored@champion", "simulated_store_grades.csv"),
    ],
)
def test_without_the_allowance_its_intervals_odds_and_verdicts_are_the_same_too(
    store, no_campaign_allowance, model, name
):
    released = pd.read_csv(FORMAT_1 / name)
    grades = cellgrade.grade(TESTS, model=model).grades
    pd.testing.assert_frame_equal(grades[released.columns], released, atol=2e-4, rtol=0)
