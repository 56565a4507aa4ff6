"""Ids that a spreadsheet has taken for numbers or dates, or that a person has typed otherwise."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from datetime import date, timedelta
from decimal import Decimal

import pandas as pd

from cellgrade.readers.sheets.columns import ID_AS_TEXT

#: How a spreadsheet shows a long number, having dropped its last digits.
ROUNDED_NUMBER = r"\d(?:[.,]\d+)?[eE]\+\d\d"
#: In front of an id, this keeps any spreadsheet from converting it.
_TEXT_MARK = "#"

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?")
#: A spreadsheet shows a whole number of up to 11 digits as it is.
_SAFE_NUMBER = re.compile(r"0|[1-9]\d{0,10}")
#: Of any number it stores so many digits.
_STORED_DIGITS = 15
_MONTHS = (
    *("jan", "feb", "mar|mär|mrz", "apr", "may|mai", "jun"),
    *("jul", "aug", "sep", "oct|okt", "nov", "dec|dez"),
)
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-zä]{{0,6}}"
_DATE_LIKE = re.compile(
    rf"\d{{1,4}}([-/.])\d{{1,4}}(\1\d{{1,4}})?\.?|(\d{{1,2}}[-/. ]*)?{_MONTH}([-/. ]*\d{{1,4}})?"
)
_MIDNIGHT = re.compile(r"[ t]0?0:00(:00)?$")
#: A spreadsheet stores a date as the days since this one.
_DAY_ZERO = date(1899, 12, 30)
#: A number between these may be such a count: they fall in 2009 and in 2064.
_FIRST_DAY, _LAST_DAY = 40_000, 60_000
#: In a date, a number from this one is a year with its century.
_FIRST_YEAR = 1900
#: Letters that are mistaken for digits.
_LOOK_ALIKES = str.maketrans("oilsb", "01158")


class KnownIds:
    """The ids of a batch, in which to look up one that is spelt otherwise."""

    def __init__(self, ids: Iterable[str]) -> None:
        self._ids = set(ids)
        self._by_key: dict[object, list[str]] = defaultdict(list)
        self._numbers: dict[str, Decimal] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._ids

    def meant_by(self, typed: str) -> list[str]:
        """The ids that a spreadsheet, or another letter case, could have turned into this.

        >>> known = KnownIds(["007", "1E5", "3-4", "ab12"])
        >>> [known.meant_by(typed) for typed in ("7", "1.00E+05", "04-Mar", "AB12", "8")]
        [['007'], ['1E5'], ['3-4'], ['ab12'], []]
        """
        if typed in self._ids:
            return [typed]
        self._index()
        number = _number(typed)
        if number is not None:
            lost = _lost_digits(typed, number)
            if lost:
                return [name for name, own in self._numbers.items() if abs(own - number) <= lost]
        for keys in ([_folded(typed)], [number], _date_keys(typed)):
            if found := {name for key in keys for name in self._by_key.get(key, [])}:
                return sorted(found)
        return []

    def resembling(self, typed: str) -> list[str]:
        """The ids that differ from this only as `O` does from `0`, or in their punctuation."""
        self._index()
        return self._by_key.get(_outline(typed), [])

    def _index(self) -> None:
        """Done when the first id is missed, since most batches have none."""
        if self._by_key:
            return
        for name in sorted(self._ids):
            keys: list[object] = [_folded(name), _outline(name)]
            number = _number(name)
            if number is not None:
                self._numbers[name] = number
                keys.append(number)
            if fields := _date_fields(name):
                keys.append(_date_key(*fields))
            for key in keys:
                self._by_key[key].append(name)


def with_ids_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """The table, with a last column that survives a spreadsheet if any of its ids would not."""
    ids = table["cell_id"].fillna("")
    at_risk = ids.map(_is_at_risk).astype(bool)
    if not at_risk.any():
        return table
    return table.assign(**{ID_AS_TEXT: (_TEXT_MARK + ids).where(at_risk, "")})


def restored_ids(ids: pd.Series, as_text: pd.Series) -> pd.Series:
    """The ids as they were written, unless a person has since put another cell's in the row."""
    written = as_text.str.removeprefix(_TEXT_MARK)
    changed = (written != "") & (written != ids)
    restored = ids.copy()
    for row in ids.index[changed]:
        if KnownIds([written[row]]).meant_by(ids[row]):
            restored[row] = written[row]
    return restored


