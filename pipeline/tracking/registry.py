"""A grader as a logged model that carries our code, and its versions in the model registry."""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path
from typing import Any

from cellgrade.models.grader import Grader
from cellgrade.pipeline.graders.mlflow_store import local_store
from cellgrade.pipeline.serving import copy_code, model_arguments

_ALIAS = "champion"


def log_model(client: Any, run: Any, grader: Grader) -> Any:
    """Log the grader, with our code, as an output of this run."""
    from mlflow.entities import LoggedModelOutput

    run_id = run.info.run_id
    logged = client.create_logged_model(run.info.experiment_id, "grader", run_id)
    if folder := _local_folder(logged):
        _save_model(folder, grader, logged)  # in place, which saves copying hundreds of files
    else:
        with tempfile.TemporaryDirectory() as scratch:
            _save_model(Path(scratch), grader, logged)
            client.log_model_artifacts(logged.model_id, scratch)
    client.log_outputs(run_id, [LoggedModelOutput(logged.model_id, 0)])
    return client.finalize_logged_model(logged.model_id, "READY")


def _local_folder(model: Any) -> Path | None:
    """Where a logged model's files are, if that is a folder and no server keeps them."""
    place = Path(model.artifact_location)
    return place if local_store() and place.is_absolute() else None


def _save_model(folder: Path, grader: Grader, logged: Any) -> None:
    import mlflow.pyfunc
    from mlflow.models import Model

    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        # MLflow asks for an example of the input, which would be a row of someone's data.
        warnings.filterwarnings("ignore", ".*input example")
        saved, empty_package = Path(scratch, "grader"), Path(scratch, "cellgrade")
        saved.mkdir()
        empty_package.mkdir()
        grader.save(saved)
        mlflow.pyfunc.save_model(
            str(folder),
            code_paths=[str(empty_package)],  # makes `code/cellgrade`, which is filled below
            mlflow_model=Model(run_id=logged.source_run_id, model_id=logged.model_id),
            **model_arguments(grader, saved),
        )
    copy_code(grader, folder / "code")


def find_version(client: Any, name: str, run: Any, code: str) -> Any | None:
    """The version that was made from this run with this code, if its model is still there."""
    from mlflow.exceptions import MlflowException

    wanted = f"name = '{name}' and run_id = '{run.info.run_id}'"
    for version in client.search_model_versions(wanted):
        if version.tags.get("code") == code:
            try:
                model = client.get_logged_model(version.source.removeprefix("models:/"))
            except MlflowException:
                continue
            folder = _local_folder(model)
            if folder is None or (folder / "MLmodel").is_file():
                return version
    return None


def add_version(client: Any, name: str, model: Any, origin: str, code: str) -> Any:
    """Register a logged model. `code` is the digest by which `find_version` knows it again."""
    if not client.search_registered_models(f"name = '{name}'"):
        client.create_registered_model(name)
    tags = {"origin": origin, "code": code}
    return client.create_model_version(
        name, model.model_uri, model.source_run_id, tags, model_id=model.model_id
    )


def set_champion(client: Any, version: Any, replace_real: bool) -> bool:
    """Give the version the alias. False where a real grader keeps it from a simulated one."""
    current = client.get_registered_model(version.name).aliases.get(_ALIAS)
    if str(current) == str(version.version):
        return True
    if current and version.tags["origin"] == "simulated" and not replace_real:
        holder = client.get_model_version(version.name, current)
        if holder.tags.get("origin") == "real":
            return False
    client.set_registered_model_alias(version.name, _ALIAS, version.version)
    return True
