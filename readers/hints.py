"""What the user states about a file where a guess would not be safe."""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from zoneinfo import ZoneInfo

from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.headers import AMPERES, SECONDS, VOLTS, unit_name

#: No cell is tested outside these, in °C; such a figure is in another unit, or is no reading.
POSSIBLE_C = (-50.0, 120.0)


def zone_named(name: str) -> tzinfo | None:
    """The time zone `Europe/Berlin`, `UTC` or `+02:00`; None for a name that is none."""
    try:
        if offset := re.fullmatch(r"(?i)(?:UTC)?([+-]\d\d:?\d\d)|UTC", name):
            return datetime.strptime(offset[1] or "Z", "%z").tzinfo
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


@dataclass(frozen=True)
class Hints:
    """Each hint is optional, and overrules what the reader would infer. A bad one is an error.

    Args:
        time_column: The heading of the time.
        voltage_column: The heading of the voltage.
        current_column: The heading of the current.
        time_unit: "ms", "s", "min", "h" or "d".
        voltage_unit: "V" or "mV".
        current_unit: "A", "mA" or "uA".
        current_sign: "charge-positive" or "discharge-positive".
        encoding: The code page of a text file.
        decimal: Its decimal mark, "." or ",".
        day_first: Whether its dates give the day before the month.
        sheet: The worksheet to read.
        nominal_ah: The nominal capacity, where the files do not state it.
        series_count: The cells in series, unless their logged voltages prove another number.
            Voltages are divided by it.
        temperature_column: The heading of each probe on the cell, or "none".
        temperature_c: The cell's temperature at the test.
        time_zone: That of dates which state none.
        id_column: The heading of the id in a sheet of cells, where it is not recognised.

    >>> Hints(current_unit="mA", current_sign="discharge-positive").current_unit
    'mA'
    """

    time_column: str | None = None
    voltage_column: str | None = None
    current_column: str | None = None
    time_unit: str | None = None
    voltage_unit: str | None = None
    current_unit: str | None = None
    current_sign: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    sheet: str | None = None
    nominal_ah: float | None = None
    series_count: int | None = None
    temperature_column: str | Sequence[str] | None = None
    temperature_c: float | None = None
    time_zone: str | None = None
    id_column: str | None = None

    def __post_init__(self) -> None:
        for name, units, choices in (
            ("time_unit", SECONDS, "ms, s, min, h or d"),
            ("voltage_unit", VOLTS, "V or mV"),
            ("current_unit", AMPERES, "A, mA or uA"),
        ):
            unit = getattr(self, name)
            self._require(name, unit_name(unit or "") in units, choices)
        signs = ("charge-positive", "discharge-positive")
        self._require("current_sign", self.current_sign in signs, " or ".join(signs))
        self._require("decimal", self.decimal in (".", ","), "'.' or ','")
        self._require("nominal_ah", 0 < (self.nominal_ah or 0) < math.inf, "a positive number")
        count = self.series_count or 0
        self._require("series_count", count >= 1 and count % 1 == 0, "a whole number from 1")
        low, high = POSSIBLE_C
        possible = low <= (self.temperature_c or 0) <= high
        self._require("temperature_c", possible, f"from {low:g} to {high:g} °C")
        known = bool(self.time_zone and zone_named(self.time_zone))
        self._require("time_zone", known, "a zone such as Europe/Berlin, UTC or +02:00")
        if not isinstance(self.temperature_column, str | None):  # a list cannot be hashed
            object.__setattr__(self, "temperature_column", tuple(self.temperature_column) or None)
        try:
            b"a".decode(codecs.lookup(self.encoding or "utf-8").name, "replace")
        except LookupError:
            self._require("encoding", False, "the name of a text encoding, such as cp1252 or gbk")

    def _require(self, name: str, valid: bool, expected: str) -> None:
        value = getattr(self, name)
        if value is not None and not valid:
            raise CellgradeError(f"{name} is {value!r}, but must be {expected}")


NO_HINTS = Hints()
