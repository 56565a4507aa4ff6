"""Which of a sheet's voltages were read before storage, and which after how many days."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from cellgrade.readers.headers import VOLTS
from cellgrade.readers.sheets.measurements import meaning, rested_columns

_VOLTAGE = "(cell|rest|rested|resting|opencircuit)?(voltage|volts?|v|u|ocv)"
_DAYS_IN = {"d": 1.0, "w": 7.0, "m": 30.0, "h": 1 / 24}
_COUNTS = {"a": "1", "one": "1", "two": "2", "three": "3", "four": "4"}
_UNITS = "d|days?|w|wks?|weeks?|months?|h|hrs?|hours?"
#: In a name from `meaning`, `p` stands for the decimal mark.
_PERIOD = rf"(?P<count>\d+(p\d+)?|{'|'.join(_COUNTS)})(?P<unit>{_UNITS})"
#: Headings that say how long the cell had stood: `Voltage after 14 days`, `2 week OCV`, `V day 7`.
_TIMED = (
    rf"{_VOLTAGE}(after|at)?{_PERIOD}(later|rest|storage)?",
    rf"(after)?{_PERIOD}{_VOLTAGE}",
    rf"{_VOLTAGE}(after|at|on)?(?P<unit>day|week)(?P<count>\d+)",
    rf"(?P<unit>day|week)(?P<count>\d+){_VOLTAGE}",
)


def _voltage(words: str) -> str:
    """The pattern of a voltage's heading with any of these words before it, or after it."""
    return f"({words}){_VOLTAGE}|{_VOLTAGE}({words})"


_BEFORE = _voltage("storagestart|before(storage|rest)?|aftercharg(e|ing)|charged")
_AFTER = _voltage("storageend|after(storage|rest|resting)|later|stored|recheck(ed)?")
_FIRST = _voltage("initial|start|first|1")
_SECOND_OCV = "(final|end|second|last|after)ocv|ocv(final|end|2|after)"
#: This may be the voltage after storage, or the cut-off of a capacity test.
_FINAL = _voltage("final|end|after")
_ANY_VOLTAGE = re.compile(r"volt|ocv|spannung|电压|^v\d*$")
_NO_READING = re.compile("nom|rated|limit|cut|min|max|delta|diff|drop|loss|lost|sag|set")


class Storage(NamedTuple):
    """The headings of the voltages before and after storage, and the days that they state."""

    start: str | None
    end: str | None
    days: float | None


def storage_columns(columns: list[str]) -> Storage:
    """Each voltage is found by the clearest heading: a word for it, then a time, then an order."""
    names = {column: _name(column) for column in columns}
    timed = {column: _days_stood(name) for column, name in names.items()}
    days = {column: stood for column, stood in timed.items() if stood is not None}

    def headed(pattern: str, among: list[str] = columns) -> str | None:
        return next((column for column in among if re.fullmatch(pattern, names[column])), None)

    def days_stood(column: str) -> float:
        return days[column]

    latest = max(days, key=days_stood) if any(days.values()) else None
    end = headed(_AFTER) or latest or headed(_SECOND_OCV) or headed(_FINAL)
    earliest = min((column for column in days if column != end), key=days_stood, default=None)
    before = headed(_BEFORE)
    start = before or earliest or headed(_FIRST)
    if before and not end:  # as in `Charged V` and then `Rest V`
        end = headed(_VOLTAGE, among=columns[columns.index(before) + 1 :])
    if not end:  # another sheet may have it
        return Storage(start, None, None)
    if not start:
        # The arrival voltage comes last: the cell was most likely charged after it was taken.
        rested = rested_columns(columns)
        start = min(rested, key=lambda column: "arrival" in names[column], default=None)
    if end not in days:
        return Storage(start, end, None)
    return Storage(start, end, days[end] - days.get(start or "", 0))


def may_be_cut_off(heading: str) -> bool:
    """Whether the heading of a voltage after storage could as well be that of a discharge's end."""
    return bool(re.fullmatch(_FINAL, _name(heading))) and "ocv" not in _name(heading)


def other_voltages(columns: Iterable[str]) -> list[str]:
    """Of columns that are not known to be read at rest, those that may hold a cell's voltage."""
    meanings = {column: meaning(column) for column in columns}
    return [
        column
        for column, (name, unit) in meanings.items()
        if (unit in VOLTS or _ANY_VOLTAGE.search(name)) and not _NO_READING.search(name)
    ]


def _name(heading: str) -> str:
    """`End (V)` is `endv`. In `Voltage (14 days)` and `OCV 24 h`, what seems a unit is none."""
    name, unit = meaning(heading)
    if unit not in VOLTS:
        return name + unit
    return name if re.search(r"volt|ocv|^v|^u\d|v$", name) else f"{name}v"


def _days_stood(name: str) -> float | None:
    for pattern in _TIMED:
        if found := re.fullmatch(pattern, name):
            count = _COUNTS.get(found["count"], found["count"]).replace("p", ".")
            return float(count) * _DAYS_IN[found["unit"][0]]
    return None
