"""Which columns are temperature probes on the cell, as against the equipment or the air.

A temperature that its heading does not place elsewhere is the cell's: a false alarm costs a look,
whereas a probe left out may pass a hot cell.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np

from cellgrade.readers.glitches.placeholders import placeholder_note
from cellgrade.readers.headers import is_unit, list_columns, named_column, split_heading, squash
from cellgrade.readers.hints import Hints
from cellgrade.readers.schema import temperature_column
from cellgrade.readers.tables.layout import Table

#: An unplugged thermocouple reads beyond these, in °C, and no test does.
_UNPLUGGED_C = (-100, 999)
#: A battery's monitor sends a temperature as one byte, often counted from -40 or -50 °C. A byte of
#: all zeros or all ones is no reading, and comes out as one of these.
_BYTE_CODES_C = (-50, -40, 205, 215, 255)
#: Such a value is believed if the same probe has other readings within so many degrees of it.
_NEAR_CODE_C = 10
#: For each unit, what it reads at 0 °C, and how many of its degrees make one of Celsius.
_SCALES = {"c": (0.0, 1.0), "k": (273.15, 1.0), "f": (32.0, 1.8)}

# Patterns for a squashed name. `temps` and `tempo` are times, and `(C)` may be coulombs or a rate.
_TEMPERATURE = re.compile(
    r"(?<!at)temp(?!o|s$|late)|therm(o|ist)|温度|温$|온도|темп"
    r"|^(aux|(can|bms)\d*)?(t|tc|tmp|ntc)\d*(c|f|k|degc)?$|^t(max|min|avg)$|^(max|min|avg)t$"
    r"|^t(cell|bat|pack|surf|skin|core|case|can|tab|probe|sens|ext|amb|env)"
    r"|^(cell|batt?|battery|pack|surface|probe)\d*t(mp)?\d*c?$"
)
#: For a heading as it is written: a word that marks a probe whatever stands before it, as in
#: `BMU1_T3` and `CAN1_Tmax`; or a capital `T` and a place on the cell.
_PROBE_WORD = re.compile(
    r"(?<![A-Za-z])(T[SH]?\d+|(?i:t_?max|max_?t|ntc\d*|pt1000?))$"
    r"|^T[_ ]?(?i:pos|neg|plus|minus|top|mid|bot|cent|side|mod(?!e)|zell)"
)
_OTHER_IN_C = re.compile("rate|charge|^d?q|cap|current|coulomb|^i$")
_NO_READING = re.compile(
    "dtdt|delta|δ|diff|gradient|slope|coeff|setpoint|target|limit|cutoff|差|位置|号$"
    "|(no|nr|num|number|idx|count)$|(max|min).*pos$|个数|数量"
)
_SUMMARY = re.compile("max|min(?!al|us)|avg|ave|mean|最|平均")
_ELSEWHERE = re.compile(
    "ambient|chamber|environment|room|oven|climat|incubator|coolant|chiller|umgebung|kammer|环境"
    "|(?<!电池)箱|mosfet|heatsink|radiator|resistor|transistor|shunt|coldjunction"
)
_DEVICE = re.compile("circuit|station|charger|supply|device|instrument|tester|board|controller")
_CELL = re.compile("cell|batt|surf|skin|电池|电芯")
# These are too short to look for inside other words.
_NO_READING_WORDS = {
    "set",
    "sp",
    "dt",
    "rise",
    "flag",
    "alarm",
    "status",
    "range",
    "unit",
    "id",
    "index",
}
_ELSEWHERE_WORDS = {"amb", "env", "ev", "air", "water", "mos", "fet", "sink", "cpu", "mcu", "cjc"}
_DEVICE_WORDS = {"load", "psu", "pcb", "fan", "chip"}


def _words(heading: str) -> set[str]:
    """`FETTemp`, `fet_temp` and `Tfet` all hold `fet`."""
    words = {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", heading)}
    return words | {re.sub(r"^(temp|t)|temp$", "", word) for word in words}


def is_temperature(heading: str) -> bool:
    """Whether a heading is that of a temperature, of whatever."""
    name, unit = split_heading(heading)
    if _NO_READING.search(name) or _words(heading) & _NO_READING_WORDS:
        return False
    if unit not in ("c", "f", "k", "deg") and (is_unit(unit) or unit == "clock" or "/" in unit):
        return False
    in_degrees = re.search(r"(?i)(°|deg) ?[cf]\b|celsius", unicodedata.normalize("NFKC", heading))
    return bool(
        in_degrees
        or _TEMPERATURE.search(name)
        or _PROBE_WORD.search(heading)
        or (unit == "c" and not _OTHER_IN_C.search(name))
        or (unit in ("f", "k") and name == "t")
    )


def _is_elsewhere(heading: str, beside_external: bool) -> bool:
    name, words = split_heading(heading)[0], _words(heading)
    if _ELSEWHERE.search(name) or words & _ELSEWHERE_WORDS:
        return True
    # Hobby chargers log `Int. Temp`, their own, beside `Ext. Temp`, the lead on the cell.
    on_device = (
        _DEVICE.search(name) or words & _DEVICE_WORDS or (beside_external and "int" in words)
    )
    return bool(on_device) and not _CELL.search(name)


def cell_probes(columns: Sequence[str], of_equipment: Collection[str] = ()) -> list[str]:
    """The probes on the cell, those that say so first. `of_equipment` are names known not to be.

    >>> cell_probes(["Voltage", "MOSFET temp", "T2 (°C)", "Chamber (°C)", "Cell temperature"])
    ['Cell temperature', 'T2 (°C)']
    """
    temperatures = list(filter(is_temperature, columns))
    external = any("ext" in _words(column) for column in temperatures)
    names = {
        column: split_heading(column)[0]
        for column in temperatures
        if not _is_elsewhere(column, external) and split_heading(column)[0] not in of_equipment
    }
    direct = [column for column, name in names.items() if not _SUMMARY.search(name)]
    direct.sort(key=lambda column: not _CELL.search(names[column]))
    summaries = [column for column in names if column not in direct]
    if direct and len(names) < len(temperatures):  # a maximum may then be the equipment's
        summaries = [column for column in summaries if _CELL.search(names[column])]
    return direct + summaries


def stated_probes(table: Table, columns: Sequence[str], hints: Hints) -> list[str] | None:
    """The columns that `temperature_column` names; None without that hint."""
    stated = hints.temperature_column
    if not stated:
        return None
    probes = []
    for text in [stated] if isinstance(stated, str) else stated:
        named = _named_columns(columns, text)
        if not named and squash(text) != "none":
            listed = list_columns(list(filter(is_temperature, columns)) or columns)
            raise table.error(f"has no column {text!r} for temperature, among: {listed}")
        probes += named
    return list(dict.fromkeys(probes))


def _named_columns(columns: Sequence[str], text: str) -> list[str]:
    """The columns that a text lists; none unless all are there. A heading may hold a comma."""
    for names in ([text], re.split("[;|]", text), text.split(",")):
        found = [named_column(columns, name.strip()) for name in names]
        if all(found):
            return list(filter(None, found))
    return []


def unused_note(columns: Sequence[str], probes: Collection[str]) -> list[str]:
    """A note, if columns that look like temperatures are not among the probes."""
    unused = [repr(name) for name in columns if name not in probes and is_temperature(name)]
    if not unused:
        return []
    return [
        f"not taken for the cell's temperature: {', '.join(unused)} "
        "(choose its probes with temperature_column)"
    ]


def to_celsius(degrees: np.ndarray, unit: str) -> np.ndarray:
    """From kelvins or Fahrenheit, whose degree sign a code page may have mangled."""
    scale = re.sub("[^a-z]|deg", "", unit)
    offset, size = _SCALES.get(scale, _SCALES["c"])
    return (degrees - offset) / size


def _unit_of(heading: str) -> str:
    """`T_K` and `T_F` end in their units, which elsewhere are too short to be taken for any."""
    bare = re.fullmatch(r"(?i)t\d*[_ ]([fk])", heading)
    return bare[1].lower() if bare else split_heading(heading)[1]


def _byte_codes(celsius: np.ndarray) -> np.ndarray:
    """Which values are a monitor's codes for no reading."""
    found = np.zeros(len(celsius), bool)
    for code in _BYTE_CODES_C:
        is_code = celsius == code
        if is_code.any() and not (np.abs(celsius[~is_code] - code) <= _NEAR_CODE_C).any():
            found |= is_code
    return found


def probe_data(readings: dict[str, np.ndarray], notes: list[str]) -> dict[str, np.ndarray]:
    """Each probe's readings, from under its heading to under ours. Zeros mean no sensor."""
    live, unread = [], {}
    coldest, hottest = _UNPLUGGED_C
    for heading, degrees in readings.items():
        celsius = to_celsius(degrees, _unit_of(heading))
        unplugged = (celsius <= coldest) | (celsius >= hottest) | _byte_codes(celsius)
        unread[heading] = int(np.count_nonzero(unplugged & (degrees != 0)))
        celsius = np.where(unplugged, np.nan, celsius)
        if (np.isfinite(celsius) & (degrees != 0)).any():
            live.append(celsius)
    notes += placeholder_note(unread)
    return {temperature_column(number): celsius for number, celsius in enumerate(live, 1)}
