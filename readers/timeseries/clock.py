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
_DAY_S = 86400.0
_LAST_SERIAL_DAY = 7e4  # the year 2091 in a spreadsheet


@dataclass
class Clock:
    """A column of times. `unit` is empty for bare numbers under a heading that names none."""

    values: np.ndarray
    unit: str
    in_words: bool = False  # such as 01:02:03, so the unit is certain


def _sample(values: pd.Series) -> pd.Series:
    return parse_text(values.dropna().iloc[:: max(1, len(values) // 50)])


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
        numbers = table.numbers(values).to_numpy()
        usual = np.nanmedian(numbers) if np.isfinite(numbers).any() else 0
        if (
            2e4 < usual < _LAST_SERIAL_DAY
            and np.nanmax(numbers) - np.nanmin(numbers) < 2000
            and np.nanmin(numbers) > 2e4
        ):
            return np.round((numbers - 25569) * _DAY_S, 3), True  # a spreadsheet's serial days
        for per_second in (1, 1e3, 1e6, 1e7, 1e9):
            if 6e8 < usual / per_second < 4e9:
                return numbers / per_second, True
        return np.full(len(values), np.nan), False
    try:
        return _seconds(parse_dates(values, day_first)), True
    except AmbiguousDateError:
        readings = [_seconds(parse_dates(values, order)) for order in (True, False)]
        short, long = sorted(readings, key=lambda seconds: np.nanmax(seconds) - np.nanmin(seconds))
        # Across midnight, the wrong order leaps by a month.
        return short, bool(
            np.ptp(long[np.isfinite(long)]) > np.ptp(short[np.isfinite(short)]) + _DAY_S
        )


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
    ticks, seconds = np.diff(values[:50_000]), np.diff(dates[:50_000])
    usable = (ticks >= 0) & (seconds >= 0)
    if seconds[usable].sum() < 10 or not ticks[usable].sum() > 0:
        return ""
    paces = [seconds[usable].sum() / ticks[usable].sum()]
    moving = usable & (ticks > 0)
    if np.median(seconds[moving]) >= 5:  # the typical interval is blind to pauses in the test
        paces.insert(0, np.median(seconds[moving] / ticks[moving]))
    return next(
        (u for pace in paces for u, size in SECONDS.items() if abs(pace / size - 1) < 0.15), ""
    )


def keeps_pace(values: np.ndarray, dates: np.ndarray) -> bool:
    """Whether numbers could be a clock in some unit: they hardly ever stand still or fall."""
    moving = np.diff(dates) > 0
    rising = np.mean(np.diff(values)[moving] > 0) if moving.any() else 1
    return bool(rising > 0.9 and (unit_by_dates(values, dates) or np.ptp(dates) < 10))


def chain_steps(time: np.ndarray, restarts: np.ndarray, dates: np.ndarray | None) -> np.ndarray:
    """Test time from a clock that starts again at these samples. Dates show the pauses between."""
    at = np.flatnonzero(restarts[1:]) + 1
    carried = time[at - 1]
    if dates is not None:
        pause = dates[at] - dates[at - 1] - time[at]
        carried = carried + np.where(pause > 2, pause, 0)
    offsets = np.zeros(len(time))
    offsets[at] = carried
    return time + np.cumsum(offsets)


def straighten(
    clock: Clock, time: np.ndarray, dates: np.ndarray | None, notes: list[str]
) -> np.ndarray:
    """Mend a test time that wraps at midnight, restarts, or drops out for a sample."""
    back = np.r_[False, time[1:] < time[:-1]]
    if not back.any() or back.mean() > 0.4:
        return time
    before, after = np.r_[time[0], time[:-1]], np.r_[time[1:], -np.inf]
    if clock.in_words and time.max() < _DAY_S:
        wraps = back & (before > _DAY_S - 3600) & (time < 3600)
        if wraps.any():
            notes.append("the time of day passes midnight, so a day was added there")
            return straighten(clock, time + _DAY_S * np.cumsum(wraps), dates, notes)
    usual = np.median(np.abs(np.diff(time)))
    fell = back & (time - time.min() <= np.minimum((before - time.min()) / 2, 10 * usual))
    if (fell & (after < before)).any():
        notes.append(f"the time column starts again ({fell.sum()} in all); the parts were joined")
        return chain_steps(time, fell, dates)
    fell &= before - time > 3 * usual
    if fell.any():
        notes.append(f"time stamps that drop to zero ({fell.sum()} in all) took the one before")
    return np.where(fell, before, time)
