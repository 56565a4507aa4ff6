"""Cells in series: the voltage of each, and how many there are."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cellgrade.readers.glitches.contacts import HIGHEST_WORKING_V, LIVE_V, OPEN_V
from cellgrade.readers.glitches.neighbours import Floats, runs
from cellgrade.readers.headers import split_heading
from cellgrade.readers.schema import HIGHEST_CELL, LOWEST_CELL, cell_column
from cellgrade.readers.timeseries.cell_headings import channel_of

#: A channel that usually reads more than this is in millivolts, whatever its heading says.
_MILLIVOLTS_FROM = 100
#: But a numbered input may be wired across a whole pack, and read up to this in volts.
_HIGHEST_PACK_V = 1000
#: Some monitors write this for no reading. A reversed cell does not stay at so round a figure.
_NO_READING_V = -1.0
#: The cells add up to the string if they miss it by less than this share of one cell's voltage,
#: which the leads may take.
_LEAD_DROP = 0.4
#: They do too if they miss it by less than this share of the whole, as two voltmeters may.
_CALIBRATION = 0.01
#: With one live cell they must add up within this: a reference electrode would nearly do so.
_EXACTLY = 0.03
#: A string's voltage moves if its standard deviation is over this share of its median.
_MOVES = 0.01
#: Its cells' voltages then have a rank correlation with it of more than this.
_TRACKS = 0.5
#: Medians are taken over about so many samples.
_SAMPLES = 2000
_MOST_LISTED = 4
_NO_CELLS = "no cell's own voltage was found (such as V1, V2, ...), so only their mean was checked"


@dataclass
class StringCells:
    """What a log shows of a string's cells. `data` has their voltages, under our headings."""

    data: dict[str, Floats] = field(default_factory=dict)
    count: int | None = None
    #: Whether the channels add up to the string, so that the count is beyond doubt.
    is_whole: bool = False
    notes: list[str] = field(default_factory=list)


def in_volts(readings: dict[str, Floats]) -> dict[str, Floats]:
    """Each channel in volts. Those whose headings differ only by a number share a unit."""
    levels = {heading: _level(values[values != 0]) for heading, values in readings.items()}
    in_mv = {_family(name) for name, level in levels.items() if _is_millivolts(name, level)}
    return {
        heading: values / 1000 if _family(heading) in in_mv else values
        for heading, values in readings.items()
    }


def _family(heading: str) -> str:
    """What `Cell A1` and `Cell B12` have in common."""
    return re.sub(r"(?<![A-Za-z])[A-Z]\d+|\d+", "#", heading)


def _is_millivolts(heading: str, level: float) -> bool:
    may_be_a_pack = channel_of(heading) == "cell" and split_heading(heading)[1] != "mv"
    return level > (_HIGHEST_PACK_V if may_be_a_pack else _MILLIVOLTS_FROM)


def summed(channels: dict[str, Floats]) -> Floats | None:
    """The voltage of a string that logs only its cells'. None with fewer than two."""
    cells = [volts for heading, volts in channels.items() if _is_cell(heading, volts)]
    if sum(_level(volts[volts != 0]) > OPEN_V for volts in cells) < 2:
        return None
    as_logged = _sum(cells)
    total = _sum([_without_dropouts(volts, as_logged) for volts in cells])
    return np.where(np.isnan(cells).all(axis=0), np.nan, total)


def find_cells(channels: dict[str, Floats], string_v: Floats, stated: int | None) -> StringCells:
    """The cells that these channels show. There are none in the log of a single cell."""
    channels = {name: _without_dropouts(volts, string_v) for name, volts in channels.items()}
    cells = {name: volts for name, volts in channels.items() if _is_cell(name, volts)}
    live = [volts for volts in cells.values() if _level(volts) > LIVE_V]
    extremes = _extremes(channels)
    typical = live or [volts for volts in extremes.values() if _level(volts) > LIVE_V]
    unlogged = _unlogged(list(cells.values()), typical, string_v) if typical else np.nan
    slack = max(_LEAD_DROP, _CALIBRATION * len(cells)) if len(live) > 1 else _EXACTLY
    reading = [name for name, volts in cells.items() if (np.abs(volts) > OPEN_V).sum() > 1]
    is_string = _level(string_v) > HIGHEST_WORKING_V
    count = len(reading) + unlogged
    # Beside several live cells, a voltage as low as one cell's is already their average.
    is_average = len(live) > 1 and count < 1.5

    if abs(unlogged) < slack and len(reading) > 1:
        found = _whole_string(cells, reading, stated)
    elif np.isfinite(unlogged) and (is_string or is_average):
        found = _part_of_string(reading, extremes, round(count), stated)
        found.data |= {cell_column(name): cells[name] for name in reading}
    elif is_string:
        found = StringCells(notes=[_NO_CELLS] if stated else [])
    else:
        return StringCells()  # a second voltmeter on one cell, or a reference electrode
    unused = [n for n in channels if channel_of(n) == "cell" and cell_column(n) not in found.data]
    if unused:
        found.notes.append(f"not taken for a cell's voltage: {_listed(unused)}")
    return found


