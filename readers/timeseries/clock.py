"""Test time in seconds that never run backwards, from whatever clocks a file has."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from cellgrade.readers.headers import SECONDS, split_heading
from cellgrade.readers.tables.layout import Table
from cellgrade.readers.tables.parsing import (
    AmbiguousDateError,
    parse_dates,
    parse_durations,
    parse_text,
)

UNIT_WORDS = {"ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours", "d": "days"}
DAY_S, _HOUR_S = SECONDS["d"], SECONDS["h"]
#: Numbers between these, the years 1989 and 2096, may be seconds since 1970.
FIRST_UNIX_S, _LAST_UNIX_S = 6e8, 4e9
#: Loggers count from 1970 in seconds, milliseconds, microseconds, ticks of 100 ns or nanoseconds.
_COUNTS_PER_SECOND = (1, 1e3, 1e6, 1e7, 1e9)
#: Numbers between these, the years 1954 and 2091, may be a spreadsheet's count of days.
_FIRST_SERIAL_DAY, _LAST_SERIAL_DAY = 2e4, 7e4
_SERIAL_DAY_OF_1970 = 25569
_LONGEST_TEST_DAYS = 2000
#: What a column holds is judged from about so many of its values.
_SAMPLE_VALUES = 50
#: A clock's pace is judged from so many of its first samples, if they span so many seconds.
_PACE_SAMPLES, _LEAST_SPAN_S = 50_000, 10
#: Dates are rounded to seconds, so a single interval shows the pace only if it is this long.
_LEAST_INTERVAL_S = 5
#: A clock is in a unit if its pace is within this share of that unit's.
_PACE_TOLERANCE = 0.15
#: A clock rises in more than this share of the intervals in which the dates do.
_RISING_SHARE = 0.9
#: A shorter pause between two steps is the rounding of the dates.
_LEAST_PAUSE_S = 2
#: If the time goes back at more than this share of the samples, the rows are out of order.
_DISORDERED_SHARE = 0.4
#: A clock that starts again is back within so many usual intervals of its least value.
_RESTART_INTERVALS = 10
#: A single time stamp has dropped out if it is back by more than so many usual intervals.
_DROPOUT_INTERVALS = 3


@dataclass
class Clock:
    """A column of times. `unit` is empty for bare numbers under a heading that names none."""

    values: np.ndarray
    unit: str
    in_words: bool = False  # such as 01:02:03, so the unit is certain


def _sample(values: pd.Series) -> pd.Series:
    return parse_text(values.dropna().iloc[:: max(1, len(values) // _SAMPLE_VALUES)])


def holds_dates(values: pd.Series) -> bool:
    """Whether a column holds calendar dates rather than numbers or durations."""
    if pd.api.types.is_numeric_dtype(values):
        return False
    dated = _sample(values).str.match(
        r"\d+[-/.年]\d+[-/.月]\d+|\d+[- .]+[A-Za-z]{3}[a-z]*[- .]+\d{2,4}\b(?!:)|[A-Za-z]{3}"
    )
    return bool(dated.mean() > 0.5)


def read_clock(table: Table, values: pd.Series) -> Clock:
    """A column of elapsed times."""
    sample = _sample(values)
    if not sample.str.contains(":").mean() > 0.5:
        unit = split_heading(str(values.name))[1]
        return Clock(_rising_numbers(table, values), unit if unit in SECONDS else "")
    if sample.str.contains(r"(?i)[AP]M$").any():
        return Clock(_seconds(parse_dates("1970-01-01 " + parse_text(values))), "s", True)
    return Clock(parse_durations(values).to_numpy(), "s", True)


def _rising_numbers(table: Table, values: pd.Series) -> np.ndarray:
    """A clock's numbers. `1,020` is over a thousand if only then does the clock never go back."""
    numbers = table.numbers(values).to_numpy()
    if pd.api.types.is_numeric_dtype(values) or not (np.diff(numbers) < 0).any():
        return numbers
    ungrouped = parse_text(values).str.replace(r"^(\d{1,3})[.,](\d{3})$", r"\1\2", regex=True)
    other = table.numbers(ungrouped).to_numpy()
    return numbers if (np.diff(other) < 0).any() else other


