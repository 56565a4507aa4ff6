"""A test that runs on over several sheets of a workbook, whose headings need not be the same."""

from __future__ import annotations

from cellgrade.readers.headers import split_heading
from cellgrade.readers.hints import Hints
from cellgrade.readers.tables.layout import Table
from cellgrade.readers.timeseries.roles import CLOCKS, find_roles, is_series_header

#: What to do about a workbook whose sheets cannot be read as one test.
_ADVICE = "give the sheets of one test the same headings, or choose one by stating its sheet"


def shared_roles(sheets: list[Table], roles: dict[str, str], hints: Hints) -> list[dict[str, str]]:
    """For each sheet, its columns for those of the first sheet's roles that every sheet fills.

    Raises if a sheet lacks one without which its samples would be misread.
    """
    later = [
        find_roles(sheet, hints, []) if is_series_header(sheet.columns, hints) else {}
        for sheet in sheets[1:]
    ]
    for own in later:  # of two columns for one role, the first sheet's is the one that goes on
        roles = roles | {role: own[role] for role in roles if own.get(role) in sheets[0].columns}
    clock = next(role for role in CLOCKS if role in roles)
    needed = [role for role in (clock, "voltage", "current", "state") if role in roles]
    found = [roles]
    for sheet, own in zip(sheets[1:], later, strict=True):
        own = own | {role: column for role, column in roles.items() if column in sheet.columns}
        alike = {
            role: column
            for role, column in own.items()
            if role in roles and split_heading(column)[1] == split_heading(roles[role])[1]
        }
        if lacking := [repr(roles[role]) for role in needed if role not in alike]:
            raise sheet.error(
                f"cannot be joined to sheet {sheets[0].sheet}, as it has nothing like "
                f"{' or '.join(lacking)}; {_ADVICE}"
            )
        found.append(alike)
    shared = [role for role in roles if all(role in own for own in found)]
    return [{role: own[role] for role in shared} for own in found]
