"""A plan names all the code that its stage runs, and the stage runs no other. Simulated cells."""

import ast
import cProfile
import os
import shutil
import sys
from contextlib import chdir
from functools import partial
from importlib import import_module, metadata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from joblib import parallel_config

from cellgrade.features import sets
from cellgrade.pipeline import libraries
from cellgrade.pipeline.source_files import source_files, was_touched
from cellgrade.pipeline.stages import fingerprint, plan, read_plan
from cellgrade.pipeline.stages.syntax_hash import syntax_hash
from cellgrade.readers.errors import CellgradeError

ROOT = Path(__file__).parents[3]
STAGES = ("ingest", "featurize", "train", "evaluate")
OWN_TASKS = {
    "any-pulse": {"source": {"name": "folder", "path": "hppc"}, "features": "any-pulse"},
    "table": {"source": {"name": "folder", "path": "meter.csv"}, "features": "table"},
}
QUICK = {"learners": ["ridge"], "trials": 1, "folds": 2, "inner_folds": 2, "repeats": 1}


def name_of(block):
    return block if isinstance(block, str) else block["name"]


def one_task_of_each_kind():
    """From `params.yaml`, so that a new kind of features or of target is covered at once."""
    chosen = {}
    for name, task in yaml.safe_load((ROOT / "params.yaml").read_bytes())["tasks"].items():
        kind = (name_of(task["features"]), task.get("target") == "life")
        chosen.setdefault(kind, (name, task))
    tasks = dict(chosen.values()) | OWN_TASKS
    return {name: task | {"train": task.get("train", {}) | QUICK} for name, task in tasks.items()}


TASKS = one_task_of_each_kind()
PULSE = next(name for name, task in TASKS.items() if task["features"] == "pulse")


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planned")
    shutil.copytree(ROOT / "tests/fixtures/cases/hppc8", folder / "data/raw/hppc")
    soh = np.linspace(0.6, 1, 12)
    sheet = {"cell_id": list("abcdefghijkl"), "nominal_ah": 2.5, "capacity_ah": 2.5 * soh}
    sheet["IR (mΩ)"] = 20 / soh + np.resize([0.9, -1.3, 0.2], 12)
    pd.DataFrame(sheet).to_csv(folder / "data/raw/meter.csv", index=False)
    params = {"train_simulated": {"any_bench": True}, "tasks": TASKS}
    (folder / "params.yaml").write_text(yaml.safe_dump(params))
    with chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        plan.run()
    return folder


@pytest.fixture
def run(planned, monkeypatch):
    """Runs a stage on few cells, wholly in this process, without MLflow or a picture's pixels."""
    monkeypatch.chdir(planned)
    modules = {stage: import_module(f"cellgrade.pipeline.stages.{stage}") for stage in STAGES}
    in_this_process = partial(parallel_config, "sequential")
    monkeypatch.setattr(modules["train"], "joblib_without_orphans", in_this_process)
    monkeypatch.setattr("cellgrade.pipeline.stages.register.register", lambda tasks: None)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_: None)
    for data_set in ("sdu", "pulsebat", "zhu"):
        monkeypatch.setattr(f"cellgrade.pipeline.datasets.{data_set}.simulated._CELLS", 14)
    return lambda stage, task: modules[stage].run(task)


def files_run_by(function, *arguments):
    """Each of our files in which a function was called."""
    with cProfile.Profile(builtins=False, subcalls=False) as profile:
        function(*arguments)
    called = {entry.code.co_filename for entry in profile.getstats()}
    return {name for name, path in source_files().items() if str(path) in called}


def test_every_kind_of_features_is_traced():
    assert {name_of(task["features"]) for task in TASKS.values()} == set(sets.NAMES)


@pytest.mark.parametrize("task", TASKS)
def test_a_plan_names_all_the_code_that_its_stage_runs(run, task):
    # The check of the plan runs in every stage, and the progress bar in one.
    checking = {"pipeline/source_files.py", "pipeline/libraries.py", *fingerprint.BYSTANDERS}
    for stage in STAGES:
        ran = files_run_by(run, stage, task)
        assert f"pipeline/stages/{stage}.py" in ran
        assert ran - checking - set(read_plan(f"{task}/{stage}")["code"]) == set(), stage