def _seconds(dates: pd.Series) -> np.ndarray:
    return (dates.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def read_dates(table: Table, values: pd.Series, day_first: bool | None) -> tuple[np.ndarray, bool]:
    """Seconds since 1970, and whether they are sure; if not, only their differences are."""
    if not holds_dates(values):
        seconds = _counted_dates(table.numbers(values).to_numpy())
        return (np.full(len(values), np.nan), False) if seconds is None else (seconds, True)
    try:
        return _seconds(parse_dates(values, day_first)), True
    except AmbiguousDateError:
        # Across midnight, the wrong order of day and month leaps by a month.
        readings = [_seconds(parse_dates(values, order)) for order in (True, False)]
        shorter, longer = sorted(readings, key=_span)
        return shorter, _span(longer) > _span(shorter) + DAY_S


def _span(values: np.ndarray) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def _counted_dates(numbers: np.ndarray) -> np.ndarray | None:
    """Seconds since 1970, if these are a spreadsheet's days or a count from 1970 in any unit."""
    if not np.isfinite(numbers).any():
        return None
    usual = np.nanmedian(numbers)
    in_serial_range = np.nanmin(numbers) > _FIRST_SERIAL_DAY and usual < _LAST_SERIAL_DAY
    if in_serial_range and _span(numbers) < _LONGEST_TEST_DAYS:
        return np.round((numbers - _SERIAL_DAY_OF_1970) * DAY_S, 3)
    for per_second in _COUNTS_PER_SECOND:
        if FIRST_UNIX_S < usual / per_second < _LAST_UNIX_S:
            return numbers / per_second
    return None


def states_zone(table: Table, values: pd.Series) -> bool:
    """Whether dates are fixed in time: a count from 1970, or with a zone in them or the heading."""
    if re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]| ?[+-])", str(values.name)):
        return True
    if not holds_dates(values):
        return bool(table.numbers(values).median() > _LAST_SERIAL_DAY)
    return bool(
        _sample(values).str.contains(r"(?i):[\d.,]+(?: ?[AP]M)? ?(?:Z|UTC|[+-][\d:]{4,5})$").all()
    )


def from_zone(dates: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Unix time, from the seconds since 1970 on a clock in that zone."""
    stamps = pd.Series(np.round(dates * 1e6).astype("datetime64[us]")).dt
    try:
        fixed = stamps.tz_localize(zone, ambiguous="infer", nonexistent="shift_forward")
    except ValueError:  # the log covers the hour that autumn repeats only once
        summer = np.ones(len(dates), bool)
        fixed = stamps.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
    return _seconds(fixed.dt.tz_convert(None))


def unit_by_dates(values: np.ndarray, dates: np.ndarray) -> str:
    """The unit in which a clock keeps pace with the dates, or empty if none clearly does."""
    ticks, seconds = np.diff(values[:_PACE_SAMPLES]), np.diff(dates[:_PACE_SAMPLES])
    usable = (ticks >= 0) & (seconds >= 0)
    if seconds[usable].sum() < _LEAST_SPAN_S or not ticks[usable].sum() > 0:
        return ""
    paces = [seconds[usable].sum() / ticks[usable].sum()]
    moving = usable & (ticks > 0)
    if np.median(seconds[moving]) >= _LEAST_INTERVAL_S:
        # The typical interval is tried first, since pauses in the test do not mislead it.
        paces.insert(0, np.median(seconds[moving] / ticks[moving]))
    for pace in paces:
        for unit, unit_s in SECONDS.items():
            if abs(pace / unit_s - 1) < _PACE_TOLERANCE:
                return unit
    return ""


def keeps_pace(values: np.ndarray, dates: np.ndarray) -> bool:
    """Whether numbers could be a clock in some unit: they hardly ever stand still or fall."""
    moving = np.diff(dates) > 0
    rising = np.mean(np.diff(values)[moving] > 0) if moving.any() else 1
    too_short_to_tell = np.ptp(dates) < _LEAST_SPAN_S
    return bool(rising > _RISING_SHARE and (unit_by_dates(values, dates) or too_short_to_tell))


def chain_steps(time: np.ndarray, restarts: np.ndarray, dates: np.ndarray | None) -> np.ndarray:
    """Test time from a clock that starts again at these samples. Dates show the pauses between."""
    at = np.flatnonzero(restarts[1:]) + 1
    carried = time[at - 1]
    if dates is not None:
        pause = dates[at] - dates[at - 1] - time[at]
        carried = carried + np.where(pause > _LEAST_PAUSE_S, pause, 0)
    offsets = np.zeros(len(time))
    offsets[at] = carried
    return time + np.cumsum(offsets)


def straighten(
    clock: Clock, time: np.ndarray, dates: np.ndarray | None, notes: list[str]
) -> np.ndarray:
    """Mend a test time that wraps at midnight, restarts, or drops out for a sample."""
    back = np.r_[False, time[1:] < time[:-1]]
    if not back.any() or back.mean() > _DISORDERED_SHARE:
        return time
    before, after = np.r_[time[0], time[:-1]], np.r_[time[1:], -np.inf]
    if clock.in_words and time.max() < DAY_S:
        wraps = back & (before > DAY_S - _HOUR_S) & (time < _HOUR_S)
        if wraps.any():
            notes.append("the time of day passes midnight, so a day was added there")
            return straighten(clock, time + DAY_S * np.cumsum(wraps), dates, notes)
    usual = np.median(np.abs(np.diff(time)))
    near_start = np.minimum((before - time.min()) / 2, _RESTART_INTERVALS * usual)
    fell = back & (time - time.min() <= near_start)
    if (fell & (after < before)).any():  # it stays down
        notes.append(f"the time column starts again ({fell.sum()} in all); the parts were joined")
        return chain_steps(time, fell, dates)
    fell &= before - time > _DROPOUT_INTERVALS * usual
    if fell.any():
        notes.append(f"time stamps that drop to zero ({fell.sum()} in all) took the one before")
    return np.where(fell, before, time)