def match_added_signs(sheets: list[pd.DataFrame]) -> None:
    """Give a row that only adds a hazard the id of the cell that it spells otherwise."""

    def only_adds(rows: pd.DataFrame) -> pd.Series:
        figures = rows.select_dtypes(float).drop(columns="nominal_ah")
        return (rows["hazard"] != "") & figures.isna().all(axis=1)

    known = KnownIds(name for rows in sheets for name in rows["cell_id"][~only_adds(rows)])
    for rows in sheets:
        for row in rows.index[only_adds(rows)]:
            if len(meant := known.meant_by(rows["cell_id"][row])) == 1:
                rows.loc[row, "cell_id"] = meant[0]


def _is_at_risk(name: str) -> bool:
    converted = _number(name) is not None or bool(_date_fields(name))
    return converted and not _SAFE_NUMBER.fullmatch(name)


def _folded(name: str) -> str:
    return "".join(name.casefold().split())


def _outline(name: str) -> tuple[str, str]:
    """The key of ids that look alike. It is tagged, so that it never equals a `_folded` one."""
    plain = re.sub(r"[\W_]", "", name.casefold()).translate(_LOOK_ALIKES)
    return "outline", plain


def _number(name: str) -> Decimal | None:
    return Decimal(name.replace(",", ".")) if _NUMBER.fullmatch(name) else None


def _lost_digits(typed: str, number: Decimal) -> Decimal:
    """How far the number may lie from the id that a spreadsheet made it of."""
    stored = Decimal(10) ** (number.adjusted() + 1 - _STORED_DIGITS)
    if re.fullmatch(ROUNDED_NUMBER, typed) and not _SAFE_NUMBER.fullmatch(str(int(number))):
        shown = Decimal(10) ** int(number.as_tuple().exponent)
        return max(shown / 2, stored)
    return stored if stored > 1 and number % stored == 0 else Decimal(0)


def _date_fields(name: str) -> list[int]:
    """The numbers of a text that could be a date, with a month's name as its number."""
    text = _MIDNIGHT.sub("", name.casefold())
    if not _DATE_LIKE.fullmatch(text):
        return []
    for number, spellings in enumerate(_MONTHS, 1):
        text = re.sub(rf"(?:{spellings})[a-zä]*", f" {number} ", text)
    fields = list(map(int, re.findall(r"\d+", text)))
    return fields if len(fields) > 1 else []


def _date_key(*fields: int) -> tuple[int, ...]:
    """The order of day and month depends on the country, and a year may lose its century."""
    return tuple(sorted(field % 100 if field >= _FIRST_YEAR else field for field in fields))


def _date_keys(typed: str) -> list[tuple[int, ...]]:
    """The keys of the ids that a spreadsheet would show as this date."""
    fields = _date_fields(typed)
    if typed.isdecimal() and _FIRST_DAY < int(typed) < _LAST_DAY:
        day = _DAY_ZERO + timedelta(days=int(typed))
        fields = [day.year, day.month, day.day]
    elif not re.search(rf"{_MONTH}|\d{{4}}|\d[/.]\d+[/.]\d", typed.casefold()):
        return []  # such as `4-3`, which is an id of its own
    if len(fields) < 3:
        return [_date_key(*fields)] if fields else []
    year, one, other = fields if fields[0] >= _FIRST_YEAR else fields[::-1]
    keys = [_date_key(one, other), _date_key(one, other, year)]
    if 1 in (one, other):  # a month and a year are shown as the first of that month
        month = other if one == 1 else one
        keys.append(_date_key(month, year))
    return keys