def behind_contactors(string_v: Floats, cells: StringCells) -> tuple[Floats, list[str]]:
    """The string's voltage, with its cells' sum where open contactors hide it; and a note if so."""
    if not cells.is_whole:
        return string_v, []
    count, total_v = len(cells.data), _sum(list(cells.data.values()))
    hidden = (np.abs(string_v) < count * OPEN_V) & (total_v > count * LIVE_V)
    if not hidden.any():
        return string_v, []
    note = f"the string reads nothing in {hidden.sum()} samples, so its cells' sum was used there"
    return np.where(hidden, total_v, string_v), [note]


def _whole_string(cells: dict[str, Floats], reading: list[str], stated: int | None) -> StringCells:
    """Cells that add up to the string.

    A dead cell reads 0 V, and so does a spare input. Spare inputs come last, unless the stated
    count says otherwise.
    """
    names = list(cells)
    up_to_last = names[: max(names.index(reading[-1]) + 1, stated or 0)]
    used = reading if stated == len(reading) else up_to_last
    notes = [f"the voltages of {len(used)} cells in series add up to the string's"]
    if dead := [name for name in used if name not in reading]:
        notes.append(f"if no cell is on {_listed(dead)}, state a series_count of {len(reading)}")
    return StringCells({cell_column(name): cells[name] for name in used}, len(used), True, notes)


def _part_of_string(
    reading: list[str], extremes: dict[str, Floats], count: int, stated: int | None
) -> StringCells:
    """A string of which only some cells are logged, or only the lowest and the highest."""
    inferred = f"its cells' voltages show {count} in series; if not, state series_count"
    notes = [] if stated else [inferred]
    total = stated or count
    if LOWEST_CELL not in extremes and len(reading) < total:
        notes.append(f"{total - len(reading)} of the {total} cells have no voltage of their own")
    return StringCells(dict(extremes), max(count, 1), False, notes)


def _listed(headings: list[str]) -> str:
    more = ", ..." if len(headings) > _MOST_LISTED else ""
    return ", ".join(map(repr, headings[:_MOST_LISTED])) + more


def _unlogged(cells: list[Floats], typical: list[Floats], string_v: Floats) -> float:
    """What the cells leave of the string's voltage, in typical cells: those with no channel.

    NaN if they do not rise and fall with the string, and so are voltages of something else.
    """
    some = slice(None, None, 1 + len(string_v) // _SAMPLES)
    string = pd.Series(string_v[some]).where(lambda volts: volts > LIVE_V)
    typical_v = pd.DataFrame([volts[some] for volts in typical]).median()
    ranks = pd.concat([string, typical_v], axis=1).dropna().rank()
    if string.std() > _MOVES * string.median() and not ranks.corr().iloc[0, 1] > _TRACKS:
        return np.nan
    left_v = string - (_sum([volts[some] for volts in cells]) if cells else 0)
    return _level((left_v / typical_v.clip(lower=LIVE_V)).to_numpy())


def _sum(cells: list[Floats]) -> Floats:
    """A channel's last reading stands for those that it lacks."""
    return pd.DataFrame(np.transpose(cells)).ffill().bfill().sum(axis=1).to_numpy()


def _level(values: Floats) -> float:
    """The usual reading; NaN if there is none."""
    some = values[:: 1 + len(values) // _SAMPLES]
    some = some[np.isfinite(some)]
    return float(np.median(some)) if len(some) else np.nan


def _is_cell(heading: str, volts: Floats) -> bool:
    """A channel above any cell's voltage is that of a module."""
    return channel_of(heading) == "cell" and _level(volts) <= HIGHEST_WORKING_V


def _extremes(channels: dict[str, Floats]) -> dict[str, Floats]:
    """The lowest and highest cell of all, where the log has a column for them."""
    found = {}
    for channel, column, pick in (
        ("lowest", LOWEST_CELL, np.fmin),
        ("highest", HIGHEST_CELL, np.fmax),
    ):
        own = [
            volts
            for heading, volts in channels.items()
            if channel_of(heading) == channel
            and _level(volts) <= HIGHEST_WORKING_V
            and (volts > 0).any()
        ]
        if own:
            found[column] = pick.reduce(own)
    return found


def _without_dropouts(volts: Floats, string_v: Floats) -> Floats:
    """Blank where a channel leaps to nothing, or to more than any cell, and the string does not."""
    impossible = (np.abs(volts) > 2 * HIGHEST_WORKING_V) | (volts == _NO_READING_V)
    volts = np.where(impossible, np.nan, volts)
    read = np.flatnonzero(np.isfinite(volts))
    cell, string = volts[read], string_v[read]
    for start, end in runs(np.abs(cell) < OPEN_V):
        leaps_in = start > 0 and cell[start - 1] > LIVE_V
        if end < len(cell):
            opens_with_zeros = start == 0 and not cell[:end].any()
            lost = cell[end] > LIVE_V and (leaps_in or opens_with_zeros)
        else:  # a cell that shorts takes its voltage out of the string's
            lost = leaps_in and string[start - 1] - string[start] < cell[start - 1] / 2
        if lost:
            volts[read[start:end]] = np.nan
    return volts
