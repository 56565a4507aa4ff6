"""The two kinds of worker behind `map_files`: this machine's cores, and a Dask cluster."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import sys
import time
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from cellgrade.pipeline.orphans import end_with
from cellgrade.pipeline.source_files import package_hash
from cellgrade.readers.errors import CellgradeError

FileFunction = Callable[[Path], pd.DataFrame]

_FILES_AHEAD = 8  # a worker: enough to keep it busy behind one slow file
#: Up to so many files, of up to so many bytes in all, are quicker to read than workers to start.
_FEW_IF_FORKED, _FEW_IF_SPAWNED = (4, 1e6), (30, 20e6)
_CONNECT_S = 10
_NO_WORKER_S = 60

_function: FileFunction  # set in each local worker process


class Crashed(Exception):
    """A file took down every worker that tried it."""

    def __str__(self) -> str:
        return "the process reading it died each time: the file is damaged or needs more memory"


def worth_a_pool(files: list[Path]) -> bool:
    """Whether the files outweigh the start of worker processes, which is far dearer unforked."""
    if len(files) < 2 or multiprocessing.current_process().daemon:
        return False
    few, small_bytes = _FEW_IF_FORKED if _can_fork() else _FEW_IF_SPAWNED
    return len(files) > few or sum(f.stat().st_size for f in files if f.is_file()) > small_bytes


class Cores:
    """One worker process a core."""

    def __init__(self, function: FileFunction, files: int) -> None:
        from joblib import cpu_count  # knows a container's quota

        self._function, self._count = function, min(cpu_count(), files)
        self.window = _FILES_AHEAD * self._count
        self._pool = _start_pool(function, self._count)

    def submit(self, file: Path) -> Future[pd.DataFrame]:
        try:
            return self._pool.submit(_run_here, file)
        except BrokenExecutor:
            self._pool.shutdown()
            self._pool = _start_pool(self._function, self._count)
            return self._pool.submit(_run_here, file)

    def result(self, future: Future[pd.DataFrame], file: Path) -> pd.DataFrame:
        with suppress(BrokenExecutor):
            return future.result()
        # One death fails every file in hand. Alone, a file shows whether it was the cause.
        pool = _start_pool(self._function, 1)
        try:
            return pool.submit(_run_here, file).result()
        except BrokenExecutor:
            raise Crashed from None
        finally:
            pool.shutdown()

    def check(self, idle: bool) -> None:
        """Nothing to watch: a local death shows in the results."""

    def close(self) -> None:
        self._pool.shutdown()


class Cluster:
    """The workers of a Dask scheduler, which itself gives a dead worker's files to the others."""

    def __init__(self, function: FileFunction, address: str) -> None:
        try:
            from distributed import Client
            from distributed.protocol import pickle
        except ImportError:
            raise CellgradeError(
                "a scheduler needs Dask, which is not installed: pip install 'dask[distributed]'"
            ) from None
        self._address = address
        try:
            self._client = Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise CellgradeError(
                f"no Dask scheduler answers at {address} ({error}). "
                "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786"
            ) from None
        # Workers may join at any time, so every task checks the code of the one that runs it.
        self._with_our_code = _only_with_our_code()
        try:
            self._client.run(self._with_our_code, int)  # those that are here now; `int` is no work
        except ImportError as error:
            self.close()
            raise self._other_code(error) from None
        # As a task, the function travels once, and is restored if the worker that holds it dies.
        self._function = self._submit(pickle.loads, pickle.dumps(function))
        self._worker_seen = self._checked = time.monotonic()
        self.window = _FILES_AHEAD
        self.check(idle=True)

    def submit(self, file: Path) -> Future[pd.DataFrame]:
        if self._client.status != "running":
            raise self._lost()
        # Not `get_executor`: it fails a result whose worker dies just as the result is fetched.
        local: Future[pd.DataFrame] = Future()

        def fetch(remote: Any) -> None:
            if local.set_running_or_notify_cancel():
                try:
                    local.set_result(remote.result())
                except BaseException as error:
                    local.set_exception(error)

        arguments = (self._function, file, file.absolute(), file.exists())
        self._submit(_run_there, *arguments).add_done_callback(fetch)
        return local

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._client.submit(self._with_our_code, function, *arguments, pure=False)

    def result(self, future: Future[pd.DataFrame], file: Path) -> pd.DataFrame:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            raise Crashed from None
        except CancelledError:
            raise self._lost() from None
        except ImportError as error:
            raise self._other_code(error) from None

    def check(self, idle: bool) -> None:
        """Follow the cluster's size, and give up on one that is gone or stays empty."""
        now = time.monotonic()
        if not idle and now - self._checked < 1:
            return
        self._checked = now
        if self._client.status != "running":
            raise self._lost()
        try:
            threads = sum(self._client.nthreads().values())
        except (OSError, CancelledError):
            raise self._lost() from None
        if threads:
            self._worker_seen, self.window = now, _FILES_AHEAD * threads
        elif now - self._worker_seen > _NO_WORKER_S:
            raise CellgradeError(
                f"the scheduler at {self._address} has had no worker for {_NO_WORKER_S} s. "
                f"Start one with `dask worker {self._address}`"
            )

    def close(self) -> None:
        log = logging.getLogger("distributed.client")
        was_disabled, log.disabled = log.disabled, True  # a lost scheduler would log a traceback
        try:
            with suppress(OSError):
                self._client.close()
        finally:
            log.disabled = was_disabled

    def _other_code(self, error: ImportError) -> CellgradeError:
        return CellgradeError(
            f"a worker of {self._address} cannot run this ({error}). "
            "Install the same cellgrade on every worker, and restart them"
        )

    def _lost(self) -> CellgradeError:
        return CellgradeError(f"lost the connection to the Dask scheduler at {self._address}")