def test_a_stage_does_not_depend_on_code_that_it_cannot_reach(run):
    def users(file):
        assert file in source_files()
        return [stage for stage in STAGES if file in read_plan(f"{PULSE}/{stage}")["code"]]

    assert users("pipeline/datasets/pulsebat/reader.py") == ["ingest"]
    assert users("models/learners/neural.py") == ["train", "evaluate"]
    assert users("pipeline/reports/card.py") == ["evaluate"]
    assert users("pipeline/reports/templates/page.html") == ["evaluate"]
    assert users("features/pulse/find.py") == list(STAGES)
    for file in ("features/eis.py", "pipeline/datasets/sdu/reader.py", "pipeline/tracking/runs.py"):
        assert users(file) == []
    assert users("pipeline/match.py") == users("pipeline/grade.py") == []


def test_a_plan_names_every_library_that_can_shape_its_result(run):
    # These check values, share out work, or write files that no stage reads a number from.
    harmless = {"pydantic", "joblib", "distributed", "threadpoolctl", "filelock"}
    harmless |= {"jinja2", "xlsxwriter"}
    for task in TASKS:
        for stage in STAGES:
            planned = read_plan(f"{task}/{stage}")
            named = {libraries.LIBRARIES[name] for name in planned["libraries"]}
            imported = fingerprint.imported_packages(list(planned["code"]))
            assert imported - sys.stdlib_module_names - harmless - {"cellgrade"} == named
    of_training = read_plan(f"{PULSE}/train")["libraries"]
    assert of_training["lightgbm"] == metadata.version("lightgbm")
    assert of_training["xgboost"] == import_module("xgboost").__version__
    assert libraries.training_versions().items() <= of_training.items()


@pytest.mark.parametrize(
    ("stage", "midway", "output"),
    [
        ("ingest", "ingest.Request", "data/tests/table"),
        ("featurize", "featurize.write_table", None),
        ("train", "train.fit", "data/fits/table"),
        ("evaluate", "evaluate.finish", "artifacts/table"),
    ],
)
def test_an_edit_that_is_undone_while_a_stage_runs_fails_it(
    run, stage, midway, output, tmp_path, monkeypatch
):
    for earlier in STAGES[: STAGES.index(stage)]:
        run(earlier, "table")
    if output:
        shutil.rmtree(output, ignore_errors=True)
    file = Path(shutil.copy(source_files()["features/table.py"], tmp_path))
    monkeypatch.setitem(source_files(), "features/table.py", file)
    assert not was_touched(file)
    module, name = midway.split(".")
    module = import_module(f"cellgrade.pipeline.stages.{module}")
    work = getattr(module, name)

    def edited_meanwhile(*arguments, **options):
        text, status = file.read_bytes(), file.stat()
        while file.stat().st_ctime_ns == status.st_ctime_ns:  # the clock may be coarse
            file.write_bytes(text + b"LIMIT = 0\n")
        file.write_bytes(text)
        os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
        return work(*arguments, **options)

    monkeypatch.setattr(module, name, edited_meanwhile)
    with pytest.raises(CellgradeError, match=r"features/table\.py changed after this run was"):
        run(stage, "table")
    assert not (output and Path(output).exists())


def test_a_stage_refuses_another_version_of_a_library_than_planned(run):
    planned = read_plan(f"{PULSE}/train")
    fingerprint.check_as_planned(planned)
    planned["libraries"]["lightgbm"] = "0.1"
    with pytest.raises(CellgradeError, match="lightgbm changed after"):
        fingerprint.check_as_planned(planned)


def test_comments_and_layout_change_no_hash_and_code_does():
    same = ['"""One."""\nx = 1', '"""Two."""\n\nx = (1)  # why', "x = 1"]
    others = ["x = 2", "x = 1.0", "x = True", "x = '1'", "y = 1", "x = f'{a}b'", "x = f'b{a}'"]
    assert len({syntax_hash(ast.parse(text)) for text in same}) == 1
    assert len({syntax_hash(ast.parse(text)) for text in ["x = 1", *others]}) == 1 + len(others)


def test_the_hash_is_the_same_on_every_python():
    """Pythons 3.11, 3.12 and 3.13 each give this value, though not the same tree or text."""
    text = """
class Cell:
    def label(self, row, width=None, *rest):
        for a, b in row:
            yield f"{row['id']!r:>{width}} " "Ω\\n" f'{a:.{b}f}{"%"}{{}}{b=}' "🩷"
"""
    assert syntax_hash(ast.parse(text)) == "10c00ac1cfb65494"
