"""The wall time and peak memory of a command, in a process of its own."""

from __future__ import annotations

import subprocess
import sys
from pathlib import Path

#: A child starts with its parent's peak memory, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_timed(*command: str | Path) -> tuple[float, float]:
    """Seconds, and the megabytes of the largest process."""
    seconds, peak = subprocess.check_output([sys.executable, "-c", _MEASURE, *command]).split()
    return float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6
