"""A project made by `cellgrade init`, run by the real `dvc` and read by the real MLflow."""

import json
import os
import re
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from importlib import metadata
from pathlib import Path
from unittest import mock

import joblib
import pandas as pd
import psutil
import pytest
import requests
import yaml

from cellgrade.models.grader import Grader
from cellgrade.pipeline.serving import copy_code
from cellgrade.pipeline.simulate import simulate
from cellgrade.pipeline.stages import plan

PARAMS = """\
train:
  learners: [ridge, lightgbm, logistic-classifier]
  trials: 2
  inner_folds: 2
  folds: 2
  any_bench: false
evaluate: {repurpose_risk: 0.1}
tasks:
  pulse-nmc-2.1ah:
    source: {name: pulsebat, chemistry: NMC, nominal_ah: 2.1}
    features: pulse
    published: random-forest
  lmo:
    source: {name: pulsebat, chemistry: LMO, nominal_ah: 10}
    features: pulse
    train: {threshold: 0.8, learners: [ridge]}
"""
TASK = "pulse-nmc-2.1ah"
URI = f"models:/{TASK}@champion"


def stages(output):
    return set(re.findall(r"Running stage '(.+)'", output))


def store(folder):
    from mlflow import MlflowClient

    return MlflowClient(*[f"sqlite:///{folder / 'mlflow.db'}"] * 2)


def experiment(folder, name):
    return store(folder).get_experiment_by_name(name).experiment_id


def model_folder(folder, task):
    source = store(folder).get_model_version_by_alias(task, "champion").source
    return Path(store(folder).get_logged_model(source.removeprefix("models:/")).artifact_location)


def champion(folder, task):
    return json.loads((model_folder(folder, task) / "data/grader/manifest.json").read_bytes())


def manifest(folder, task):
    return json.loads((folder / "artifacts" / task / "manifest.json").read_bytes())


def commit(folder, shell):
    for name, value in (("user.name", "test"), ("user.email", "test@example.invalid")):
        shell("git", "config", name, value, cwd=folder)
    shell("git", "add", ".", cwd=folder)
    shell("git", "commit", "-m", "Start", cwd=folder)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def built(tmp_path_factory, shell):
    folder = tmp_path_factory.mktemp("dvc") / "project"
    shell("cellgrade", "init", folder, cwd=folder.parent)
    (folder / "params.yaml").write_text(PARAMS)
    output = shell("dvc", "repro", cwd=folder)
    simulate(folder / "simulated", nominal_ah=2.1)
    return folder, output


@pytest.fixture
def project(built, tmp_path, shell, monkeypatch):
    """A copy to change. Its commands train without workers, which take seconds to start."""
    monkeypatch.setitem(shell.env, "LOKY_MAX_CPU_COUNT", "1")
    return shutil.copytree(built[0], tmp_path / "project")


@pytest.fixture
def inside(project, monkeypatch):
    """The copy as the working folder, for stages that are run in this process."""
    monkeypatch.chdir(project)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    return project


def test_without_data_it_simulates_says_so_and_then_retrains_nothing(built, shell):
    folder, output = built
    assert "SIMULATED" in output
    assert "cellgrade fetch" in output
    assert len(stages(output)) == 2 + 2 * 4
    assert re.search(r"\[6 of 8\] train@lmo; about .+ left", output)
    assert (
        json.loads((folder / f"reports/{TASK}/metrics.json").read_text())["origin"] == "simulated"
    )
    predictions = pd.read_parquet(folder / f"reports/{TASK}/predictions.parquet")
    assert (predictions.groupby("group")["fold"].nunique() == 1).all()
    assert TASK in (folder / "overview.html").read_text(encoding="utf-8")
    assert stages(shell("dvc", "repro", cwd=folder)) == {"plan", "overview"}
    assert len(store(folder).search_model_versions()) == 2
    assert not list(folder.glob(".dvc/tmp/*.socket"))
    assert "mae_points" in shell("dvc", "metrics", "show", "--json", cwd=folder)
    assert "index.html" in shell("dvc", "plots", "show", cwd=folder)
    assert "exists already" in shell("cellgrade", "init", ".", cwd=folder, status=2)


