"""`cellgrade stage`: the stages of one `dvc repro` run one after another in the same process.

Importing the libraries takes longer than most stages do. So the first stage starts a server, which
inherits its folder, environment and terminal, and each later one hands over its arguments and waits
for the exit status. The server ends with DVC, after a failure, and when a waiting stage is killed.
"""

from __future__ import annotations

import gc
import hashlib
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import psutil

#: Set to 0, each stage runs in a process of its own, as it does on Windows.
_SWITCH = "CELLGRADE_STAGE_SERVER"
_SOCKETS = Path(".dvc/tmp")  # relative, as a socket's path may be only about 100 bytes long
_POLL_S = 0.1
_FAILED, _INTERRUPTED = 2, 130


def run(arguments: list[str]) -> int:
    """Run a stage, in the server where there can be one, and give its exit status."""
    dvc = _dvc()
    connection = None
    if dvc and os.name == "posix" and os.environ.get(_SWITCH) != "0":
        with suppress(OSError):  # such as a file system without sockets
            connection = _connect(dvc)
    if dvc is None or connection is None:
        return _run_here(arguments, dvc)
    with connection:
        try:
            connection.sendall(json.dumps(arguments).encode() + b"\n")
            status = connection.recv(1)
        except KeyboardInterrupt:
            return _INTERRUPTED
        except OSError:
            status = b""
    if not status:
        _address(dvc).unlink(missing_ok=True)
        print("error: the stage's process was killed. Did memory run out?", file=sys.stderr)
    return status[0] if status else _FAILED


def _dvc() -> psutil.Process | None:
    """The `dvc` command that started this stage. A program that calls DVC's API is none: it may
    live on while the code changes."""
    if "DVC_STAGE" in os.environ:
        with suppress(psutil.Error):
            for parent in psutil.Process().parents()[:3]:  # a shell or a launcher may stand between
                words = parent.cmdline()
                if "dvc" in (Path(word).stem for word in words[:3]):
                    return parent
    return None


def _run_here(arguments: list[str], dvc: psutil.Process | None) -> int:
    from cellgrade.pipeline.cli import commands
    from cellgrade.pipeline.stages.time_left import announced

    sys.argv = ["cellgrade", "stage", *arguments]
    with announced(arguments, dvc.cmdline() if dvc else None):
        try:
            commands.main()
        except SystemExit as end:
            return int(end.code or 0)
    return 0


def _address(dvc: psutil.Process) -> Path:
    """Stages share a server only if all that it inherits is the same for them."""
    environment = sorted(item for item in os.environ.items() if item[0] != "DVC_STAGE")
    streams = [(status.st_dev, status.st_ino) for status in map(os.fstat, (1, 2))]
    identity = ascii((dvc.pid, dvc.create_time(), sys.executable, environment, streams))
    return _SOCKETS / f"cellgrade-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.socket"


def _connect(dvc: psutil.Process) -> socket.socket:
    address, connection = _address(dvc), socket.socket(socket.AF_UNIX)
    if connection.connect_ex(str(address)) == 0:
        return connection
    connection.close()
    address.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(address))
        address.chmod(0o600)
        listener.listen()
        start = f"from {__name__} import serve; serve({listener.fileno()}, {dvc.pid})"
        subprocess.Popen([sys.executable, "-P", "-c", start], pass_fds=[listener.fileno()])
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(str(address))
    return connection


def serve(descriptor: int, dvc_pid: int) -> None:
    """Run the stages that ask, for as long as DVC runs."""
    listener, dvc = socket.socket(fileno=descriptor), psutil.Process(dvc_pid)
    address = Path(listener.getsockname())
    listener.settimeout(_POLL_S)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        while dvc.is_running() and dvc.status() != psutil.STATUS_ZOMBIE:
            try:
                connection, _ = listener.accept()
            except TimeoutError:
                continue
            with connection:
                if status := _answer(connection, dvc):
                    address.unlink()  # with --keep-going, the next stage starts afresh
                connection.sendall(bytes([status]))
            if status:
                return
            gc.collect()  # while DVC writes its lock file
    except (KeyboardInterrupt, OSError, psutil.Error):
        pass
    address.unlink(missing_ok=True)


def _answer(connection: socket.socket, dvc: psutil.Process) -> int:
    with connection.makefile() as stream:
        request = stream.readline()
    if not request:
        return _INTERRUPTED
    done = threading.Event()

    def stop_if_abandoned() -> None:
        with suppress(OSError):
            connection.recv(1)  # returns when the stage's own process has ended
        if not done.is_set():
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=stop_if_abandoned, daemon=True).start()
    try:
        return _run_here(json.loads(request), dvc)
    finally:
        done.set()
        sys.stdout.flush()
