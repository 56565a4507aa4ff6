"""Progress and messages on the terminal. They go to standard error, and tables to the output."""

from __future__ import annotations

import logging
import math
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import zip_longest
from textwrap import wrap
from typing import Any

#: In a log, the first line of progress comes after this long, and each wait is twice the last.
_FIRST_LINE_S, _LONGEST_QUIET_S = 10.0, 120.0
_GAP, _NARROWEST = "  ", 6  # a narrower column would break a number


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def show_messages() -> None:
    """Print the package's log messages. A program that imports it keeps its own logging."""
    logger = logging.getLogger("cellgrade")
    logger.setLevel(logging.INFO)
    if not any(isinstance(handler, _Messages) for handler in logger.handlers):
        logger.addHandler(_Messages())


def counted(count: int, noun: str) -> str:
    """A count with its noun, in the singular or the plural.

    >>> counted(1, "test"), counted(3, "more cell")
    ('1 test', '3 more cells')
    """
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def rough_time(seconds: float) -> str:
    """An estimate, in words that claim no more than it knows.

    >>> rough_time(3), rough_time(42), rough_time(200)
    ('about 10 s', 'about 40 s', 'about 3 min')
    """
    if seconds < 90:
        return f"about {10 * max(1, round(seconds / 10))} s"
    return f"about {round(seconds / 60)} min"


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; in a log, a line now and then."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

        columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
        console = Console(stderr=True)
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    started = last = time.monotonic()
    quiet_s = _FIRST_LINE_S

    def line(done: int, total: int) -> None:
        nonlocal last, quiet_s
        now = time.monotonic()
        if now - last > quiet_s and 0 < done < total:
            wait = rough_time((now - started) * (total - done) / done)
            print(f"{label}: {done} of {total}; {wait} left", file=sys.stderr, flush=True)
            last, quiet_s = now, min(2 * quiet_s, _LONGEST_QUIET_S)

    yield line


def show_table(frame: Any) -> None:
    """Print a frame with its columns lined up. Control characters in users' text are escaped.

    On a terminal the widest columns wrap, so that the table fits. In a pipe, a row is a line.
    """
    if not len(frame):
        return
    rows = [list(map(_as_text, row)) for row in (frame.columns, *frame.itertuples(index=False))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    if sys.stdout.isatty() or "COLUMNS" in os.environ:
        widths = _fitted(widths, shutil.get_terminal_size().columns)
    for row in rows:
        cells = (
            wrap(text, width) if len(text) > width else [text]
            for text, width in zip(row, widths, strict=True)
        )
        for line in zip_longest(*cells, fillvalue=""):
            print(_GAP.join(map(str.ljust, line, widths)).rstrip())


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.3f}"
    return str(value) if str(value).isprintable() else repr(value)


def _fitted(widths: list[int], terminal_width: int) -> list[int]:
    """The columns' widths, with the widest narrowed until all fit, if they can."""
    room = terminal_width - len(_GAP) * (len(widths) - 1)
    limit = max(room, _NARROWEST)
    while limit > _NARROWEST and sum(min(limit, width) for width in widths) > room:
        limit -= 1
    return [min(limit, width) for width in widths]
