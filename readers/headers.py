"""What a column's heading says: a name, however it is spelt, and perhaps a unit."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

# Each unit, as a multiple of the one that we work in.
SECONDS = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0, "d": 86400.0}
VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6}
AMPERES = {"a": 1.0, "ma": 1e-3, "ua": 1e-6}
AMPERE_HOURS = {"ah": 1.0, "mah": 1e-3, "uah": 1e-6}
OHMS = {"ohm": 1.0, "mohm": 1e-3, "kohm": 1e3, "uohm": 1e-6}
HERTZ = {"hz": 1.0, "khz": 1e3}

_SPELLINGS = {
    "s": "sec secs second seconds 秒",
    "ms": "msec millisecond milliseconds 毫秒",
    "min": "mins minute minutes 分 分钟",
    "h": "hr hrs hour hours 小时",
    "d": "day days",
    "v": "volt volts vvsref",
    "mv": "millivolt millivolts",
    "a": "amp amps ampere amperes",
    "ma": "mamps milliamp milliamps milliampere",
    "ah": "ahr amphr amphour amperehour",
    "mah": "mahr mamphr",
    "ohm": "ohms ω",
    "mohm": "mohms mω milliohm milliohms",
    "uohm": "uohms uω microohm microohms",
    "kohm": "kω",
    "c": "°c degc celsius oc degreecelsius",
    "f": "°f degf fahrenheit",
    "k": "kelvin",
    "%": "pct percent",
    "deg": "° degree degrees",
    "rad": "radian radians",
}
_UNIT_NAMES = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_UNITS = {*_SPELLINGS, *VOLTS, *AMPERES, *AMPERE_HOURS, *HERTZ, "wh", "mwh", "w", "mw"}
# Headings whose unit is their name, or is run into it.
_RUN_TOGETHER = {
    "volts": ("voltage", "v"),
    "mvolts": ("voltage", "mv"),
    "voltagev": ("voltage", "v"),
    "voltagemv": ("voltage", "mv"),
    "amps": ("current", "a"),
    "mamps": ("current", "ma"),
    "currenta": ("current", "a"),
    "currentma": ("current", "ma"),
    "amphr": ("capacity", "ah"),
    "mamphr": ("capacity", "mah"),
    "seconds": ("time", "s"),
    "minutes": ("time", "min"),
    "hours": ("time", "h"),
}
#: A message lists so many headings, and so many characters of each.
_LISTED_COLUMNS, _LISTED_CHARACTERS = 40, 60
_LIKELY = re.compile(r"time|date|sec|zeit|volt|pot|spann|curr|amp|strom|时间|电压|电流|^[tvuie].?$")


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().replace("μ", "u").strip()


def squash(text: str) -> str:
    """Letters and digits only, in lower case."""
    return re.sub(r"[\W_]+", "", _fold(text))


def unit_name(text: str) -> str:
    """One spelling for each unit. A pattern such as `h:min:s` is `clock`."""
    unit = re.sub(r"[\s.·*_()\[\]-]+", "", _fold(text))
    return "clock" if ":" in unit else _UNIT_NAMES.get(unit, unit)


def is_unit(text: str) -> bool:
    """Whether a cell holds a unit and nothing else."""
    return unit_name(text) in _UNITS


@lru_cache(maxsize=8192)
def split_heading(heading: str) -> tuple[str, str]:
    """The squashed name and the unit, which is empty if none is given.

    >>> split_heading("Test Time (Seconds)"), split_heading("<I>/mA"), split_heading("u1_mv")
    (('testtime', 's'), ('i', 'ma'), ('u1', 'mv'))
    """
    text = _fold(heading)
    if squash(text) in _RUN_TOGETHER:
        return _RUN_TOGETHER[squash(text)]
    if text.endswith("/ 1"):  # the Battery Data Format's mark for a count
        return squash(text[:-1]), ""
    # A name, a separator and a last word, as in `Time/s`, `u1_mv` and `Voltage in V`.
    suffix = re.fullmatch(r"(.+?)(?:\s+in)?([/_,#\s]+)([^/_,#\s()\[\]]+)", text)
    if suffix and is_unit(suffix[3]):
        bare_letter = suffix[3] in "cfk" and "/" not in suffix[2]  # `Cycle C` is no temperature
        if not bare_letter or "temp" in text:
            return squash(suffix[1]), unit_name(suffix[3])
    if suffix and "temp" in suffix[1] and re.fullmatch(r"[^\x00-\x7f]+c?|\?c?", suffix[3]):
        return squash(suffix[1]), "c"  # a degree sign mangled by a code page
    # What stands before, in and after the last brackets, as in `Voltage (V) 2`.
    brackets = re.fullmatch(r"(.+)[(\[]([^()\[\]]*)[)\]](.*)", text)
    if brackets:
        name = squash(brackets[1] + brackets[3])
        if name in _RUN_TOGETHER:
            name = _RUN_TOGETHER[name][0]
        return name, unit_name(brackets[2])
    return squash(text), ""


def find_column(columns: list[str], *names: str) -> str | None:
    """The column with the first of these squashed names that any column has."""
    found = {split_heading(column)[0]: column for column in reversed(columns)}
    return next((found[name] for name in names if name in found), None)


def named_column(columns: Sequence[str], wanted: str) -> str | None:
    """The column that a user means. The unit may be left off either, for it may be a row below.

    >>> named_column(["Pt", "T (s)"], "t"), named_column(["I (A)"], "I (mA)")
    ('T (s)', None)
    """
    if wanted in columns:
        return wanted
    name, unit = split_heading(wanted)
    alike = [column for column in columns if squash(column) == squash(wanted)] or [
        column
        for column in columns
        if split_heading(column)[0] == name and not (unit and split_heading(column)[1])
    ]
    return alike[0] if len(alike) == 1 and name else None


def list_columns(columns: Sequence[str]) -> str:
    """Headings for a message. Of very many, those most like a time, voltage or current."""

    def is_likely(column: str) -> bool:
        name, unit = split_heading(column)
        return bool(_LIKELY.search(name)) or unit in {*SECONDS, *VOLTS, *AMPERES}

    named = [name for name in columns if name.isprintable() and not name.startswith("Unnamed: ")]
    shown = set(sorted(named, key=is_likely, reverse=True)[:_LISTED_COLUMNS])
    more = f" and {len(named) - len(shown)} more" if len(named) > len(shown) else ""
    return ", ".join(name[:_LISTED_CHARACTERS] for name in named if name in shown) + more


def scale_of(column: str, units: dict[str, float]) -> float:
    """What to multiply a column by, going by its heading; 1 if that names none of the units."""
    return units.get(split_heading(column)[1], 1.0)
