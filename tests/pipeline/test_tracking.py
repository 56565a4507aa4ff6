import io
import json
import re
import shutil
import socket
from importlib import metadata
from pathlib import Path

import pytest

from cellgrade.models.grader import Grader
from cellgrade.pipeline.catalogue import load_grader
from cellgrade.pipeline.serving import _Model
from cellgrade.pipeline.stages.register import register
from cellgrade.pipeline.tracking import log_training


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path


@pytest.fixture(scope="module")
def empty_store(tmp_path_factory):
    """To copy: MLflow takes seconds to make its tables."""
    from mlflow import MlflowClient

    path = tmp_path_factory.mktemp("store") / "empty.db"
    MlflowClient(f"sqlite:///{path.as_posix()}").search_experiments()
    return path


def test_a_training_is_logged_only_to_a_stated_address(
    small_grader, folder, empty_store, monkeypatch, caplog
):
    from mlflow import MlflowClient

    record = {"trials": {"ridge": [{"settings": {}, "loss": 0.01, "times": (100, 103)}]}}
    log_training(small_grader, record)
    assert list(folder.iterdir()) == []

    with socket.create_server(("127.0.0.1", 0)) as closed:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{closed.getsockname()[1]}")
    log_training(small_grader, record)
    assert "the grader is saved, but the MLflow server" in caplog.text

    shutil.copy(empty_store, "own.db")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder.as_posix()}/own.db")
    log_training(small_grader, record)
    client = MlflowClient()
    experiment = client.get_experiment_by_name("cellgrade train small (simulated)").experiment_id
    runs = {run.info.run_name.split()[0]: run.info for run in client.search_runs([experiment])}
    assert runs["ridge"].end_time - runs["ridge"].start_time == 3000
    logged = load_grader(f"runs:/{runs['blend'].run_id}/grader")
    assert logged.manifest == Grader.load(small_grader).manifest
    assert not client.search_registered_models()
    assert logged.manifest.libraries["scikit-learn"] == metadata.version("scikit-learn")
    tags = client.get_run(runs["blend"].run_id).data.tags
    assert tags["library.scikit-learn"] == metadata.version("scikit-learn")


def test_a_real_champion_yields_to_a_simulated_one_only_when_asked(
    small_grader, folder, empty_store, monkeypatch, caplog
):
    shutil.copy(empty_store, "mlflow.db")
    manifest = shutil.copytree(small_grader, folder / "artifacts/task") / "manifest.json"
    simulated = manifest.read_text(encoding="utf-8")
    for text in (simulated.replace('"simulated"', '"real"'), simulated):
        manifest.write_text(text, encoding="utf-8")
        register(["task"])
        assert load_grader("models:/task@champion").manifest.origin == "real"
    assert "CELLGRADE_REPLACE_REAL=task" in caplog.text
    monkeypatch.setenv("CELLGRADE_REPLACE_REAL", "all")
    register(["task"])
    assert load_grader("models:/task@champion").manifest.origin == "simulated"


def test_the_description_links_to_the_trials_of_each_study(
    small_grader, folder, empty_store, monkeypatch
):
    from mlflow import MlflowClient

    tried = [{"settings": {"alpha": alpha}, "loss": 1 / alpha} for alpha in (1, 4, 2)]
    shutil.copy(empty_store, "own.db")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder.as_posix()}/own.db")
    log_training(small_grader, {"trials": {"ridge": tried, "gaussian-process": tried[:1]}})
    client = MlflowClient()
    experiment = client.get_experiment_by_name("cellgrade train small (simulated)")
    links = re.findall(
        r"trials of ([\w-]+)\].*?Key=([\w-]+)", experiment.tags["mlflow.note.content"]
    )
    assert [learner for learner, _ in links] == ["ridge"]
    view = json.loads(experiment.tags[f"mlflow.sharedViewState.{links[0][1]}"])
    runs = client.search_runs(
        [experiment.experiment_id], view["searchFilter"], order_by=[view["orderByKey"]]
    )
    assert [run.data.params["alpha"] for run in runs] == ["4", "2", "1"]


def test_served_ids_that_a_csv_request_has_merged_are_named(small_grader, new_tests):
    from mlflow.pyfunc.scoring_server import parse_csv_input

    def as_csv(table):
        return parse_csv_input(io.StringIO(table.to_csv(index=False)))

    model, table = (
        _Model(Grader.load(small_grader)),
        new_tests[:3].assign(cell_id=["007", "7", "8"]),
    )
    for heading in ("cell_id", "Cell ID"):
        grades = model.predict(as_csv(table.rename(columns={"cell_id": heading})))
        assert grades["reason"].str.contains("007 and 7 both become 7").tolist() == [True, False]
    assert model.predict(table)["cell_id"].tolist() == ["007", "7", "8"]
    assert model.predict(as_csv(table[1:]))["cell_id"].tolist() == ["7", "8"]
    assert len(model.predict(as_csv(table), {"per_test": True})) == 3


def test_the_manual_turns_telemetry_off_before_each_of_mlflows_own_commands():
    page = (Path(__file__).parents[2] / "docs/pipeline.md").read_text(encoding="utf-8")
    examples = re.findall(r"```sh\n(.*?)```", page, re.DOTALL) + re.findall(r"`([^`\n]+)`", page)
    commands = [found for text in examples if (found := re.search(r"(?ms)(.*)^mlflow \w", text))]
    assert commands
    assert all("MLFLOW_DISABLE_TELEMETRY=true" in found[1] for found in commands)


def test_a_model_is_uploaded_whole_to_a_store_that_is_no_plain_folder(
    small_grader, folder, empty_store, monkeypatch
):
    from mlflow import MlflowClient

    shutil.copy(empty_store, "own.db")
    address, place = f"sqlite:///{folder.as_posix()}/own.db", (folder / "far").as_uri()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", address)
    MlflowClient(address).create_experiment("cellgrade train small (simulated)", place)
    log_training(small_grader, {})
    (model,) = (folder / "far").rglob("MLmodel")
    assert (model.parent / "code/cellgrade/pipeline/serving.py").is_file()
    assert (model.parent / "data/grader/weights.npz").is_file()
