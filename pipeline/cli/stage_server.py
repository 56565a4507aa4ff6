"""The process that runs the stages of one `dvc repro`, one after another.

It ends with DVC, after a failure, and when the stage that waits for it is killed.
"""

from __future__ import annotations

import gc
import os
import signal
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path

import psutil

from cellgrade.pipeline.source_files import source_files

_POLL_S = 0.1


def run_stage(arguments: list[str], dvc: psutil.Process | None) -> int:
    """Run a stage in this process, and give its exit status."""
    source_files()  # watch the code before any of it is imported: see `check_as_planned`
    from cellgrade.pipeline.cli import commands
    from cellgrade.pipeline.stages.time_left import announced

    sys.argv = ["cellgrade", "stage", *arguments]
    with announced(arguments, dvc.cmdline() if dvc else None):
        try:
            commands.main()
        except SystemExit as end:
            return int(end.code or 0)
    return 0


def serve(descriptor: int, dvc_pid: int) -> None:
    """Run the stages that connect to this listening socket, for as long as DVC runs."""
    source_files()  # as in `run_stage`
    from cellgrade.pipeline.stages.backlog import BACKLOG

    listener, dvc = socket.socket(fileno=descriptor), psutil.Process(dvc_pid)
    BACKLOG.is_open = dvc.cmdline()[-1] == "repro"  # without a target, `overview` will run
    address = Path(listener.getsockname())
    listener.settimeout(_POLL_S)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt, OSError, psutil.Error):
        while dvc.is_running() and dvc.status() != psutil.STATUS_ZOMBIE:
            try:
                connection, _ = listener.accept()
            except TimeoutError:
                continue
            with connection:
                if status := _run_request(connection, dvc):
                    address.unlink()  # with --keep-going, the next stage starts afresh
                    BACKLOG.log_all()
                connection.sendall(bytes([status]))
            if status:
                return
            BACKLOG.log_earlier()
            gc.collect()
            gc.freeze()  # what is left is mostly libraries, which need not be searched again
    address.unlink(missing_ok=True)


def _run_request(connection: socket.socket, dvc: psutil.Process) -> int:
    with connection.makefile(encoding="utf-8") as stream:
        request = stream.readline()
    if not request:
        raise ConnectionError("the stage ended before it asked for anything")
    done = threading.Event()

    def stop_if_abandoned() -> None:
        with suppress(OSError):
            connection.recv(1)  # returns when the stage's own process has ended
        if not done.is_set():
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=stop_if_abandoned, daemon=True).start()
    try:
        return run_stage(request.removesuffix("\n").split("\t"), dvc)
    finally:
        done.set()
        sys.stdout.flush()