def test_an_experiment_on_a_task_reruns_only_it_and_the_champion_follows_its_revert(project, shell):
    commit(project, shell)
    output = shell("dvc", "exp", "run", "-S", "tasks.lmo.train.threshold=0.75", cwd=project)
    assert stages(output) == {"plan", "train@lmo", "evaluate@lmo", "overview"}
    assert json.loads((project / "reports/lmo/metrics.json").read_text())["threshold"] == 0.75
    assert champion(project, "lmo")["threshold"] == 0.75
    assert "tasks.lmo.train.threshold" in shell("dvc", "exp", "show", "--csv", cwd=project)
    (project / "params.yaml").write_text(PARAMS)
    assert "'train@lmo' is cached" in shell("dvc", "repro", "evaluate@lmo", cwd=project)
    assert champion(project, "lmo") == manifest(project, "lmo")
    assert manifest(project, "lmo")["threshold"] == 0.8
    assert len(store(project).search_model_versions("name = 'lmo'")) == 2


def test_an_experiment_in_a_copy_is_logged_but_takes_no_alias(project, shell):
    commit(project, shell)
    store(project).delete_registered_model("lmo")
    with mock.patch.dict(shell.env, MLFLOW_TRACKING_URI=f"sqlite:///{project / 'mlflow.db'}"):
        shell("dvc", "exp", "run", "--temp", "evaluate@lmo", cwd=project)
    assert len(store(project).search_model_versions("name = 'lmo'")) == 1
    assert store(project).get_registered_model("lmo").aliases == {}


def test_a_mistyped_parameter_stops_the_run_at_once(project, shell):
    (project / "params.yaml").write_text(PARAMS.replace("repurpose_risk", "repurpose_rsk"))
    output = shell("dvc", "repro", cwd=project, status=255)
    assert "evaluate.repurpose_rsk: unknown parameter" in output
    assert stages(output) == {"plan"}


def test_an_unfinished_fetch_is_reported(inside, caplog):
    (inside / "data/raw/pulsebat").mkdir()
    (inside / "data/raw/pulsebat/.lacking").write_text("pulsebat/LMO_10Ah_W_5000.xlsx\n")
    plan.run()
    assert "lacks pulsebat/LMO_10Ah_W_5000.xlsx" in caplog.text


def test_a_fetch_is_noticed_and_the_real_grader_becomes_champion(project, shell, real):
    shell("cellgrade", "fetch", "pulsebat", "--from", real("pulsebat").parent, cwd=project)
    assert f"train@{TASK}" in stages(shell("dvc", "repro", f"evaluate@{TASK}", cwd=project))
    workbook = real("pulsebat/NMC_2.1Ah_W_5000.xlsx")
    for name, model in (("folder", f"artifacts/{TASK}"), ("registry", URI)):
        said = shell(
            "cellgrade", "grade", workbook, "--model", model, f"--out={name}.csv", cwd=project
        )
        assert "SIMULATED" not in said
    assert (project / "folder.csv").read_bytes() == (project / "registry.csv").read_bytes()
    assert pd.read_csv(project / "folder.csv")["soh"].count() == 67


def test_a_clone_that_pulls_keeps_real_graders_until_asked(project, shell, tmp_path):
    shutil.move(project / "data/simulated/lmo/pulsebat", project / "data/raw")  # passes for real
    shell("dvc", "repro", "evaluate@lmo", cwd=project)
    shell("dvc", "remote", "add", "-d", "store", tmp_path / "remote", cwd=project)
    shell("dvc", "push", cwd=project)
    commit(project, shell)
    shell("git", "clone", project, clone := tmp_path / "clone", cwd=tmp_path)
    shell("dvc", "pull", cwd=clone)
    # The colleague has another version of a library that reads raw files.
    (other := tmp_path / "libraries/fastnda-99.dist-info").mkdir(parents=True)
    (other / "METADATA").write_text("Name: fastnda\nVersion: 99\n")
    path = os.pathsep.join(filter(None, [str(other.parent), shell.env.get("PYTHONPATH")]))
    with mock.patch.dict(shell.env, PYTHONPATH=path):
        assert stages(shell("dvc", "repro", "evaluate@lmo", cwd=clone)) == {"plan"}
    simulated = json.loads((clone / f"data/plans/{TASK}/ingest.json").read_bytes())
    assert simulated["libraries"]["fastnda"] == "99"
    assert champion(clone, "lmo") == manifest(clone, "lmo") == manifest(project, "lmo")
    assert manifest(clone, "lmo")["origin"] == "real"

    (clone / "params.yaml").write_text(PARAMS + "ingest: {safety: {min_arrival_v: 2.2}}\n")
    output = shell("dvc", "repro", "evaluate@lmo", cwd=clone, status=255)
    assert "CELLGRADE_REPLACE_REAL=lmo" in output
    assert manifest(clone, "lmo")["origin"] == "real"
    assert (clone / "data/tests/lmo/tests.parquet").exists()
    with mock.patch.dict(shell.env, CELLGRADE_REPLACE_REAL="lmo"):
        shell("dvc", "repro", "evaluate@lmo", cwd=clone)
    assert champion(clone, "lmo") == manifest(clone, "lmo")
    assert manifest(clone, "lmo")["origin"] == "simulated"


