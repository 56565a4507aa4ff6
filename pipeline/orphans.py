"""Worker processes that end with the process that started them, even if that one is killed."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable
from typing import Any

_POLL_S = 0.5


def end_with(parent: int) -> None:
    """In a worker: end this process as soon as the one with this id is gone."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_S)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def joblib_without_orphans() -> Any:
    """A context in which joblib starts such workers. Its own would outlive a killed parent."""
    from joblib import parallel_config
    from joblib.parallel import LokyBackend

    class Backend(LokyBackend):
        def configure(self, *arguments: Any, **options: Any) -> int:
            callers = (options.get("initializer"), options.get("initargs", ()))
            options |= {"initializer": _start_worker, "initargs": (os.getpid(), *callers)}
            return super().configure(*arguments, **options)

    return parallel_config(Backend())


def _start_worker(
    parent: int, initializer: Callable[..., None] | None, arguments: tuple[Any, ...]
) -> None:
    end_with(parent)
    if initializer:
        initializer(*arguments)
