"""A DataFrame as an input. It is read through a file, so it meets the checks that a file does."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from cellgrade.readers.errors import InputError
from cellgrade.readers.schema import PLACE
from cellgrade.readers.sheets.faults import LABEL_FAULT, WARNINGS

AnyPath: TypeAlias = str | os.PathLike[str]
AnyTable: TypeAlias = AnyPath | pd.DataFrame


@contextmanager
def as_file(table: AnyTable, name: str = "DataFrame") -> Iterator[Path]:
    """The path itself, or that of a temporary copy of the frame, which messages call `name`."""
    if not isinstance(table, pd.DataFrame):
        yield Path(table)
        return
    # A named index, such as `cell_id`, is one more column.
    indexed = [level for level in table.index.names if level is not None and level not in table]
    frame = (table.reset_index(indexed) if indexed else table).rename(columns=str)
    repeated = frame.columns[frame.columns.duplicated()]
    if len(repeated):
        raise InputError(name, f"has more than one column {repeated[0]}")
    # These may hold numbers and text together, which Parquet cannot.
    mixed = [column for column, kind in frame.dtypes.items() if kind in ("object", "category")]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        frame.astype(dict.fromkeys(mixed, "str")).to_parquet(path, index=False)
        try:
            yield path
        except InputError as error:
            if error.path != str(path):
                raise
            raise InputError(name, error.cause, error.place) from None


def without_folder(tests: pd.DataFrame, path: Path) -> pd.DataFrame:
    """A table of tests that names the temporary copy by its name alone."""
    names = tests.columns.intersection(["source", "problem", "note", PLACE, LABEL_FAULT, WARNINGS])
    return tests.assign(**{n: tests[n].str.replace(str(path), path.name) for n in names})
