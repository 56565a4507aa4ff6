"""Safety signs as people write them down, and as they withdraw them."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pandas as pd

from cellgrade.readers.headers import squash
from cellgrade.readers.schema import add_text
from cellgrade.readers.sheets.values import texts
from cellgrade.readers.tables.layout import Table

#: What people write, squashed, to say that nothing is wrong. Any other word is taken for a sign.
_ALL_CLEAR = re.compile(
    "no?|none|nil|null|nan?|false|0+|ok|okay|safe|no(hazard|problem)s?|nein|keine?|falsch|non|faux"
    "|falso|нет|ложь|无|否"
)
#: A tick, squashed. A symbol such as ✓ squashes to nothing.
_TICKED = re.compile("y|yes|true|1|x|")
_ALARMING = re.compile(
    r"(?<!no )(?<!not )(?<!never )\b(?:swoll?en|swell\w*|bulg\w+|puff\w*|bloat\w*|leak\w*|hot"
    r"|heater|overheat\w*|smok\w+|burn[st]?|burned|fire|vent(?:ed|ing)|corro\w+|rust\w*|dent(?:s|ed)?"
    r"|punctur\w+|holes?|crack\w*|crush\w*|shorted|short circuit|smell\w*|hiss\w*"
    r"|damag\w+|self.?discharg\w+"
    r"|\w*gebläht|heiß|heiss|undicht)\b|鼓包|漏液|发热",
    re.IGNORECASE,
)


def signs(table: Table, rows: pd.DataFrame, columns: Iterable[str]) -> pd.Series:
    """What these columns of hazards or problems say of each row; empty for `no`, `0` and so on."""
    found = pd.Series("", index=rows.index, dtype="str")
    for column in columns:
        text = texts(table, rows[column])
        meant = {one: _sign(column, one) for one in text.unique()}
        found = add_text(found, text.map(meant).astype("str"))
    return found


def _sign(column: str, text: str) -> str:
    if not text.strip("-–—") or (_ALL_CLEAR.fullmatch(squash(text)) and "?" not in text):
        return ""
    return f"{column} is marked {text!r}" if _TICKED.fullmatch(squash(text)) else text


def alarming(table: Table, values: pd.Series) -> pd.Series:
    """Of a column that is not read, the texts that sound like a safety sign.

    They are words such as `swollen`, or ticks under a heading such as `Corrosion`.
    """
    headed = bool(_ALARMING.search(str(values.name).replace("_", " ")))
    if pd.api.types.is_numeric_dtype(values) and not headed:
        return pd.Series(dtype="str")
    text = texts(table, values.dropna())
    distinct = pd.Series(text.unique(), dtype="str")
    if not headed:  # numbers are passed over at once, since a column may hold a million
        distinct = distinct[table.numbers(distinct).isna()]

    def is_tick(word: str) -> bool:
        return word != "" and bool(_TICKED.fullmatch(squash(word) or word))

    found = [word for word in distinct if _ALARMING.search(word) or (headed and is_tick(word))]
    return text[text.isin(found)]


def each_sign(hazard: str) -> list[str]:
    return [sign.strip() for sign in hazard.split(";") if sign.strip()]


def sign_name(sign: str) -> str:
    """A sign without its figures, to compare it by.

    >>> sign_name("Deeply discharged: 0.40 V")
    'deeply discharged'
    """
    return sign.partition(":")[0].strip().casefold()


def joined_signs(hazards: Iterable[str]) -> str:
    """All of the signs, each once."""
    return "; ".join(dict.fromkeys(sign for hazard in hazards for sign in each_sign(hazard)))


def without_signs(hazard: str, named: str) -> str:
    """The signs that are left when those named are taken out.

    >>> without_signs("dented; overheated: 75 °C", "Overheated")
    'dented'
    """
    names = set(map(sign_name, each_sign(named)))
    return "; ".join(sign for sign in each_sign(hazard) if sign_name(sign) not in names)