def test_a_moved_project_and_a_deleted_experiment_are_mended(inside, built, caplog):
    store(inside).delete_experiment(experiment(inside, "lmo (simulated)"))
    plan.run()
    assert "restored" in caplog.text
    with closing(sqlite3.connect(inside / "mlflow.db")) as database:
        assert str(built[0]) not in "".join(database.iterdump())
    assert len(store(inside).search_model_versions("name = 'lmo'")) == 1
    shutil.rmtree(inside / "mlruns")
    plan.run()
    assert champion(inside, "lmo") == manifest(inside, "lmo")


def test_a_project_moved_without_its_mlruns_writes_nothing_to_the_old_place(inside, monkeypatch):
    plan.run()
    moved = shutil.move(inside, inside.with_name("moved"))
    shutil.rmtree(moved / "mlruns")
    monkeypatch.chdir(moved)
    plan.run()
    assert not inside.exists()
    assert model_folder(moved, "lmo").is_relative_to(moved)
    assert champion(moved, "lmo") == manifest(moved, "lmo")


def test_a_stopped_tracking_server_stops_the_run_before_any_work(project, shell):
    address = f"http://user:secret@127.0.0.1:{free_port()}"
    with mock.patch.dict(shell.env, MLFLOW_TRACKING_URI=address, no_proxy="127.0.0.1"):
        output = shell("dvc", "repro", cwd=project, status=255)
    assert "does not answer: start it" in output
    assert "secret" not in output
    assert stages(output) == {"plan"}


def test_mlflow_has_comparable_runs_nested_trials_and_the_card(built):
    client = store(built[0])
    assert client.get_experiment_by_name(TASK) is None
    found = client.search_runs([experiment(built[0], f"{TASK} (simulated)")])
    runs = {run.info.run_name.removesuffix(" #1 (simulated)"): run for run in found}
    assert all(run.data.tags["origin"] == "simulated" for run in found)
    assert all(run.inputs.dataset_inputs for run in found)
    for name in ("blend", "median", "published", "ridge", "lightgbm"):
        assert {"mae_points", "rmse_points", "auc", "brier"} <= set(runs[name].data.metrics)
    blend, trial = runs["blend"].info, runs["lightgbm trial 2"]
    version = manifest(built[0], TASK)["libraries"]["lightgbm"]
    assert runs["blend"].data.tags["library.lightgbm"] == version == metadata.version("lightgbm")
    assert trial.data.tags["mlflow.parentRunId"] == runs["lightgbm"].info.run_id
    assert blend.start_time < trial.info.start_time < trial.info.end_time < blend.end_time
    assert "times" not in (built[0] / f"data/fits/{TASK}/record.json").read_text()
    logged = {file.path for file in client.list_artifacts(blend.run_id)}
    assert {"card.md", "diagnostics.png", "data_hashes.json"} <= logged
    assert client.get_model_version_by_alias(TASK, "champion").run_id == blend.run_id
    (whole,) = client.search_runs([experiment(built[0], "all tasks (simulated)")])
    assert whole.data.metrics[f"{TASK}/mae_points"] == runs["blend"].data.metrics["mae_points"]


