"""A batch of input files as a stream of feature tables."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from cellgrade.features.safety import SafetyLimits
from cellgrade.features.sets import Options, feature_set
from cellgrade.pipeline.inputs.cells_files import (
    USUAL_NAME,
    joined_cells,
    read_cells_files,
    within_folder,
)
from cellgrade.pipeline.inputs.extraction import describe, extract_file, is_streamed, iter_file
from cellgrade.pipeline.inputs.kinds import PULSE
from cellgrade.pipeline.inputs.parallel import map_files
from cellgrade.pipeline.version import VERSION
from cellgrade.readers.cells import Cells
from cellgrade.readers.cells_file import CellsFile, sheet_number
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.files import find_inputs, is_pulse_table
from cellgrade.readers.frames import AnyPath, AnyTable, as_file, without_folder
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.schema import NET_CHARGE, PLACE, Tests, complete
from cellgrade.readers.sheets.faults import listed, take_warnings

Inputs: TypeAlias = AnyTable | Iterable[AnyTable]
#: Hears how many steps are done, and of how many.
Progress = Callable[[int, int], None]

_ROWS_AT_ONCE = 5_000
_UNUSED_CHARGE = (
    f"{NET_CHARGE} is not used, and each test counts by itself. To use the charge between two "
    "tests, give --kind two-step, or a grader of that kind"
)


@dataclass(frozen=True)
class Batch:
    """The files to read, and what the user has said about them."""

    inputs: list[Path | pd.DataFrame]
    hints: Hints = NO_HINTS
    #: All that the `cells_files` say.
    cells: Cells | None = None
    cells_files: Sequence[CellsFile] = ()
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        cells: Inputs | None = None,
        hints: Hints = NO_HINTS,
        earlier_output: Path | None = None,
    ) -> Batch:
        """Folders are searched. A folder's `cells.csv` and any sheet of `sort` are cells files too.

        `earlier_output` is passed over in a folder, but not where it is named as an input.
        """
        inputs = as_list(inputs)
        frames = [each for each in inputs if isinstance(each, pd.DataFrame)]
        given = [Path(each) for each in inputs if not isinstance(each, pd.DataFrame)]
        files = find_inputs(given)
        if earlier_output and _identity(earlier_output) not in map(_identity, given):
            files = [file for file in files if _identity(file) != _identity(earlier_output)]

        usual = [path / USUAL_NAME for path in given if (path / USUAL_NAME).is_file()]
        usual = [path for path in usual if not is_pulse_table(path, hints)]
        sheets = sorted((f for f in files if sheet_number(f.name)), key=_newest_first)
        named = as_list(cells if cells is not None else [])
        tables: dict[object, AnyTable] = {}
        for table in (*named, *sheets, *usual):
            tables.setdefault(_identity(table), table)
        files = [file for file in files if _identity(file) not in tables]
        if not files and not frames:
            raise CellgradeError(f"there are no test files in {', '.join(map(str, given))}")
        if not tables:
            return cls([*files, *frames], hints)

        read = read_cells_files(list(tables.values()), hints)
        if usual[1:]:
            read = [within_folder(f) if Path(f.name) in usual else f for f in read]
        known = joined_cells(read, [*files, *frames], hints)
        unasked = [path for path in usual if _identity(path) not in map(_identity, named)]
        warnings = [f"{path} is used as the cells file" for path in unasked] + known.warnings
        return cls([*files, *frames], hints, known, read, warnings)

    @property
    def files(self) -> list[Path]:
        return [each for each in self.inputs if isinstance(each, Path)]

    @property
    def paths(self) -> list[Path]:
        """Everything that is read, and so must not be overwritten."""
        return [*self.files, *(Path(file.name) for file in self.cells_files)]

    @property
    def cells_name(self) -> str:
        return listed((file.name for file in self.cells_files), most=3)

    def each_path(self, sources: Collection[str]) -> Iterator[tuple[str, Path]]:
        """The inputs that are the `source` of some rows: each name, and a file to read it from."""
        for number, given in enumerate(self.inputs, 1):
            name = str(given) if isinstance(given, Path) else self._frame_name(number)
            if name in sources:
                with as_file(given, name) as path:
                    yield name, path

    def _frame_name(self, number: int) -> str:
        return f"DataFrame {number}" if self.inputs[1:] else "DataFrame"

    def tables(
        self,
        kind: str,
        options: Options | None = None,
        safety: SafetyLimits | None = None,
        *,
        scheduler: str | None = None,
        journal: Path | None = None,
        progress: Progress | None = None,
        check_cells: bool = True,
    ) -> Iterator[pd.DataFrame]:
        """Feature rows in the order of the files and then the frames, a few thousand at a time.

        With `check_cells`, rows of the cells files that match no input are warned of.
        """
        settings = {"options": options, "safety": safety, "hints": self.hints}
        tables = _gathered(self._frames(kind, settings, scheduler, journal, progress))
        pair = feature_set(kind).pair
        if pair and self.inputs[1:]:  # the second tests may stand in another table than the first
            tests = pd.concat(list(map(self._without_warnings, tables)))
            tables = iter([describe(Tests(pair(tests)), kind, options)])
        ids: set[str] = set()
        for table in map(self._without_warnings, tables):
            if kind == PULSE and NET_CHARGE in table:
                self._warn([_UNUSED_CHARGE])
            if self.cells:
                ids.update(table["cell_id"].unique())
            yield table
        if self.cells and check_cells:
            self.warnings.extend(unmatched_warnings(self.cells_name, self.cells, ids, self.files))

    def _frames(
        self,
        kind: str,
        settings: dict[str, Any],
        scheduler: str | None,
        journal: Path | None,
        progress: Progress | None,
    ) -> Iterator[pd.DataFrame]:
        """Files are read side by side, but a large pulse table is streamed, to bound memory."""
        key = repr((VERSION, kind, settings, self.cells and self.cells.by_key))
        settings = settings | {"kind": kind, "cells": self.cells}
        done_before = 0

        def report(done: int, _: int) -> None:
            if progress:
                progress(done_before + done, len(self.inputs))

        def is_read_here(given: Path | pd.DataFrame) -> bool:
            return not isinstance(given, Path) or is_streamed(given, kind, self.hints)

        for read_here, run in groupby(self.inputs, is_read_here):
            inputs = list(run)
            if read_here:
                for number, given in enumerate(inputs, done_before + 1):
                    with as_file(given, self._frame_name(number)) as path:
                        for table in iter_file(path, **settings):
                            yield table if isinstance(given, Path) else without_folder(table, path)
            else:
                yield from map_files(
                    partial(extract_file, **settings),
                    [given for given in inputs if isinstance(given, Path)],
                    scheduler=scheduler,
                    journal=journal,
                    key=key,
                    progress=report,
                    on_crash=_crashed,
                )
            report(len(inputs), 0)
            done_before += len(inputs)

    def _without_warnings(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table, once the warnings that came with its rows are the batch's."""
        self._warn(take_warnings(table))
        return table

    def _warn(self, warnings: Iterable[str]) -> None:
        self.warnings.extend(text for text in dict.fromkeys(warnings) if text not in self.warnings)


