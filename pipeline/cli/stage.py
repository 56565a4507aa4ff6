"""`cellgrade stage`: hand a stage of `dvc repro` to the process that runs them all.

Importing the libraries takes longer than most stages do. So the first stage starts a server
(`stage_server.py`), which inherits its folder, environment and terminal. Each stage sends it its
arguments and waits for the exit status. DVC starts this module for every stage: keep it light.
"""

from __future__ import annotations

import os
import socket
import subprocess
import sys
import zlib
from contextlib import suppress
from pathlib import Path

import psutil

#: Set to 0, each stage runs in a process of its own, as it does on Windows.
_SWITCH = "CELLGRADE_STAGE_SERVER"
_SERVER = "cellgrade.pipeline.cli.stage_server"
_SOCKETS = Path(".dvc/tmp")  # relative, as a socket's path may be only about 100 bytes long
_FAILED, _INTERRUPTED = 2, 130


def run(arguments: list[str]) -> int:
    """Run a stage, in the server where there can be one, and give its exit status."""
    dvc = _dvc()
    if dvc and os.name == "posix" and os.environ.get(_SWITCH) != "0":
        address = _address(dvc)
        if connection := _connect(address, dvc):
            with connection:
                return _ask(connection, arguments, address)
    from cellgrade.pipeline.cli.stage_server import run_stage

    return run_stage(arguments, dvc)


def _dvc() -> psutil.Process | None:
    """The `dvc` command that started this stage. A program that calls DVC's API is none: it may
    live on while the code changes."""
    if "DVC_STAGE" in os.environ:
        with suppress(psutil.Error):
            for parent in psutil.Process().parents()[:3]:  # a shell or a launcher may stand between
                if "dvc" in (Path(word).stem for word in parent.cmdline()[:3]):
                    return parent
    return None


def _address(dvc: psutil.Process) -> Path:
    """Stages share a server only if all that it inherits is the same for them."""
    environment = sorted(item for item in os.environ.items() if item[0] != "DVC_STAGE")
    streams = [(status.st_dev, status.st_ino) for status in map(os.fstat, (1, 2))]
    inherited = ascii((dvc.create_time(), sys.executable, environment, streams))
    return _SOCKETS / f"cellgrade-{dvc.pid}-{zlib.crc32(inherited.encode()):08x}.socket"


def _connect(address: Path, dvc: psutil.Process) -> socket.socket | None:
    """A connection to the server, which is started if need be. None where there can be none, as on
    a file system without sockets."""
    with suppress(OSError):
        return _open(address)
    with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
        address.unlink(missing_ok=True)
        listener.bind(str(address))
        address.chmod(0o600)
        listener.listen()
        start = f"from {_SERVER} import serve; serve({listener.fileno()}, {dvc.pid})"
        subprocess.Popen([sys.executable, "-P", "-c", start], pass_fds=[listener.fileno()])
        return _open(address)
    return None


def _open(address: Path) -> socket.socket:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(address))
        return connection.dup()


def _ask(connection: socket.socket, arguments: list[str], address: Path) -> int:
    """Send the arguments as one line. The answer is one byte, the exit status."""
    try:
        connection.sendall("\t".join(arguments).encode() + b"\n")
        if answer := connection.recv(1):
            return answer[0]
    except KeyboardInterrupt:
        return _INTERRUPTED
    except OSError:
        pass
    address.unlink(missing_ok=True)
    print("error: the stage's process was killed. Did memory run out?", file=sys.stderr)
    return _FAILED
