"""Numbers, durations, dates and text, as people and cyclers write them.

Each parser takes a column and gives one with the same index, blank where a value is unreadable.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.headers import SECONDS

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_DURATION = (
    r"^(?:(?P<d>\d+)(?:\s*(?:days?|d|天),?\s*|[-. ]))?"
    r"(?P<h>\d+):(?P<m>\d+):(?P<s>\d+(?:\.\d*)?)(?::(?P<ms>\d{1,3}))?$"
)
_DATE_AND_CLOCK = (
    r"(?i)^(?P<day>.*?)(?:[ T_,]+(?P<clock>(?:上午|下午)? ?\d{1,2}[:.]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?"
    r"(?: ?[AP]M)?) ?(?P<zone>Z|UTC|[+-]\d\d:?\d\d)?)?$"
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_DAY_S, _HOUR_S, _MINUTE_S = SECONDS["d"], SECONDS["h"], SECONDS["min"]
#: The seconds in each field of `_DURATION`.
_FIELD_S = {"d": _DAY_S, "h": _HOUR_S, "m": _MINUTE_S, "s": 1.0, "ms": SECONDS["ms"]}
_LONGEST_DURATION = 40  # characters
#: A spreadsheet counts its days from 1899-12-30, which is so many seconds from 1970.
_EXCEL_EPOCH_S = -2209161600.0
#: A date further from 1970 than this, some 3,000 years, is taken as unreadable.
_FURTHEST_S = 1e11
#: A year of two digits is in the 1900s from this one on.
_FIRST_OLD_YEAR = 70
#: A cast that fails is slow, so it is tried on so many values first.
_TRIAL_VALUES = 100


class AmbiguousDateError(CellgradeError):
    """Dates that read either day first or month first. The caller adds the file's name."""


def parse_text(values: pd.Series) -> pd.Series:
    """Trimmed text, empty where blank. A whole number that a spreadsheet stored has no `.0`."""
    text = values.astype("str")
    if pd.api.types.is_float_dtype(values):
        text = text.str.removesuffix(".0")
    return text.fillna("").str.strip()


