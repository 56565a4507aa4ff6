"""The connection to MLflow's store, and graders taken from it."""

from __future__ import annotations

import logging
import os
import socket
import sqlite3
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import product
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from cellgrade.models.grader import MANIFEST
from cellgrade.readers.errors import CellgradeError

os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")  # read when MLflow is imported

_STORE = Path("mlflow.db")
_FILES = "mlruns"  # the folder beside a SQLite store that holds its models and plots
_ADDRESS = "MLFLOW_TRACKING_URI"
_SQLITE = "sqlite:///"
_ANSWER_S = 10
_DATABASE_PORTS = {"postgresql": 5432, "mysql": 3306, "mssql": 1433}
#: Where a SQLite store keeps absolute paths.
_PATHS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "storage_location"),
    ("model_versions", "source"),
)


def _address() -> str:
    return os.environ.get(_ADDRESS) or _SQLITE + _STORE.resolve().as_posix()


def local_store() -> Path | None:
    """The SQLite file, where the store is one."""
    address = _address().partition("?")[0]
    return Path(address.removeprefix(_SQLITE)).resolve() if address.startswith(_SQLITE) else None


def check_reachable() -> None:
    """Say at once that a server is down. MLflow itself would try for minutes, in silence."""
    parts = urlsplit(_address())
    try:
        if parts.scheme in ("http", "https"):
            import requests

            # Any answer will do, and certificates are for MLflow's own settings to judge.
            with suppress(requests.exceptions.SSLError):
                requests.get(f"{_address().rstrip('/')}/health", timeout=_ANSWER_S)
        elif parts.hostname and (port := _DATABASE_PORTS.get(parts.scheme.partition("+")[0])):
            socket.create_connection((parts.hostname, parts.port or port), _ANSWER_S).close()
    except (OSError, ValueError) as error:
        raise CellgradeError(
            f"the MLflow server at {parts.scheme}://{parts.netloc.rpartition('@')[2]} does not "
            f"answer: start it, or unset {_ADDRESS} to use {_STORE} in this folder"
        ) from error


def new_artifact_location() -> str | None:
    """A folder for an experiment's files beside a SQLite store. A server chooses for itself."""
    store = local_store()
    return str(store.parent / _FILES / uuid.uuid4().hex[:8]) if store else None


def keep_beside_store(experiment: Any) -> None:
    """Send an experiment's new files to the `mlruns/` beside a SQLite store, not to an earlier one.

    `follow_move` cannot tell that a store has moved if its `mlruns/` did not come along.
    """
    store, place = local_store(), experiment.artifact_location
    if store is None or urlsplit(place).scheme not in ("", "file"):
        return
    folder = Path(url2pathname(urlsplit(place).path) if place.startswith("file:") else place)
    if folder.parent.name == _FILES and folder.parent != store.parent / _FILES:
        with _database(store) as database:
            database.execute(
                "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                (str(store.parent / _FILES / folder.name), experiment.experiment_id),
            )


@contextmanager
def _database(store: Path) -> Iterator[sqlite3.Connection]:
    """One transaction on the SQLite file. MLflow has no call that changes a path."""
    with closing(sqlite3.connect(store, timeout=_ANSWER_S)) as database, database:
        yield database


def follow_move() -> None:
    """Point a SQLite store at the `mlruns/` beside it, if the two were moved or copied here."""
    store = local_store()
    if store is None or not store.is_file():
        return
    with _database(store) as database:
        tables = [name for (name,) in database.execute("SELECT name FROM sqlite_master")]
        if "logged_models" not in tables:
            return
        moves = {}
        for (place,) in database.execute("SELECT artifact_location FROM logged_models"):
            old, folder, rest = place.rpartition(f"/{_FILES}/")
            new = store.parent.as_uri() if old.startswith("file:") else store.parent.as_posix()
            # A model's folder has a unique name, so one that is found here is that very model's.
            if folder and old != new and (store.parent / _FILES / rest).is_dir():
                moves[old + folder] = new + folder
        for (old, new), (table, column) in product(moves.items(), _PATHS):
            database.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE substr({column}, 1, length(:old)) = :old",
                {"old": old, "new": new},
            )


@contextmanager
def connected(doing: str) -> Iterator[Any]:
    """MLflow, pointed at the store; its failures become messages."""
    check_reachable()
    # For a server that stops later on: seconds of retries, not minutes.
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
    import mlflow
    from mlflow.exceptions import MlflowException
    from sqlalchemy.exc import SQLAlchemyError

    for name in ("mlflow", "alembic"):
        logging.getLogger(name).setLevel(logging.ERROR)
    stated = os.environ.get(_ADDRESS) or None
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")  # two lines a run
    mlflow.set_tracking_uri(_address())
    try:
        follow_move()
        yield mlflow
    except (MlflowException, OSError, SQLAlchemyError, sqlite3.Error) as error:
        raise CellgradeError(f"MLflow could not {doing}: {error}") from error
    finally:
        mlflow.set_tracking_uri(stated)  # it sets the variable, which would pass for the user's


def download_grader(uri: str, folder: Path) -> Path:
    """The folder of the grader inside a logged model. None of the model's code is run."""
    if uri.startswith(("models:", "runs:")) and not (os.environ.get(_ADDRESS) or _STORE.exists()):
        raise CellgradeError(
            f"cannot find {uri}: there is no {_STORE} here, and {_ADDRESS} is not set"
        )
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    with connected(f"give {uri}") as mlflow:
        mlflow.artifacts.download_artifacts(uri, dst_path=str(folder))
    # The code that a model carries holds the shipped graders too.
    own = (path for path in folder.rglob(MANIFEST) if not path.match("pipeline/graders/*/*"))
    found = next(own, None)
    if found is None:
        raise CellgradeError(f"{uri} is not a cellgrade grader: it has no {MANIFEST}")
    return found.parent
