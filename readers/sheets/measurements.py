"""What the heading of a measurement means: a rested voltage, a resistance, or another input."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from cellgrade.readers.headers import AMPERE_HOURS, OHMS, VOLTS, split_heading, squash, unit_name
from cellgrade.readers.schema import RESTED

#: Parts the headings in a row's `INPUT_HEADINGS`.
BETWEEN = " | "
_PREFIX = "input_"
#: Marks that tell two headings apart, as in 7.9 Hz and 79 Hz, and the letters that stand for them.
_TELLING_MARKS = {
    r"(?<=\d)[.,](?=\d)": "p",
    r"(?<![^\s_(\[])[-−](?=\w)": "minus",
    r"(?<=[zZ])(''|[\"″])": "doubleprime",
    r"(?<=[zZ])['′]": "prime",
}
_RESTED = re.compile(
    r"(cell|rest|rested|resting|opencircuit|oc|initial|arrival|start|noload|ruhe|leerlauf|开路)?"
    r"(voltage|volts?|v|u|ocv|spannung|tension|电压)(oc|0|1|rest|atrest|onarrival)?"
)
_RESISTANCE = re.compile(
    r"resist|imped|widerstand|内阻|^(ac|dc)?(ir|esr|ri?|z)(ac|dc|int|(double)?prime)?(\d.*)?$"
)


def meaning(heading: str) -> tuple[str, str]:
    """The name and the unit. A heading may be a unit alone, or one of our own input names.

    >>> meaning("Zreal_7.9Hz"), meaning("mAh")
    (('zreal7p9hz', ''), ('capacity', 'mah'))
    """
    heading = heading.removeprefix(_PREFIX)
    unit = unit_name(heading)
    if unit in AMPERE_HOURS:
        return "capacity", unit
    if unit in OHMS:
        return "resistance", unit
    if numbered := re.fullmatch(r"(?i)(m?ah)[\s._(#]*(\d+)\)?", heading.strip()):
        return f"capacity{numbered[2]}", numbered[1].lower()
    for mark, letters in _TELLING_MARKS.items():
        heading = re.sub(mark, letters, heading)
    name, unit = split_heading(heading)
    if _RESISTANCE.search(name) and re.fullmatch(r"m([^\x00-\x7f]{1,2}|\?)", unit):
        return name, "mohm"  # an omega that a code page has mangled
    return name, unit


def rested_columns(columns: Iterable[str]) -> list[str]:
    """The voltages at rest. The first is taken as the cell's rested voltage."""
    return [
        column
        for column in columns
        if _RESTED.fullmatch(meaning(column)[0]) and meaning(column)[1] in ("", *VOLTS)
    ]


def is_resistance(heading: str) -> bool:
    name, unit = meaning(heading)
    return unit in OHMS or bool(_RESISTANCE.search(name))


def resistance_column(columns: Iterable[str]) -> str | None:
    """The resistance to report, whatever the order of the columns: ours, or else a DC one."""

    def rank(column: str) -> tuple[bool, bool, str]:
        name = meaning(column)[0]
        return column != "resistance_ohm", "dc" not in name, name

    return min(filter(is_resistance, columns), key=rank, default=None)


def input_names(headings: Sequence[str]) -> dict[str, str]:
    """The feature column of each heading. It ends in the unit, so two units never share one.

    >>> list(input_names(["OCV (mV)", "IR 1 kHz (mΩ)"]).values())
    ['rested_voltage_v', 'input_ir1khz_mohm']
    """
    names = {heading: _input_name(heading) for heading in headings}
    if rested := rested_columns(headings):
        names[rested[0]] = RESTED
    return names


def format_2_name(heading: str) -> str:
    """The input's name in graders and feature tables that dropped a heading's telling marks.

    >>> format_2_name("Zreal_7.9Hz")
    'input_zreal79hz'
    """
    for mark in _TELLING_MARKS:
        heading = re.sub(mark, "", heading)
    return _input_name(heading)


def _input_name(heading: str) -> str:
    name, unit = meaning(heading)
    return f"{_PREFIX}{name}_{squash(unit.replace('%', 'pct'))}".removesuffix("_")


def counterpart(wanted: str, headings: Sequence[str]) -> str | None:
    """The heading that means the same; or else the only one that differs in its unit alone.

    For a rested voltage that has neither, any other rested voltage serves.
    """
    name, unit = meaning(wanted)
    same_name = [heading for heading in headings if meaning(heading)[0] == name]
    if len(same_name) == 1:
        return same_name[0]
    if same_name:
        return next((heading for heading in same_name if meaning(heading)[1] == unit), None)
    if rested_columns([wanted]):
        return next(iter(rested_columns(headings)), None)
    return None
