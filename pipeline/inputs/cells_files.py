"""The cells files of a batch, with their ids spelt as the test files spell them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cellgrade.readers.cells import Cells
from cellgrade.readers.cells_file import CellsFile, Row, read_cells_file
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.frames import AnyTable, as_file
from cellgrade.readers.hints import Hints
from cellgrade.readers.sheets.faults import listed
from cellgrade.readers.sheets.finding import listed_ids
from cellgrade.readers.sheets.ids import KnownIds

CELLS_FRAME = "cells DataFrame"
#: A folder's own cells file.
USUAL_NAME = "cells.csv"


def read_cells_files(tables: Sequence[AnyTable], hints: Hints) -> list[CellsFile]:
    """Each of them. Hints about the layout of test files do not apply to these."""
    hints = Hints(encoding=hints.encoding, id_column=hints.id_column, nominal_ah=hints.nominal_ah)
    several_frames = sum(isinstance(table, pd.DataFrame) for table in tables) > 1
    files = []
    for number, table in enumerate(tables, 1):
        is_frame = isinstance(table, pd.DataFrame)
        name = f"{CELLS_FRAME} {number}" if several_frames else CELLS_FRAME
        with as_file(table, name) as path:
            files.append(read_cells_file(path, hints, name if is_frame else None))
    return files


def within_folder(file: CellsFile) -> CellsFile:
    """A folder's cells file as one of several, whose folders may hold files of the same names."""
    folder = Path(file.name).absolute().parent

    def placed(row: Row) -> Row:
        if "file" in row.facts and (folder / row.facts["file"]).is_file():
            row = row.having(file=f"{folder.name}/{row.facts['file']}")
        return replace(row, place=f"{folder.name}/{row.place}")

    return replace(file, rows=list(map(placed, file.rows)))


def joined_cells(
    files: Sequence[CellsFile], inputs: Sequence[Path | pd.DataFrame], hints: Hints
) -> Cells:
    """All of the files as one. What several of them would say in the same words is said once."""
    by_cause: dict[str, str] = {}
    for file in files:
        for warning in file.warnings:
            by_cause.setdefault(warning.removeprefix(file.name), warning)
    warnings = list(by_cause.values())
    rows = [row for file in files for row in file.rows]
    rows = _respelt(rows, _ids_of(inputs, rows, hints), warnings)
    return Cells(rows, warnings)


def _ids_of(inputs: Sequence[Path | pd.DataFrame], rows: list[Row], hints: Hints) -> KnownIds:
    """The ids in the inputs. Files are opened only for as long as a row's id is still missing."""
    wanted = {row.name for row in rows}
    ids = {given.stem for given in inputs if isinstance(given, Path)}
    ids |= {row.name for row in rows if "file" in row.facts}
    for given in inputs:
        if wanted <= ids:
            break
        is_one_cell = isinstance(given, Path) and given.stem in wanted
        if not is_one_cell:
            # An input that cannot be read is reported later, when its tests are wanted.
            with suppress(CellgradeError, OSError), as_file(given) as path:
                ids |= listed_ids(path, hints)
    return KnownIds(ids)


def _respelt(rows: list[Row], known: KnownIds, warnings: list[str]) -> list[Row]:
    """The rows, each under the one known id that it can mean, if its own is unknown."""
    typed_by_user = {(row.origin, row.name) for row in rows if not row.sheet_number}
    respellings: dict[str, list[tuple[str, str]]] = defaultdict(list)  # by cells file
    result = []
    for row in rows:
        meant = known.meant_by(row.name)
        if len(meant) > 1:
            _check_unknown(row, meant, warnings)
        elif not meant:
            # Where the user's own file has both ids, they are those of two cells.
            alike = known.resembling(row.name)
            candidates = [name for name in alike if (row.origin, name) not in typed_by_user]
            _check_unknown(row, candidates, warnings)
        elif meant[0] != row.name:
            respellings[row.origin].append((row.name, meant[0]))
            row = row.having(cell_id=meant[0])
        result.append(row)
    for origin, pairs in respellings.items():
        changes = (f"{typed!r} as {taken!r}" for typed, taken in dict.fromkeys(pairs))
        warnings.append(f"{origin}: ids are read so: {listed(changes)}")
    return result


def _check_unknown(row: Row, candidates: list[str], warnings: list[str]) -> None:
    if not candidates:
        return
    question = f"{row.name!r} is in no test file: did you mean {listed(candidates, most=5)}?"
    if "hazard" in row.facts:
        raise CellgradeError(
            f"{row.place}: {question} It has a hazard, which must not miss its cell: retype the id"
        )
    warnings.append(f"{row.place}: {question}")
