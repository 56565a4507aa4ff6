"""The three tables as they are published: their names, headings and counts."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from cellgrade.readers.errors import InputError

LOT = "salinas/salinas_1034_linked_audit.csv"
CHARACTERISATION = "salinas/salinas_characterization.csv"
CYCLING = "salinas/salinas_performance.csv"
#: The laptop pack, and the cell's place in it. Together they identify a cell in every table.
PACK, POSITION = "Code", "N Zell"
CYCLES = 100


@dataclass(frozen=True)
class Layout:
    """What one table must hold to be taken for the published one."""

    delimiter: str
    headings: tuple[str, ...]
    cells: int
    packs: int
    #: The column of the result, and the number of cells that have one.
    result: str
    results: int

    def read(self, path: Path) -> pd.DataFrame:
        """The table as text, indexed by row number.

        `readers.tables` would not take the cycling table's row of cycle numbers for a header.
        """
        try:
            rows = pd.read_csv(
                path, sep=self.delimiter, header=None, dtype="str", encoding_errors="replace"
            )
        except (pd.errors.EmptyDataError, pd.errors.ParserError) as error:
            raise InputError(path, f"it is no table ({str(error).strip()})") from error
        rows.index += 1
        return rows.iloc[1:].set_axis(list(rows.iloc[0]), axis="columns")

    def difference(self, path: Path) -> str:
        """The first way in which a file is not this table; empty if there is none."""
        try:
            table = self.read(path)
        except InputError as error:
            return error.cause
        if tuple(table.columns) != self.headings:
            return "its headings are not the published ones"
        for what, found, expected in (
            ("cells", len(table), self.cells),
            ("packs", table[PACK].nunique(), self.packs),
            (f"values in column {self.result}", table[self.result].count(), self.results),
        ):
            if found != expected:
                return f"it has {found} {what}, not {expected}"
        return ""


_LOT_HEADINGS = (
    *(PACK, POSITION, "Model", "dn", "Corrosion", "Burns", "Holes", "Vo", "Ct", "Cn", "Co", "En"),
    *("Temperature", "t", "No conductivity", "High self-discharge", "meets_capacity_70"),
    *("cb", "zb", "db", "sb"),
)
_NUMBERED = tuple(f"x{number}" for number in range(1, 31))
_CHARACTERISATION_HEADINGS = (PACK, POSITION, "Model", "Config.", "IC", *_NUMBERED, "y")
_CYCLING_HEADINGS = (PACK, POSITION, *(str(cycle) for cycle in range(1, CYCLES + 1)))

LAYOUTS = {
    LOT: Layout(",", _LOT_HEADINGS, cells=1034, packs=152, result="Ct", results=989),
    CHARACTERISATION: Layout(
        ";", _CHARACTERISATION_HEADINGS, cells=100, packs=16, result="y", results=100
    ),
    CYCLING: Layout(";", _CYCLING_HEADINGS, cells=100, packs=16, result=str(CYCLES), results=93),
}
