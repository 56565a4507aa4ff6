"""Tuning one learner on inner folds, with Optuna."""

from __future__ import annotations

import os
import random
import tempfile
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cellgrade.models.learner import Learner
from cellgrade.models.predictors import Array
from cellgrade.readers.errors import CellgradeError

#: Names a database in which Optuna keeps its studies. A variable, as the URL may hold a password.
STORAGE_VARIABLE = "CELLGRADE_OPTUNA_STORAGE"
#: About half of the trials, and at most so many, are drawn at random before the search narrows.
_MOST_RANDOM_TRIALS = 10
_TRIES_TO_OPEN = 4
_SQLITE_WAIT_S = 60  # for another fold's write


@dataclass(frozen=True)
class Trial:
    settings: dict[str, float]
    loss: float
    #: When it began and ended, in seconds since 1970.
    times: tuple[float, float] | None = field(default=None, compare=False)


@cache
def _storage(url: str) -> Any:
    """The database. Whoever opens a new one makes its tables, and two who do so at once collide:
    folds on this machine take turns, and a collision with another machine is tried again."""
    from filelock import FileLock
    from optuna.storages import RDBStorage

    user = os.getuid() if os.name == "posix" else ""  # elsewhere the folder is the user's own
    patient = {"connect_args": {"timeout": _SQLITE_WAIT_S}} if url.startswith("sqlite") else {}
    with FileLock(Path(tempfile.gettempdir(), f"cellgrade-optuna-{user}.lock")):
        for attempt in range(_TRIES_TO_OPEN):
            time.sleep(attempt * random.random())
            try:
                return RDBStorage(url, engine_kwargs=patient)
            except Exception as error:  # each database driver has its own
                cause = str(error).replace(url, "it").partition("\n")[0]
    raise CellgradeError(f"cannot open the database that {STORAGE_VARIABLE} names: {cause}")


def tune(
    name: str,
    learner: Learner,
    try_out: Callable[[dict[str, float]], tuple[float, Array]],
    trials: int,
    seed: int,
) -> tuple[list[Trial], Array]:
    """All trials, and the held-out predictions of the best. `try_out` gives a loss and those."""
    done: list[Trial] = []
    best_predictions: Array = np.empty(0)

    def run(settings: dict[str, float]) -> float:
        nonlocal best_predictions
        started = time.time()
        loss, predicted = try_out(settings)
        if all(loss < trial.loss for trial in done):
            best_predictions = predicted
        done.append(Trial(settings, loss, (started, time.time())))
        return loss

    if not learner.ranges or trials == 1:
        run(learner.start())
        return done, best_predictions

    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    url = os.environ.get(STORAGE_VARIABLE)
    random_trials = min(_MOST_RANDOM_TRIALS, trials // 2 + 1)
    study = optuna.create_study(
        storage=_storage(url) if url else None,
        study_name=f"cellgrade-{name}-{uuid.uuid4().hex[:12]}",
        sampler=optuna.samplers.TPESampler(seed=seed, n_startup_trials=random_trials),
    )

    def objective(trial: optuna.Trial) -> float:
        settings = {
            setting: trial.suggest_float(setting, span.low, span.high, log=True)
            for setting, span in learner.ranges.items()
        }
        return run(settings)

    study.enqueue_trial(learner.start())
    study.optimize(objective, n_trials=trials)
    return done, best_predictions