def _only_with_our_code() -> Callable[..., Any]:
    """A function that calls another on a Dask worker, unless the worker has other code than ours.

    Being nested, it is sent whole, and so also runs where cellgrade is older or absent.
    """
    ours, batch = package_hash(), uuid.uuid4().hex
    if ours is None:
        raise CellgradeError("cellgrade's code has changed since this program started: restart it")

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        import socket

        try:
            from cellgrade.pipeline.inputs.workers import _hash_of_this_worker

            theirs = _hash_of_this_worker(batch)
        except ImportError:
            theirs = None
        if theirs != ours:
            raise ImportError(f"on {socket.gethostname()}, it has other code than this command")
        return function(*arguments)

    return call


@lru_cache(maxsize=16)
def _hash_of_this_worker(batch: str) -> str | None:
    """Worked out once for each batch, not for each file."""
    return package_hash()


def _can_fork() -> bool:
    # A fork starts in milliseconds with everything imported. It is unsafe on macOS, and after
    # Polars (the Neware reader uses it) has started its threads.
    return sys.platform == "linux" and "polars" not in sys.modules


def _start_pool(function: FileFunction, count: int) -> Executor:
    start: dict[str, Any] = {"initializer": _prepare_worker, "initargs": (function, os.getpid())}
    if _can_fork():
        from concurrent.futures import ProcessPoolExecutor

        return ProcessPoolExecutor(count, multiprocessing.get_context("fork"), **start)
    from joblib.externals import loky  # unlike a plain spawn, needs no guard in the user's script

    return loky.ProcessPoolExecutor(count, **start)


def _prepare_worker(function: FileFunction, parent: int) -> None:
    from threadpoolctl import threadpool_limits

    global _function
    _function = function
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__  # not the parent's progress display
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1)
    end_with(parent)


def _run_here(file: Path) -> pd.DataFrame:
    return _function(file)


def _run_there(function: FileFunction, file: Path, absolute: Path, exists: bool) -> pd.DataFrame:
    """A worker has its own working folder: read by the absolute path, and answer in the user's."""
    if exists and not absolute.exists():
        raise CellgradeError(
            f"a Dask worker cannot see {absolute}. Mount it at the same path on every worker"
        )
    frame = function(absolute)
    if file != absolute:
        for name, column in frame.items():
            if isinstance(column.dtype, pd.StringDtype):
                frame[name] = column.str.replace(str(absolute), str(file), regex=False)
    return frame