def as_list(inputs: Inputs) -> list[AnyTable]:
    return [inputs] if isinstance(inputs, str | os.PathLike | pd.DataFrame) else list(inputs)


def _identity(table: AnyTable) -> object:
    """The same for every way to name one file."""
    return id(table) if isinstance(table, pd.DataFrame) else os.path.realpath(table)


def _newest_first(sheet: Path) -> int:
    return -sheet_number(sheet.name)


def unmatched_warnings(
    name: AnyPath, cells: Cells, ids: Iterable[str], files: Iterable[Path]
) -> Iterator[str]:
    """A warning, if rows of the cells file match no input."""
    if rows := cells.unmatched(ids, files):
        yield f"{name} lists what no input matches: {listed(rows)}"


def beside_usable(table: pd.DataFrame, usable: pd.Series) -> pd.Series:
    """The unusable tests of cycler files that also hold a usable one.

    Those are no fault of the input: a cycler file holds whatever was run on the cell, whereas each
    row of a pulse table was meant to be used.
    """
    logged = table.reindex(columns=[PLACE])[PLACE].isna()
    return logged & ~usable & usable.groupby(table["source"]).transform("any")


def _gathered(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Small frames joined, since work on a frame costs about the same for one row as a thousand."""
    waiting: list[pd.DataFrame] = []
    rows = 0
    for frame in frames:
        waiting.append(frame)
        rows += len(frame)
        if rows >= _ROWS_AT_ONCE:
            yield pd.concat(waiting, ignore_index=True)
            waiting, rows = [], 0
    if waiting:
        yield pd.concat(waiting, ignore_index=True)


def _crashed(path: Path, cause: str) -> pd.DataFrame:
    row = {"cell_id": path.stem, "source": str(path), "problem": f"{path}: {cause}"}
    return complete(pd.DataFrame([row]))
