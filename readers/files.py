"""Any input file, recognised by its content."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cellgrade.readers.errors import InputError
from cellgrade.readers.frames import AnyTable, as_file, without_folder
from cellgrade.readers.hints import NO_HINTS, Hints
from cellgrade.readers.impedance import is_spectrum_header, read_impedance
from cellgrade.readers.pulse_table.pulse_rows import is_pulse_header
from cellgrade.readers.pulse_table.pulse_sheets import checked_chunks
from cellgrade.readers.recognise import later_sheets, recognised_tables
from cellgrade.readers.schema import Recording, Tests
from cellgrade.readers.step_log import is_step_header, read_step_log
from cellgrade.readers.tables.containers import identify, lacks_text
from cellgrade.readers.timeseries.neware import NewareBinary
from cellgrade.readers.timeseries.roles import is_series_header
from cellgrade.readers.timeseries.samples import Samples
from cellgrade.readers.timeseries.to_bdf import to_recording

# What lies beside test data in a folder, and is plainly none.
_DOCUMENT_SUFFIXES = frozenset(
    {".md", ".rst", ".pdf", ".doc", ".docx", ".html", ".png", ".jpg", ".jpeg", ".svg"}
    | {".json", ".yaml", ".yml", ".toml", ".ini", ".py", ".ipynb", ".dvc", ".lnk"}
)
_DOCUMENT_NAMES = frozenset({"readme", "license", "licence", "licenses", "thumbs", "__macosx"})
#: How `u1` begins in the XML of a workbook. `<` follows where its number is styled otherwise.
_FIRST_PULSE_HEADING = rb"[uU](?:0?1|<)"


def read_file(path: AnyTable, hints: Hints = NO_HINTS) -> Recording | Tests:
    """`Tests` for a pulse table; a `Recording` for a cycler export, step log or lone spectrum.

    Raises `InputError` for a file that is none of these, or cannot be read safely.

    Args:
        path: The file, or a DataFrame.
        hints: What the file does not state, or states unclearly.
    """
    with as_file(path) as file:
        read = _read_file(file, hints)
    if isinstance(path, pd.DataFrame) and isinstance(read, Tests):
        return Tests(without_folder(read.table, file))
    return read


def _read_file(path: Path, hints: Hints) -> Recording | Tests:
    if identify(path) == "neware":
        return to_recording(Samples([NewareBinary(path)], hints), hints)
    tables = recognised_tables(path, hints)
    first = next(tables)
    if is_step_header(first.columns):
        other = next((table for table in tables if is_step_header(table.columns)), None)
        if other:
            raise other.error(
                f"is a step log, as sheet {first.sheet} is; put the steps of one test in one "
                "sheet, or choose one by stating its sheet"
            )
        return read_step_log(first, hints)
    if is_pulse_header(first.columns):
        return Tests(pd.concat(checked_chunks(first, tables, hints), ignore_index=True))
    if is_spectrum_header(first.columns) and not is_series_header(first.columns, hints):
        return read_impedance(first)
    continuations, notes = later_sheets(first, tables, hints)
    recording = to_recording(Samples([first, *continuations], hints), hints)
    return replace(recording, notes=(*recording.notes, *notes))


def is_pulse_table(path: str | os.PathLike[str], hints: Hints = NO_HINTS) -> bool:
    """Whether the file has a pulse table's header. False for a file that cannot be read.

    Cheap for all but a workbook that does hold one, of which it loads a sheet.
    """
    try:
        if lacks_text(Path(path), _FIRST_PULSE_HEADING):
            return False
        return is_pulse_header(next(recognised_tables(path, hints)).columns)
    except InputError:
        return False


def read_pulse_table(path: str | os.PathLike[str], hints: Hints = NO_HINTS) -> pd.DataFrame:
    """`TEST_COLUMNS`, `pulse_width_s` and the voltages. A faulty row stays, with its `problem`."""
    return pd.concat(iter_pulse_table(path, hints), ignore_index=True)


def iter_pulse_table(
    path: str | os.PathLike[str], hints: Hints = NO_HINTS, rows: int = 50_000
) -> Iterator[pd.DataFrame]:
    """The same table, at most `rows` rows at a time. Text and Parquet are streamed."""
    tables = recognised_tables(path, hints)
    for chunk in checked_chunks(next(tables), tables, hints):
        for start in range(0, len(chunk), rows):
            yield chunk.iloc[start : start + rows].reset_index(drop=True)


def find_inputs(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """The files given, and those at any depth in the folders given, each once.

    In folders, hidden files, Office's lock files and documents are passed over. A path that does
    not exist stays in the list, so that reading it reports it.
    """
    found: dict[str, Path] = {}
    for path in map(Path, paths):
        for file in _walk(path) if path.is_dir() else [path]:
            found.setdefault(os.path.realpath(file), file)
    return list(found.values())


def _walk(folder: Path) -> list[Path]:
    files: list[Path] = []

    def keep_unlisted(error: OSError) -> None:  # as an input, so that it is reported
        files.append(Path(error.filename))

    for parent, folders, names in os.walk(folder, onerror=keep_unlisted):
        folders[:] = filter(_may_be_data, folders)
        files.extend(Path(parent, name) for name in names if _may_be_data(name))
    return sorted(files)


def _may_be_data(name: str) -> bool:
    plain = Path(name.casefold())
    return not (
        name.startswith((".", "~$"))
        or plain.suffix in _DOCUMENT_SUFFIXES
        or plain.stem in _DOCUMENT_NAMES
    )