def restore_text(values: pd.Series) -> pd.Series:
    """Take off the apostrophe that makes formula-like text inert in our CSV outputs.

    >>> restore_text(pd.Series(["'=1+1", "''a", "'a"])).tolist()
    ['=1+1', "'a", "'a"]
    """
    return values.astype("str").str.replace(r"^'([=+\-@\t\r'])", r"\1", regex=True)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that these cells show, if they show just one. `1,234` shows nothing."""
    marks = set()
    for cell in cells:
        found = re.fullmatch(r"[+-]?([\d.,]*)([.,])(\d+)([eE][+-]?\d+)?", cell)
        if found:
            whole_part, mark = found[1], found[2]
            if mark not in whole_part and not re.fullmatch(_grouped(mark), cell):
                marks.add(mark)
    return marks.pop() if len(marks) == 1 else None


def parse_numbers(values: pd.Series, decimal: str | None = None) -> pd.Series:
    """Floats. `decimal` is the file's mark, which decides whether `1,234` is over a thousand.

    >>> parse_numbers(pd.Series(["3,5", " 1.234,5", "n/a"])).tolist()
    [3.5, 1234.5, nan]
    """
    if pd.api.types.is_numeric_dtype(values):
        numbers = values.astype(float).to_numpy()
    else:
        numbers = _numbers(_arrow(values), decimal)
    if (infinite := np.isinf(numbers)).any():
        numbers = np.where(infinite, np.nan, numbers)
    return pd.Series(numbers, index=values.index, copy=False)


def parse_durations(values: pd.Series) -> pd.Series:
    """Seconds, from `1:02:03.5`, `0d 01:02:03`, `1.01:02:03`, `1:02:03:500` or `02:03.5`.

    >>> parse_durations(pd.Series(["1d 00:00:05", "00:01:00:250"])).tolist()
    [86405.0, 60.25]
    """
    if pd.api.types.is_timedelta64_dtype(values):
        return values.dt.total_seconds()
    return pd.Series(_durations(_arrow(values)), index=values.index)


def parse_dates(values: pd.Series, day_first: bool | None = None) -> pd.Series:
    """Timestamps without a zone; those that state one become UTC.

    The order of day and month is taken from the whole column. Where no value settles it and
    `day_first` is None, raises `AmbiguousDateError`.

    >>> str(parse_dates(pd.Series(["23-Nov-23 3:56:11 PM"]))[0])
    '2023-11-23 15:56:11'
    """
    if pd.api.types.is_datetime64_any_dtype(values):
        return values.dt.tz_convert(None) if values.dt.tz else values
    text = _arrow(parse_text(values))
    try:
        pc.cast(text[:_TRIAL_VALUES], pa.timestamp("us"))
        stamps = pc.cast(text, pa.timestamp("us")).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        seconds = _epoch_seconds(text, day_first)
        seconds[np.abs(seconds) > _FURTHEST_S] = np.nan
        stamps = np.round(seconds * 1e6).astype("datetime64[us]")
    return pd.Series(stamps, index=values.index)


def _arrow(values: pd.Series) -> pa.Array:
    text = pa.array(values.astype("str"), pa.large_string())
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def _floats(text: pa.Array) -> np.ndarray:
    pc.cast(text[:_TRIAL_VALUES], pa.float64())
    return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)


def _grouped(mark: str) -> str:
    """The pattern of a whole number with this mark between its thousands."""
    return rf"^[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+$"


def _numbers(text: pa.Array, decimal: str | None) -> np.ndarray:
    text = pc.ascii_trim_whitespace(text)
    try:
        if decimal != ",":
            return _floats(text)
        if not pc.any(pc.match_substring(text, ".")).as_py():
            return _floats(pc.replace_substring(text, ",", "."))
    except pa.ArrowInvalid:
        pass
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.utf8_trim_whitespace(pc.utf8_normalize(text, "NFKD"))
        text = pc.replace_substring(text, "−", "-")
    text = pc.replace_substring(_without_thousands_marks(text, decimal), ",", ".")
    return _floats(pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None))


def _without_thousands_marks(text: pa.Array, decimal: str | None) -> pa.Array:
    """Take the marks out of `1 234`, `1'234` and `1,234.5`; and of `1,234` if decimals are `.`."""
    text = pc.replace_substring_regex(text, "^'|(\\d)[ '’](\\d{3})", r"\1\2")
    for mark, other in ((",", "."), (".", ",")):
        separates = pc.match_substring_regex(text, rf"^[+-]?\d{{1,3}}(\{mark}\d{{3}})+\{other}\d")
        if decimal == other:
            grouped = pc.match_substring_regex(text, _grouped(mark))
            lone = pc.match_substring_regex(text, rf"^[+-]?\d*\{mark}\d+$")
            if not pc.any(pc.and_not(lone, grouped)).as_py():  # else this column has its own mark
                separates = pc.or_(separates, grouped)
        if pc.any(separates).as_py():
            text = pc.if_else(separates, pc.replace_substring(text, mark, ""), text)
    return text


def _aligned_durations(text: pa.Array) -> np.ndarray | None:
    """Cyclers write all durations alike, so, padded to one width, they are a grid of digits."""
    if len(text) == 0 or text.null_count:
        return None
    width = pc.max(pc.binary_length(text)).as_py()
    layout = re.fullmatch(_DURATION, text[0].as_py().rjust(min(width, _LONGEST_DURATION), "0"))
    if not layout or len(layout[0].encode()) != width or not layout[0].isascii():
        return None
    padded = pc.ascii_lpad(text, width, "0").buffers()[2]
    # `grid[position]` holds that character of every value.
    grid = np.frombuffer(padded, np.uint8, len(text) * width).reshape(-1, width).T.copy()
    for characters, in_first in zip(grid, layout[0], strict=True):
        lowest, highest = ("0", "9") if in_first.isdigit() else (in_first, in_first)
        if characters.min() < ord(lowest) or characters.max() > ord(highest):
            return None
    seconds = np.zeros(len(text))
    for field, size in _FIELD_S.items():
        if layout[field]:
            number = np.zeros(len(text))
            for position in range(*layout.span(field)):
                if layout[0][position] != ".":
                    number *= 10
                    number += grid[position] - ord("0")
            decimals = len(layout[field].partition(".")[2])
            seconds += number / 10**decimals * size
    return seconds


def _durations(text: pa.Array) -> np.ndarray:
    text = pc.ascii_trim_whitespace(text)
    if (aligned := _aligned_durations(text)) is not None:
        return aligned
    text = pc.replace_substring_regex(text, r"(\d),(\d+)$", r"\1.\2")
    text = pc.replace_substring_regex(text, r"^\d+:\d+(\.\d*)?$", r"0:\0")
    days, hours, minutes, seconds, milliseconds = (
        _floats(pc.utf8_lpad(field, 1, "0"))
        for field in pc.extract_regex(text, _DURATION).flatten()
    )
    return days * _DAY_S + hours * _HOUR_S + minutes * _MINUTE_S + seconds + milliseconds / 1000


class _SplitDates(NamedTuple):
    """A column of dates as days and times of day."""

    days: pa.Array
    #: The time as text, which ends in `AM` or `PM` on a 12-hour clock.
    clock: pa.Array
    #: The time in seconds, less any zone's offset, and with no regard to `AM` or `PM`.
    seconds: np.ndarray


def _epoch_seconds(text: pa.Array, day_first: bool | None) -> np.ndarray:
    """A column holds few days and many times of day, so each distinct day is parsed once."""
    days, clock, seconds = _split_alike(text) or _split_any(text)
    morning, afternoon = (
        pc.ends_with(clock, half).fill_null(False).to_numpy(zero_copy_only=False)
        for half in ("AM", "PM")
    )
    noon_s = _DAY_S / 2
    seconds = np.where(morning | afternoon, seconds % noon_s, seconds)  # 12:30 AM is 0:30
    seconds = np.where(afternoon, seconds + noon_s, seconds)
    days = days.fill_null("").dictionary_encode()
    return _midnights(days.dictionary.to_pylist(), day_first)[days.indices.to_numpy()] + seconds


def _split_alike(text: pa.Array) -> _SplitDates | None:
    """The quick way, if every value is a day, a space and a time in one layout."""
    parts = pc.split_pattern(text, " ", max_splits=1)
    if not pc.all(pc.equal(pc.list_value_length(parts), 2)).as_py():
        return None
    days, clock = pc.list_element(parts, 0), pc.list_element(parts, 1)
    if not re.fullmatch(r"\d\d?:\d\d:\d\d(\.\d+)?( [AP]M)?", clock[0].as_py()):
        return None
    seconds = _aligned_durations(pc.ascii_rtrim(clock, " APM"))
    return None if seconds is None else _SplitDates(days, clock, seconds)


def _split_any(text: pa.Array) -> _SplitDates:
    days, clock, zones = pc.extract_regex(text, _DATE_AND_CLOCK).flatten()
    clock = pc.replace_substring_regex(pc.utf8_upper(clock), r"^上午(.*)", r"\1AM")
    clock = pc.replace_substring_regex(clock, r"^下午(.*)", r"\1PM")
    digits = pc.utf8_trim(clock, " APM")
    for pattern, plain in (
        (r"^$", "0:00"),  # no time is midnight
        (r"^\d+[:.]\d\d$", r"\0:00"),  # no seconds
        (r"^(\d+)[:.](\d\d)[:.]", r"\1:\2:"),  # points for colons
    ):
        digits = pc.replace_substring_regex(digits, pattern, plain)
    zones = zones.fill_null("").dictionary_encode()
    offsets = np.array([_zone_seconds(zone) for zone in zones.dictionary.to_pylist()])
    return _SplitDates(days, clock, _durations(digits) - offsets[zones.indices.to_numpy()])


def _zone_seconds(zone: str) -> float:
    if zone[:1] not in ("+", "-"):
        return 0.0
    offset_s = int(zone[1:3]) * _HOUR_S + int(zone[-2:]) * _MINUTE_S
    return offset_s if zone[0] == "+" else -offset_s


def _midnights(days: list[str], day_first: bool | None) -> np.ndarray:
    """Without `day_first`, the order that makes a date of more of the days is taken."""
    if day_first is not None:
        return np.array([_midnight(day, day_first) for day in days])
    by_day, by_month = _midnights(days, True), _midnights(days, False)
    surplus = np.isfinite(by_day).sum() - np.isfinite(by_month).sum()
    differing = np.flatnonzero(np.abs(by_day - by_month) > 0)
    if surplus == 0 and len(differing):
        raise AmbiguousDateError(
            f"{days[differing[0]]!r} can be read day first or month first; "
            "write dates as YYYY-MM-DD, or state day_first"
        )
    return by_day if surplus > 0 else by_month


def _midnight(day: str, day_first: bool) -> float:
    """Seconds from 1970 to the start of a day, or NaN."""
    if re.fullmatch(r"[2-6]\d{4}(\.\d+)?", day):  # a spreadsheet's serial number
        return round(float(day) * _DAY_S, 3) + _EXCEL_EPOCH_S
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", day)
    fields = list(compact.groups()) if compact else re.findall(r"\d+", day)
    named = [_MONTHS.index(word) + 1 for word in re.findall("|".join(_MONTHS), day.lower())]
    if named and len(fields) == 2:
        year, number = fields if len(fields[0]) == 4 else fields[::-1]
        fields = [year, str(named[0]), number]
    elif len(fields) == 3 and len(fields[0]) <= 2:
        dotted = day.count(".") == 2 and int(fields[1]) <= 12  # nobody writes month.day.year
        fields = fields[::-1] if day_first or dotted else [fields[2], *fields[:2]]
    try:
        whole_year, month, day_number = map(int, fields)
        if whole_year < 100:
            whole_year += 2000 if whole_year < _FIRST_OLD_YEAR else 1900
        return (date(whole_year, month, day_number) - date(1970, 1, 1)).days * _DAY_S
    except (ValueError, OverflowError):
        return np.nan
