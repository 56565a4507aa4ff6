"""Which column of a time series plays which role."""

from __future__ import annotations

import re
from collections.abc import Collection
from functools import cache

from cellgrade.readers.headers import (
    AMPERE_HOURS,
    AMPERES,
    SECONDS,
    VOLTS,
    find_column,
    list_columns,
    named_column,
    split_heading,
)
from cellgrade.readers.hints import Hints
from cellgrade.readers.tables.layout import Table
from cellgrade.readers.timeseries.cell_headings import cell_headings, channel_of
from cellgrade.readers.timeseries.cyclers import CYCLERS, PLAIN, Cycler

#: The role of a temperature probe, and of a voltage in a string, is one of these and its heading.
PROBE, CELL = "probe ", "cell "
COUNTERS = ("charged", "discharged", "capacity")
CLOCKS = ("time", "step_time", "date")

_TIMES = {*SECONDS, "clock"}
#: In the order in which they claim columns, with the units that each can have. None allows any.
_ROLES: dict[str, Collection[str] | None] = {
    "voltage": VOLTS,
    "current": AMPERES,
    "time": _TIMES,
    "step_time": _TIMES,
    "date": None,
    "state": (),
    "step": (),
    "cycle": (),
    "charged": AMPERE_HOURS,
    "discharged": AMPERE_HOURS,
    "capacity": AMPERE_HOURS,
    "cell_id": (),
}
_NOT_A_READING = re.compile("start|end|onset|oneset|max|min|set|limit|control|aux|起始|结束|最")
_OF_CELLS = re.compile("(?i)avg|ave|mean|delta|diff|spread|平均|差")
#: A squashed name of so many characters is a sentence, not a heading.
_SENTENCE_LENGTH = 20


@cache
def _spellings(headings: str) -> list[tuple[str, str]]:
    return [split_heading(heading) for heading in headings.split("|") if heading]


def cycler_of(columns: list[str]) -> Cycler:
    """The first cycler of which the header shows a sign."""
    names = {split_heading(column)[0] for column in columns}
    for cycler in CYCLERS:
        for mark in cycler.marks.split("|"):
            if all(split_heading(heading)[0] in names for heading in mark.split("&")):
                return cycler
    return PLAIN


def _stated(columns: list[str], hints: Hints) -> dict[str, str | None]:
    """The columns that the hints name; None for one that is not there."""
    wanted = {role: getattr(hints, f"{role}_column") for role in ("time", "voltage", "current")}
    return {role: named_column(columns, name) for role, name in wanted.items() if name}


def _fits(role: str, unit: str, needs_unit: bool) -> bool:
    units = _ROLES[role]
    if not unit:
        return not needs_unit
    return units is None or unit in units


def _by_name(columns: list[str], hints: Hints) -> dict[str, str]:
    """The roles that the hints or a column map name. The first column to fit a role keeps it."""
    found = {role: column for role, column in _stated(columns, hints).items() if column}
    by_name: dict[str, list[tuple[str, str]]] = {}
    for column in columns:
        name, unit = split_heading(column)
        by_name.setdefault(name, []).append((column, unit))
    others = (cycler for cycler in CYCLERS if not cycler.exclusive)
    for cycler in (cycler_of(columns), PLAIN, *others):
        for role in _ROLES:
            if role in found:
                continue
            for name, unit_in_map in _spellings(getattr(cycler, role)):
                for column, unit in by_name.get(name, ()):
                    if column not in found.values() and _fits(role, unit, bool(unit_in_map)):
                        found.setdefault(role, column)
    return found


def _by_unit(columns: list[str], role: str) -> list[str]:
    """Columns of no known name that could still play a role."""
    fitting = []
    for column in columns:
        name, unit = split_heading(column)
        has_word = name.startswith(role) or name.endswith(role)
        named = has_word and not unit and len(name) < _SENTENCE_LENGTH
        if (named or unit in (_ROLES[role] or ())) and not _NOT_A_READING.search(name):
            fitting.append(column)
    return fitting


def is_series_header(cells: list[str], hints: Hints, needed: int = 3) -> bool:
    """Whether a row names at least this many of time, voltage and current."""
    found = _by_name(cells, hints)
    timed = found.keys() & CLOCKS or _by_unit(cells, "time")
    current = "current" in found or _by_unit(cells, "current")
    voltage = bool("voltage" in found or _by_unit(cells, "voltage"))
    if timed and current and not voltage:
        voltage = len(cell_headings(cells)) > 1
    return sum(map(bool, (timed, voltage, current))) >= needed


def _voltage_columns(columns: list[str], all_columns: list[str]) -> list[str]:
    """Columns of no known name that could be the voltage. A string's own goes before its cells'.

    Without one, the first cell's stands for their sum; but not where each has its own current.
    """
    fitting, cells = _by_unit(columns, "voltage"), cell_headings(columns)
    if len(cells) < 2 or len(_by_unit(all_columns, "current")) > 1:
        return fitting
    whole = [name for name in fitting if not channel_of(name) and not _OF_CELLS.search(name)]
    return whole if len(whole) == 1 else cells[:1]


def rest_column(cells: list[str]) -> str | None:
    """The column by which a cycler shows that a log without a current is of a rest."""
    sign = cycler_of(cells).rest_only
    return find_column(cells, sign.heading) if sign else None


def find_roles(table: Table, hints: Hints, notes: list[str]) -> dict[str, str]:
    """The column for each role that the table fills.

    Raises without time, voltage and current. A log that may be of a rest has `rest` for a current.
    """
    listed = list_columns(table.columns)
    for role, column in _stated(table.columns, hints).items():
        if column is None:
            wanted = getattr(hints, f"{role}_column")
            raise table.error(f"has no column {wanted!r} for {role}; its columns are {listed}")
    found = _by_name(table.columns, hints)
    for role in ("time", "voltage", "current"):
        if role in found or (role == "time" and found.keys() & {"step_time", "date"}):
            continue
        free = [name for name in table.columns if name not in found.values()]
        fitting = (
            _voltage_columns(free, table.columns) if role == "voltage" else _by_unit(free, role)
        )
        if not fitting and role == "current" and (rest := rest_column(table.columns)):
            return found | {"rest": rest}
        if not fitting:
            raise table.error(
                f"no {role} column among {listed}; name it with {role}_column, or if it is not "
                f"there, export the test again with its {role}"
            )
        if len(fitting) > 1:
            choices = " or ".join(map(repr, fitting))
            raise table.error(f"the {role} could be {choices}; name it with {role}_column")
        found[role] = fitting[0]
        stands_for_sum = (
            role == "voltage" and len(cell_headings(free)) > 1 and channel_of(fitting[0])
        )
        if not stands_for_sum:
            notes.append(f"column {fitting[0]!r} was taken for the {role}")
    stated = _stated(table.columns, hints)
    table.require_unique([found[role] for role in ("voltage", "current") if role not in stated])
    return found
