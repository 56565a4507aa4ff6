"""A test that a cycler has split over several numbered files.

Numbered files are far more often those of different cells. So a name only says where to look:
two files are joined where the samples of one run on into those of the next.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cellgrade.features.sampling import channels
from cellgrade.readers.errors import CellgradeError, NoTestError
from cellgrade.readers.glitches.neighbours import REST_SHARE, same_current
from cellgrade.readers.schema import (
    CHARGED,
    CURRENT,
    DISCHARGED,
    STEP,
    TIME,
    UNIX_TIME,
    VOLTAGE,
    Recording,
    Tests,
)

#: A name's last number, which may be its extension.
_NUMBERED = re.compile(r"(.*?)(\d+)(\)?(?:\.[A-Za-z]\w*)*)")
#: What comes before that number where it counts parts, as in `a_part2`, `a_Wb_2` and `a.002.csv`.
_SAYS_PART = re.compile(r"(?i)(?<![a-z])(part|pt|wb|teil)[ _-]?$|\.$")
#: Across a cut, the time and the voltage move by at most so many times their change per sample.
_INTERVALS = 3
#: The voltage may differ by this share more, for noise.
_SAME_VOLTAGE = 0.001
#: Where the current changes at the cut, the voltage may jump by this share.
_SWITCHED_VOLTAGE = 0.1
#: The pace at a file's end is judged from so many samples.
_EDGE_SAMPLES = 4
#: Under this a cell's discharge has reached its cut-off, so the next file need not be opened.
_CUT_OFF_V = 3.05
#: What the number in a file's name changes by.
_PREVIOUS, _NEXT = -1, 1

Read = Callable[[Path], Recording | Tests]


class LaterPartError(NoTestError):
    """The file's samples are read with an earlier file's, whose id and source are `known`."""

    def __init__(self, first: Recording) -> None:
        self.known: dict[str, Any] = {name: first.facts[name] for name in ("cell_id", "source")}
        super().__init__(
            f"is a later part of {first.facts['source']}, and is read with that file, which must "
            "be among the inputs"
        )


class _Part(NamedTuple):
    path: Path
    recording: Recording


def whole_test(path: Path, recording: Recording, read: Read) -> Recording:
    """The recording with those that carry it on. Raises `LaterPartError` if it is such a one."""
    first = own = _Part(path, recording)
    while earlier := _adjoining(first, _PREVIOUS, read):
        first = earlier
    if first is not own:
        raise LaterPartError(first.recording)
    parts = [own]
    while later := _adjoining(parts[-1], _NEXT, read):
        parts.append(later)
    return _joined(parts) if len(parts) > 1 else recording


def _adjoining(part: _Part, direction: int, read: Read) -> _Part | None:
    """The file with the next number, up or down, if it is the adjoining part of the same test."""
    name = _NUMBERED.fullmatch(part.path.name)
    if not name or part.recording.form != "timeseries":
        return None
    prefix, digits, suffix = name.groups()
    says_part = bool(_SAYS_PART.search(prefix))
    if not says_part and not _is_cut(part.recording, at_end=direction == _NEXT):
        return None
    number = int(digits) + direction
    padded, plain = f"{number:0{len(digits)}d}", str(number)
    paths = (part.path.with_name(prefix + spelt + suffix) for spelt in (padded, plain))
    path = next(filter(Path.is_file, paths), None)
    if path is None:
        return None
    try:
        recording = read(path)
    except (CellgradeError, OSError):  # it gets its own row, which says why
        return None
    if not isinstance(recording, Recording) or recording.form != "timeseries":
        return None
    other = _Part(path, recording)
    earlier, later = (part, other) if direction == _NEXT else (other, part)
    return other if _runs_on(earlier, later, says_part) else None


def _is_cut(recording: Recording, at_end: bool) -> bool:
    """Whether the file ends, or begins, in the middle of a load."""
    time, voltage, current = channels(recording.data)
    loaded = abs(current[-1 if at_end else 0]) > REST_SHARE * np.abs(current).max()
    if at_end:
        return bool(loaded and voltage[-1] > _CUT_OFF_V * recording.facts.get("series_count", 1))
    return bool(loaded and (time[0] > 0 or UNIX_TIME in recording.data))


def _runs_on(earlier: _Part, later: _Part, says_part: bool) -> bool:
    """Whether the later file takes up where the earlier stops.

    Another cell may rest at the same voltage, or be put on as the first comes off. So the clock
    must run on and the cut must fall inside a load; where the name says `part`, either will do.
    """
    stated_ids = {_stated_id(earlier), _stated_id(later)} - {""}
    if len(stated_ids) > 1:
        return False
    before, after = _edges(earlier, later)
    last_a, first_a = before[CURRENT].iloc[-1], after[CURRENT].iloc[0]
    steady = bool(same_current(last_a, first_a, scatter=0))
    last_v, first_v = before[VOLTAGE].iloc[-1], after[VOLTAGE].iloc[0]
    drift_v = _INTERVALS * _pace(before, after, VOLTAGE) + _SAME_VOLTAGE * last_v
    if abs(first_v - last_v) > (drift_v if steady else _SWITCHED_VOLTAGE * last_v):
        return False
    on_time = _gap_s(before, after) is not None
    under_load = steady and _is_cut(earlier.recording, at_end=True)
    if says_part:
        return on_time or under_load
    return on_time and under_load and _is_cut(later.recording, at_end=False)


def _edges(earlier: _Part, later: _Part) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The samples on each side of the cut."""
    return earlier.recording.data.tail(_EDGE_SAMPLES), later.recording.data.head(_EDGE_SAMPLES)


def _stated_id(part: _Part) -> str:
    """The id that the file or the cells file gives, as against its name."""
    cell_id = str(part.recording.facts["cell_id"])
    return "" if cell_id == part.path.stem else cell_id


def _pace(before: pd.DataFrame, after: pd.DataFrame, column: str) -> float:
    """The largest change from one sample to the next, on either side of the cut."""
    return float(max(edge[column].diff().abs().max() for edge in (before, after)))


def _gap_s(before: pd.DataFrame, after: pd.DataFrame) -> float | None:
    """The time from one file to the next, if the dates or else the test time run on."""
    clock = UNIX_TIME if UNIX_TIME in before and UNIX_TIME in after else TIME
    gap_s = float(after[clock].iloc[0] - before[clock].iloc[-1])
    return gap_s if 0 <= gap_s <= _INTERVALS * _pace(before, after, TIME) else None


def _joined(parts: list[_Part]) -> Recording:
    frames = [parts[0].recording.data]
    for before, part in pairwise(parts):
        edges = _edges(before, part)
        gap_s = _gap_s(*edges)
        if gap_s is None:  # the clock starts again, so one sampling interval is assumed
            gap_s = _pace(*edges, TIME)
        start_s = frames[-1][TIME].iloc[-1] + gap_s
        data = part.recording.data
        frames.append(data.assign(**{TIME: data[TIME] - data[TIME].iloc[0] + start_s}))
    # Each part counts its steps and its charge from its own beginning.
    counted = [STEP, CHARGED, DISCHARGED]
    data = pd.concat(frames, ignore_index=True).drop(columns=counted, errors="ignore")
    notes = dict.fromkeys(note for part in parts for note in part.recording.notes)
    later = ", ".join(part.path.name for part in parts[1:])
    joined = f"the test goes on in {later}, which was joined to it"
    return replace(parts[0].recording, data=data, notes=(joined, *notes))