def test_a_logged_model_carries_the_code_that_grades(built, shell):
    model = model_folder(built[0], TASK)
    assert "cellgrade" not in (model / "requirements.txt").read_text()
    script = (
        "import sys, mlflow, pandas\n"
        "model = mlflow.pyfunc.load_model(sys.argv[1])\n"
        "assert model.predict(pandas.read_csv('simulated/pulse_tests.csv'))['soh'].notna().all()\n"
        "ours = [m for name, m in sys.modules.items() if name.startswith('cellgrade')]\n"
        "assert all(m.__file__.startswith(sys.argv[1]) for m in ours)\n"
        "assert sys.modules['cellgrade.pipeline.graders'].shipped_graders()"
    )
    shell("python", "-c", script, model, cwd=built[0])


@pytest.mark.skipif(os.name == "nt", reason="ends a process group")
def test_mlflow_serves_the_same_grades_as_the_command(built, shell, tmp_path):
    folder, table = built[0], pd.read_csv(built[0] / "simulated/pulse_tests.csv")
    table.loc[3, "u5"] = 3700
    table.to_parquet(tmp_path / "tests.parquet")
    arguments = (tmp_path / "tests.parquet", "--model", URI, "--out", tmp_path / "grades.parquet")
    shell("cellgrade", "grade", *arguments, cwd=folder, status=1)
    port = free_port()
    server = subprocess.Popen(
        f"mlflow models serve -m {URI} --env-manager local --host 127.0.0.1 --port {port}".split(),
        cwd=folder,
        env=shell.env | {"MLFLOW_TRACKING_URI": "sqlite:///mlflow.db"},
        start_new_session=True,
    )
    try:
        session = requests.Session()
        session.trust_env = False
        body = {"dataframe_split": table.to_dict("split", index=False)}
        for _ in range(1200):
            try:
                answer = session.post(f"http://127.0.0.1:{port}/invocations", json=body, timeout=60)
                break
            except requests.ConnectionError:
                assert server.poll() is None
                time.sleep(0.1)
    finally:
        os.killpg(server.pid, signal.SIGTERM)
        server.wait()
    served = pd.DataFrame(answer.json()["predictions"]).drop(columns=["source", "reason"])
    expected = pd.read_parquet(tmp_path / "grades.parquet")[served.columns]
    pd.testing.assert_frame_equal(served, expected)
    assert served["decision"][3] == "rejected"


@pytest.mark.parametrize("warm", ["1", "0"])
def test_a_learner_edited_after_the_plan_stops_the_training(project, shell, tmp_path, warm):
    code = copy_code(Grader.load(project / "artifacts/lmo"), tmp_path / "code")
    edit = f"echo 'LIMIT = 0' >> {code / 'models/learners/linear.py'}"
    pipeline = yaml.safe_load((project / "dvc.yaml").read_text())
    pipeline["stages"]["plan"]["cmd"] = ["cellgrade stage plan", edit]
    (project / "dvc.yaml").write_text(yaml.safe_dump(pipeline))
    (project / "params.yaml").write_text(PARAMS.replace("threshold: 0.8", "threshold: 0.7"))
    shutil.rmtree(project / "artifacts")  # spares the plan its visit to MLflow
    with mock.patch.dict(shell.env, PYTHONPATH=str(code.parent), CELLGRADE_STAGE_SERVER=warm):
        output = shell("dvc", "repro", "train@lmo", cwd=project, status=255)
    assert stages(output) == {"plan", "train@lmo"}
    assert "models/learners/linear.py changed after this run was planned" in output


@pytest.mark.skipif(os.name == "nt" or joblib.cpu_count() < 2, reason="needs SIGKILL and workers")
def test_killing_the_process_that_trains_ends_its_workers(project):
    script = "from cellgrade.pipeline.stages import train; train.run('lmo'); input('trained\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], cwd=project, **pipes) as process:
        assert process.stdout.readline() == b"trained\n"
        workers = psutil.Process(process.pid).children()
        process.kill()
    assert len(workers) >= 2
    for _ in range(600):
        if not (left := list(filter(is_alive, workers))):
            break
        time.sleep(0.05)
    for worker in left:
        worker.kill()
    assert left == []
